"""A model's group families, with what is needed to price them."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from lightning_sparse.groups.family import GroupFamily, Span


@dataclass(frozen=True)
class Flops:
    """The cost of one forward pass on the example. A multiply-add is two FLOPs.

    Args:
        total: The whole dense model's FLOPs.
        per_entry: For each weight, the FLOPs that go when one of its entries is removed.
        per_group: For each family, the FLOPs per group that belong to no weight (a head's attention scores).
    """

    total: float
    per_entry: Mapping[str, float]
    per_group: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Structure:
    """The groups of a model. It iterates over its families, and can be passed as ``groups=``.

    Args:
        families: The families, in the model's order.
        left_out: Maps each layer that offers no groups to the reason.
        flops: The FLOPs, if the model was run on an example.
    """

    families: tuple[GroupFamily, ...]
    left_out: Mapping[str, str] = field(default_factory=dict)
    flops: Flops | None = None

    def __iter__(self) -> Iterator[GroupFamily]:
        return iter(self.families)

    def __len__(self) -> int:
        return len(self.families)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for JSON and for checkpoints that load with ``weights_only=True``."""
        return {
            "families": [
                {
                    "name": family.name,
                    "kind": family.kind,
                    "count": family.count,
                    "weight": family.weight,
                    "members": [[name, asdict(span)] for name, span in family.member_spans()],
                    "followers": [[name, asdict(span)] for name, span in family.follower_spans()],
                }
                for family in self.families
            ],
            "left_out": dict(self.left_out),
            "flops": self.flops and asdict(self.flops),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Structure":
        families = tuple(
            GroupFamily(**{**family, "members": _spans(family["members"]), "followers": _spans(family["followers"])})
            for family in data["families"]
        )
        return cls(families, data["left_out"], data["flops"] and Flops(**data["flops"]))


def _spans(pairs: list[Any]) -> dict[str, list[Span]]:
    spans: dict[str, list[Span]] = {}
    for name, fields in pairs:
        spans.setdefault(name, []).append(Span(**fields))
    return spans
