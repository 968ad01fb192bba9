"""Describes the heads and neurons of a transformer block by the names of its layers.

Only the layers' size attributes are read, so this needs no run and works on sharded parameters.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import nn

from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.family import GroupFamily, Span
from lightning_sparse.groups.layer_kinds import is_transposed_linear


class Unsupported(Exception):
    """This block offers no groups. The text is the reason."""


@dataclass(frozen=True)
class Projection:
    """A plain linear layer: ``nn.Linear``, or GPT-2's ``Conv1D``, whose weight is transposed."""

    path: str
    inputs: int
    outputs: int
    output_dim: int
    has_bias: bool

    @classmethod
    def of(cls, layer: Any, path: str) -> "Projection":
        held = {name for name, _ in [*layer.named_parameters(), *layer.named_buffers()]}
        if held - {"bias"} == {"weight"}:
            if isinstance(layer, nn.Linear):
                return cls(path, layer.in_features, layer.out_features, 0, "bias" in held)
            if is_transposed_linear(layer) and hasattr(layer, "nx"):
                return cls(path, layer.nx, layer.nf, 1, "bias" in held)
        raise Unsupported("its block has a projection that is wrapped, quantized or parametrized")

    def rows(self, start: int = 0, stop: int | None = None, *, silences: bool) -> list[tuple[str, Span]]:
        dims = {"weight": self.output_dim, "bias": 0} if self.has_bias else {"weight": self.output_dim}
        return [(f"{self.path}.{name}", Span(dim, start, stop, silences)) for name, dim in dims.items()]

    def columns(self) -> dict[str, list[Span]]:
        return {f"{self.path}.weight": [Span(1 - self.output_dim)]}


@dataclass(frozen=True)
class Heads:
    """Where a block keeps its attention heads. Each argument is an attribute path from the block.

    With grouped-query attention, a group is one key-value head and the query heads that share it.

    Args:
        query: The query projection. Projections that are fused, in equal consecutive parts, repeat one path.
        key: The key projection.
        value: The value projection.
        output: The projection that reads the heads.
        head_size: The attribute that holds the width of one head.
        sizes: Integer attributes that are proportional to the number of heads, for ``compact`` to update.
    """

    query: str
    key: str
    value: str
    output: str
    head_size: str
    sizes: Sequence[str] = ()

    @property
    def layers(self) -> list[str]:
        return [self.query, self.key, self.value, self.output]

    def family(self, block: nn.Module, path: str, layers: Sequence[Projection]) -> GroupFamily:
        *inputs, output = layers
        rows = []
        for position, layer in enumerate(inputs):
            width = layer.outputs // inputs.count(layer)
            start = width * inputs[:position].count(layer)
            rows += layer.rows(start, None if start + width == layer.outputs else start + width, silences=position == 2)
        count, rest = divmod(width, attribute(block, self.head_size))
        if rest or not count or output.inputs % count:
            raise SparsityError(f"The projections of {path!r} do not split into heads of size {self.head_size!r}.")
        return GroupFamily(path or "heads", _by_name(rows), count, followers=output.columns(), kind="heads")


@dataclass(frozen=True)
class Neurons:
    """Where a block keeps its feed-forward neurons. Each argument is an attribute path from the block.

    Args:
        up: The projection that makes the neurons.
        output: The projection that reads them.
        gate: In a gated block, the projection whose activation multiplies ``up``.
        activation: In a block with no gate, the activation, which is checked to keep zero at zero.
        sizes: Integer attributes that are proportional to the number of neurons, for ``compact`` to update.
    """

    up: str
    output: str
    gate: str | None = None
    activation: str | None = None
    sizes: Sequence[str] = ()

    @property
    def layers(self) -> list[str]:
        return [self.up, *([self.gate] if self.gate else []), self.output]

    def family(self, block: nn.Module, path: str, layers: Sequence[Projection]) -> GroupFamily:
        up, *gates, output = layers
        if any(layer.outputs != output.inputs for layer in (up, *gates)):
            raise SparsityError(f"In {path!r}, {self.output!r} does not read the neurons that {self.up!r} makes.")
        if self.activation and not _keeps_zero(attribute(block, self.activation)):
            raise Unsupported("its block's activation has weights, or turns zeros into other values")
        rows = up.rows(silences=True) + [row for gate in gates for row in gate.rows(silences=False)]
        return GroupFamily(up.path, _by_name(rows), up.outputs, followers=output.columns(), kind="neurons")


def attribute(block: nn.Module, path: str) -> Any:
    try:
        return attrgetter(path)(block)
    except AttributeError:
        raise SparsityError(
            f"{type(block).__name__} is registered as a block with {path!r}, but has no such attribute. "
            "Describe it again with register_block."
        ) from None


def _keeps_zero(activation: Any) -> bool:
    if isinstance(activation, nn.Module) and list(activation.parameters()):
        return False
    return bool(activation(torch.zeros(1, device="cpu")) == 0)


def _by_name(rows: list[tuple[str, Span]]) -> dict[str, list[Span]]:
    spans = defaultdict(list)
    for name, span in rows:
        spans[name].append(span)
    return dict(spans)
