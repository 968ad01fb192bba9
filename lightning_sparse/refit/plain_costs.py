"""Prices the families whose followers cannot make up for them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_sparse.groups.structure import Structure
from lightning_sparse.projection.group_projector import GroupProjector
from lightning_sparse.refit.moments import require_finite
from lightning_sparse.refit.source import Observation
from lightning_sparse.sharding.placement import Placement
from lightning_sparse.target.selection import Ladder


class PlainCosts:
    """The sum over batches of ``(w . grad)^2``: the loss's response to a group that goes with nothing in its place."""

    def __init__(self, placement: Placement, structure: Structure, families: list[int]) -> None:
        self._placement, self._families = placement, families
        self._chosen = tuple(structure.families[index] for index in families)
        self._projector = GroupProjector(placement, Structure(self._chosen)) if families else None
        self._costs: Tensor | None = None

    def add(self, seen: Observation) -> None:
        if self._projector is not None:
            terms = float(self._placement.sum_over_ranks(torch.tensor(float(seen.terms), device="cpu")))
            squares = (self._projector.slopes(seen.weight_gradients).cpu().double() * terms / seen.lift).square()
            self._costs = squares if self._costs is None else self._costs + squares

    def ladders(self, gone: Sequence[Sequence[int]]) -> dict[int, Ladder]:
        if self._projector is None or self._costs is None:
            return {}
        ladders = {}
        for index, family, costs in zip(
            self._families, self._chosen, self._costs.split(self._projector.sizes), strict=True
        ):
            require_finite(family.name, costs)
            if costs.any():
                taken = set(gone[index])
                order = [group for group in costs.argsort(stable=True).tolist() if group not in taken][:-1]
                ladders[index] = Ladder(order, costs[order].tolist())
        return self._placement.agree(ladders)
