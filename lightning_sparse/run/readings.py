"""What a run looks like at one step: from counts of zeros to the plain data that is logged."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lightning_sparse.groups.size import Size
from lightning_sparse.groups.structure import Structure
from lightning_sparse.projection.census import Census, LayerReading, count_zero_groups


@dataclass(frozen=True)
class Reading:
    """The scalars under their logged keys (all start with ``sparsity/``), and the counts for each layer."""

    scalars: Mapping[str, float]
    layers: tuple[LayerReading, ...]
    is_finite: bool = True


def reading_of(
    census: Census,
    structure: Structure,
    shapes: Mapping[str, Sequence[int]],
    scalars: Mapping[str, float],
    loss: float | None,
    lam: float | None,
) -> Reading:
    layers = census.layers
    zero_groups = count_zero_groups(layers)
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
