"""What a target means for the whole model, said before the run and checked after it."""

import math
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence

from torch import nn

from lightning_sparse.groups.resolve import is_elementwise
from lightning_sparse.groups.size import Size
from lightning_sparse.groups.structure import Structure
from lightning_sparse.projection.census import LayerReading
from lightning_sparse.run.lone_adapters import frozen_base_members
from lightning_sparse.target.schedule import Target

Shapes = Mapping[str, Sequence[int]]

_BARELY = 0.1
"""A target barely touches a model if it removes less than this much of its own figure."""
_MOST_PARTS = 3


def expected_share(target: Target, structure: Structure, shapes: Shapes) -> float:
    """The share of all parameters that goes if every family loses the same share of its groups."""
    whole = _parameters(shapes)
    if is_elementwise(structure):
        return target.sparsity * sum(family.entries(shapes) for family in structure) / whole
    if target.unit == "parameters":
        return target.sparsity * Size(structure, shapes, "parameters").total / whole

    def size(unit: str, share: float) -> Size:
        return Size(structure, shapes, unit).without(range(round(share * f.size(shapes))) for f in structure)

    low, high = (target.sparsity,) * 2 if target.unit == "groups" else (0.0, 1.0)
    while high - low > 1e-3:
        flops = size("flops", middle := (low + high) / 2)
        low, high = (middle, high) if flops.removed < target.sparsity * flops.total else (low, middle)
    return size("parameters", high).removed / whole


def describe_target(target: Target, structure: Structure, shapes: Shapes) -> str:
    if is_elementwise(structure):
        base = f"the {sum(family.entries(shapes) for family in structure):,} entries above"
    else:
        total = round(Size(structure, shapes, target.unit).total)
        base = {
            "groups": f"the {total:,} groups above",
            "parameters": f"the {total:,} parameters of the layers that can shrink",
            "flops": f"the model's {total:,} FLOPs",
        }[target.unit]
    alike = "" if is_elementwise(structure) or target.unit == "parameters" else " if all layers lose alike"
    return (
        f"The target is {target.sparsity:.1%} of {base}. That removes about "
        f"{expected_share(target, structure, shapes):.1%} of all {_parameters(shapes):,} parameters{alike}.\n"
        "In the log, group_sparsity is a share of the groups above, and parameters_left of all parameters."
    )


def describe_base(model: nn.Module, structure: Structure, trained: Container[str]) -> str | None:
    """Adapters are usually saved alone, and would load onto the dense base with no complaint."""
    if not frozen_base_members(model, structure, trained):
        return None
    return (
        "The frozen base loses groups too, so the adapters alone give other outputs on the original base. "
        "Ship compact(model.merge_and_unload())."
    )


def barely_touches(target: Target, structure: Structure, shapes: Shapes, share: float) -> str | None:
    """A warning, if the ``share`` of all parameters that goes is far below the target's figure."""
    if share >= _BARELY * target.sparsity:
        return None
    sizes: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for name, shape in shapes.items():
        layer = name
        while layer and layer not in structure.left_out:
            layer = layer.rpartition(".")[0]
        reason = structure.left_out.get(layer, "it is in no layer that has groups")
        if layer in structure.left_out or all(name not in (*f.members, *f.followers) for f in structure):
            sizes[reason][layer or name] += math.prod(shape)
    parts = [
        f"{max(layers, key=layers.__getitem__)!r}{f' and {len(layers) - 1} more' if len(layers) > 1 else ''} "
        f"({sum(layers.values()) / _parameters(shapes):.0%}): {reason}"
        for reason, layers in sorted(sizes.items(), key=lambda item: -sum(item[1].values()))[:_MOST_PARTS]
    ]
    return (
        f"The target of {target.sparsity:.0%} removes only {share:.2%} of the model's parameters. The largest parts "
        f"left out are {'; '.join(parts) or 'none'}. See left_out for the rest. To count parameters and not groups, "
        "set target_unit='parameters'."
    )


def all_zero(layers: Sequence[LayerReading]) -> str | None:
    if any(layer.nonzero_entries for layer in layers):
        return None
    return (
        "Every group is zero, so the layers that were pruned pass nothing on. Lower lam or the learning rate, or set "
        "target_sparsity, which is never passed."
    )


def _parameters(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))
