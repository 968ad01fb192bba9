"""A run as it is drawn, whether it is still training or was read from a logger's files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lightning_sparse.projection.census import LayerReading
from lightning_sparse.reporting import keys

Curve = dict[int, float]


@dataclass
class Run:
    """The curves of one run by their logged keys, with its settings and its layers' last counts."""

    name: str
    curves: dict[str, Curve] = field(default_factory=dict)
    config: Mapping[str, Any] = field(default_factory=dict)
    layers: tuple[LayerReading, ...] = ()
    score_name: str | None = None

    def add(self, step: int, values: Mapping[str, float]) -> None:
        """Add a row. A step that is logged again, as after a resume, keeps its later values."""
        for key, value in values.items():
            self.curves.setdefault(key, {})[step] = value

    def points(self, key: str) -> tuple[list[int], list[float]]:
        curve = self.curves.get(key, {})
        steps = sorted(curve)
        return steps, [curve[step] for step in steps]

    def last(self, key: str) -> float | None:
        curve = self.curves.get(key)
        return curve[max(curve)] if curve else None

    def layer_names(self) -> list[str]:
        """The layers that have a curve, in the model's order if that is known."""
        logged = [key.removeprefix(keys.LAYER) for key in self.curves if key.startswith(keys.LAYER)]
        order = {layer.name: place for place, layer in enumerate(self.layers)}
        return sorted(logged, key=lambda name: order.get(name, len(order)))


def layer_sparsity(layer: LayerReading) -> float:
    return layer.zero_groups / layer.groups if layer.groups else 0.0


def layer_scalars(layers: tuple[LayerReading, ...]) -> dict[str, float]:
    return {keys.LAYER + layer.name: layer_sparsity(layer) for layer in layers}
