"""Tells a channel count that was read from a tensor from one that is written in the code."""

from collections.abc import Callable
from typing import Any


class LiveSize(int):
    """An ``int`` that will shrink with its layer, so a reshape may use it.

    As a real number, such as a scale of ``size ** -0.5``, it would change the output. Such a use calls ``on_real_use``.
    """

    on_real_use: Callable[[], None]

    def __new__(cls, size: int, on_real_use: Callable[[], None]) -> "LiveSize":
        self = super().__new__(cls, size)
        self.on_real_use = on_real_use
        return self

    def __mul__(self, other: Any) -> Any:
        return LiveSize(int(self) * int(other), self.on_real_use) if isinstance(other, int) else self._real() * other

    __rmul__ = __mul__

    def __floordiv__(self, other: Any) -> Any:
        return LiveSize(int(self) // int(other), self.on_real_use) if isinstance(other, int) else self._real() // other

    def __truediv__(self, other: Any) -> Any:
        return self._real() / other

    def __rtruediv__(self, other: Any) -> Any:
        return other / self._real()

    def __pow__(self, other: Any) -> Any:  # type: ignore[override]
        return self._real() ** other

    def __float__(self) -> float:
        return float(self._real())

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (int(self),)

    def _real(self) -> int:
        self.on_real_use()
        return int(self)
