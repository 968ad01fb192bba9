"""What is known about each tensor of a run: where its channels lie, and whether they vanish with their group."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from lightning_sparse.groups.discovery.coupling import Coupling, Role, Units


class Opaque(Exception):
    """Raised by a rule that cannot follow channels through this use of its operation. The text is the reason."""


@dataclass(frozen=True)
class Channels:
    """The channels of one tensor.

    Args:
        dim: The dimension they lie along.
        units: Each index's unit.
        zero: Whether each index is all zeros once its group is zeroed.
        spoiled_by: The operation that made some of them non-zero.
    """

    dim: int
    units: Units
    zero: NDArray[np.bool_]
    spoiled_by: str = ""

    @classmethod
    def zeroed(cls, dim: int, units: Units) -> "Channels":
        return cls(dim, units, np.ones(len(units), dtype=bool))

    def at(self, dim: int) -> "Channels":
        return replace(self, dim=dim)

    def spoiled(self, operation: str) -> "Channels":
        return replace(self, zero=np.zeros_like(self.zero), spoiled_by=operation)


@dataclass(frozen=True)
class Weights:
    """A tensor computed from these parameters and buffers alone. A ``vector`` is one 1-D parameter, reshaped."""

    names: frozenset[str]
    vector: bool = False


class LiveSize(int):
    """A channel count read from a tensor. Unlike a number written in the code, it shrinks with the layer."""

    def __mul__(self, other: Any) -> Any:
        return LiveSize(int(self) * int(other)) if isinstance(other, int) else NotImplemented

    __rmul__ = __mul__

    def __floordiv__(self, other: Any) -> Any:
        return LiveSize(int(self) // int(other)) if isinstance(other, int) else NotImplemented

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (int(self),)


class Flow:
    def __init__(self, model: nn.Module) -> None:
        self.coupling = Coupling()
        self.attached: set[str] = set()  # The names that the present operation's rule has accounted for.
        self._names = WeakIdKeyDictionary({t: name for name, t in [*model.named_parameters(), *model.named_buffers()]})
        self._channels = WeakIdKeyDictionary()
        self._derived = WeakIdKeyDictionary()
        self._by_memory: WeakValueDictionary[Any, Tensor] = WeakValueDictionary()

    def channels(self, value: Any) -> Channels | None:
        if not isinstance(value, Tensor):
            return None
        if value in self._channels:
            return self._channels[value]
        # An autograd function that returns its input makes a new alias of it, with no operation to observe.
        original = self._by_memory.get(_memory(value))
        return None if original is None else self._channels.get(original)

    def channels_along(self, tensor: Tensor, dim: int) -> Channels:
        """A tensor's channels along ``dim``. If it has none there, they are new ones that cannot be removed."""
        channels = self.channels(tensor)
        if channels is not None and channels.dim == dim:
            return channels
        if channels is not None:
            self.coupling.block(channels.units, "a later operation works along another dimension")
        units = self.coupling.new_units(tensor.shape[dim])
        self.coupling.block(units, "its channels are tied to a tensor that cannot shrink")
        return Channels.zeroed(dim, units)

    def track(self, tensor: Tensor, channels: Channels | None) -> None:
        self._channels[tensor] = channels
        if channels is not None and (memory := _memory(tensor)) is not None:
            self._by_memory[memory] = tensor

    def name(self, value: Any) -> str | None:
        """The name of a parameter or buffer of the model."""
        return self._names.get(value) if isinstance(value, Tensor) else None

    def weights(self, tensor: Tensor) -> Weights | None:
        name = self.name(tensor)
        if name is None:
            return self._derived.get(tensor)
        return Weights(frozenset([name]), vector=tensor.ndim == 1 and isinstance(tensor, nn.Parameter))

    def derive(self, tensor: Tensor, weights: Weights) -> None:
        self._derived[tensor] = weights

    def attach(self, name: str, dim: int, units: Units, role: Role) -> None:
        self.coupling.attach(name, dim, units, role)
        self.attached.add(name)


def _memory(tensor: Tensor) -> Any:
    if type(tensor) is not Tensor or tensor.layout != torch.strided or tensor.is_meta or tensor.is_nested:
        return None
    try:
        return tensor.data_ptr(), tensor.shape, tensor.stride()
    except RuntimeError:  # Tensors inside vmap and its relatives have no memory of their own.
        return None
