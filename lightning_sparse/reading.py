"""What a run looks like at one step: the plain data that training hands to reporting."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum


class Phase(IntEnum):
    """The kind of step being taken, as logged under ``sparsity/phase``."""

    BASE = 0
    PROXIMAL = 1
    SVRG = 2
    ORTHANT = 3
    HALF_SPACE = 4
    DUAL_AVERAGING = 5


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


@dataclass(frozen=True)
class Reading:
    """The scalars under their logged keys (all start with ``sparsity/``), and the counts for each layer."""

    scalars: Mapping[str, float]
    layers: tuple[LayerReading, ...]
    is_finite: bool = True
