"""From counts of zeros to the figures that are logged."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lightning_sparse.engines.base import Placement, working_dtype
from lightning_sparse.groups.size import Size
from lightning_sparse.groups.structure import Structure
from lightning_sparse.projection.base import Census
from lightning_sparse.reading import Reading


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


def reading_of(
    census: Census,
    structure: Structure,
    shapes: Mapping[str, Sequence[int]],
    scalars: Mapping[str, float],
    loss: float | None,
    lam: float | None,
) -> Reading:
    layers = census.layers
    zero_groups = sum(layer.zero_groups for layer in layers)
    figures = {
        "group_sparsity": zero_groups / sum(layer.groups for layer in layers),
        "density": sum(layer.nonzero_entries for layer in layers) / sum(layer.entries for layer in layers),
        "newly_zeroed": census.newly_zeroed,
        "revived": census.revived,
        **scalars,
    }
    parameters = sum(math.prod(shape) for shape in shapes.values())
    if census.zero is None:
        figures["parameters_left"] = 1 - zero_groups / parameters
    else:
        removed = [flags.nonzero().flatten().tolist() for flags in census.zero.split([lr.groups for lr in layers])]
        figures["parameters_left"] = 1 - Size(structure, shapes, "parameters").without(removed).removed / parameters
        if structure.flops is not None and structure.flops.total > 0:
            figures["flops_left"] = (
                1 - Size(structure, shapes, "flops").without(removed).removed / structure.flops.total
            )
    penalty = 0.0 if lam is None else lam * census.norms
    if lam is not None:
        figures["penalty"] = penalty
    if loss is not None:
        figures |= {"loss": loss, "objective": loss + penalty}
    return Reading(
        {f"sparsity/{name}": float(value) for name, value in figures.items()}, layers, math.isfinite(census.norms)
    )
