"""The counts of zeros at one moment."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class LayerReading:
    """The counts of one family, or of one weight under ``groups="elements"``, summed over all shards."""

    name: str
    kind: str
    groups: int
    zero_groups: int
    entries: int
    nonzero_entries: int
    alive: tuple[bool, ...] | None = None
    """Which groups are not zero. Given for families of kind ``"heads"`` only."""


class Census(NamedTuple):
    layers: tuple[LayerReading, ...]
    norms: float
    """The sum of the groups' norms, each times its family's weight."""
    newly_zeroed: int
    revived: int
    zero: Tensor | None = None
    """Which groups are zero. Not given for single entries."""


def count_zero_groups(layers: Iterable[LayerReading]) -> int:
    return sum(layer.zero_groups for layer in layers)
