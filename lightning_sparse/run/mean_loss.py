"""A mean of losses that costs a step no wait for the device."""

import torch
from torch import Tensor

from lightning_sparse.sharding.placement import Placement, working_dtype


class MeanLoss:
    """A running mean that stays on the device until it is read."""

    def __init__(self, total: float = 0.0, count: float = 0) -> None:
        self._earlier, self._count = total, count
        self._added: Tensor | None = None

    def add(self, loss: Tensor) -> None:
        loss = loss.detach().to(working_dtype(loss.dtype))
        self._added = loss if self._added is None else loss + self._added
        self._count += 1

    def local(self) -> list[float]:
        """This rank's sum and count."""
        return [self._earlier + (0.0 if self._added is None else float(self._added)), self._count]

    def over_ranks(self, placement: Placement) -> float | None:
        total, count = placement.sum_over_ranks(torch.tensor(self.local(), dtype=torch.float64, device="cpu")).tolist()
        return total / count if count else None
