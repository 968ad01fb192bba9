"""Steps on groups: sums per group, at most one all-reduce, then two coefficients per group."""

import itertools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from lightning_sparse.groups.structure import Structure
from lightning_sparse.projection.base import Projector, Rates, Slope
from lightning_sparse.projection.census import Census, LayerReading
from lightning_sparse.projection.limits import GroupLimit
from lightning_sparse.projection.native import block_kernels
from lightning_sparse.projection.rules import Rule, Sums, Unchanged
from lightning_sparse.projection.strided_blocks import blocks_of
from lightning_sparse.sharding.engine import BaseStep
from lightning_sparse.sharding.placement import PerShard, Placement, working_dtype


class GroupProjector(Projector):
    """Groups are numbered family by family, and every vector here has one value per group."""

    def __init__(self, placement: Placement, structure: Structure) -> None:
        self.target: GroupLimit | None = None
        self._placement = placement
        self._families = structure.families
        self.sizes = [family.size(placement.shapes) for family in structure]
        names = list(dict.fromkeys(name for family in structure for name in family.members))
        self._shards = [placement.shards[name] for name in names]
        index = {name: position for position, name in enumerate(names)}
        firsts = itertools.accumulate(self.sizes, initial=0)
        blocks = [
            block
            for family, count, first in zip(structure, self.sizes, firsts, strict=False)
            for name, span in family.member_spans()
            for block in blocks_of(placement.shards[name], index[name], span, count, first)
        ]
        weights = self._weights()
        self.dtype, self.device = working_dtype(weights[0].dtype), weights[0].device
        self._kernels = block_kernels(blocks, weights, self.dtype, self.device)

        group_of_slot = torch.cat(
            [torch.arange(0)] + [torch.arange(b.first_group, b.first_group + b.groups) for b in self._kernels.blocks]
        )
        # Off the CPU, index_add is not deterministic, and DDP's replicas must round alike.
        adds_in_order = self.device.type == "cpu"
        self._slots_of_group = (
            None if adds_in_order else slots_of_each_group(group_of_slot, sum(self.sizes)).to(self.device)
        )
        self._group_of_slot = group_of_slot.to(self.device)
        weights_on_lam = torch.tensor([family.weight for family in structure], dtype=self.dtype)
        self._weight_on_lam = weights_on_lam.repeat_interleave(torch.tensor(self.sizes)).to(self.device)
        # A family whose members have different rates goes by its first member.
        param_groups = [placement.shards[next(iter(family.members))].param_group for family in structure]
        self._rate_runs = [
            (param_group, sum(size for _, size in run))
            for param_group, run in itertools.groupby(zip(param_groups, self.sizes, strict=True), lambda pair: pair[0])
        ]
        self._was_zero: Tensor | None = None

    def step(self, rule: Rule, lam: float, rates: Rates, base_step: BaseStep, update: int) -> None:
        target, kernels = self.target, self._kernels
        slopes = self._slopes(target) if target is not None and target.observes(update) else None
        start_squares = kernels.save(self._weights()) if rule.reads_start else None

        base_step()

        wanted = None
        if target is not None and isinstance(rule, Unchanged):
            if target.is_finished(update):
                self._keep(self._weights(), ~target.marked)
            if target.is_finished(update) or (slopes is None and not target.has_begun(update)):
                return
            wanted = None if (needed := target.norms_needed(update)) is None else self._per_slot(needed)

        weights, lr = self._weights(), self._rates(rates)
        t = lr * lam * self._weight_on_lam
        drift = self._drift(start_squares, t)
        if start_squares is None:
            partials = [kernels.squares(weights, wanted)]
        else:
            partials = [start_squares, *kernels.step_sums(weights, None if drift is None else self._per_slot(drift))]
        totals = self._per_group(torch.stack(partials if slopes is None else [*partials, slopes]))

        sums = Sums(*totals[:3]) if rule.reads_start else Sums.at_rest(totals[0])
        a, b = rule(sums, lr, t)
        if target is not None:
            a, b = target.limit(update, sums, a, b, None if slopes is None else totals[-1])
        if drift is not None:
            a = a - b * drift
        kernels.combine(weights, self._per_slot(a) if rule.reads_start else None, self._per_slot(b))

    def _slopes(self, target: GroupLimit) -> Tensor:
        """``x . grad`` of each slot that can still be chosen."""
        gradients = [shard.gradient() for shard in self._shards]
        return self._kernels.products(self._weights(), gradients, self._per_slot(~target.marked), silencing_only=True)

    def _drift(self, start_squares: Tensor | None, t: Tensor) -> Tensor | None:
        """The ``a`` of a group that a half-space step keeps, where ``|x|`` is known without an all-reduce.

        Adding it while the sums are taken leaves only the few other groups to rewrite, which saves a pass.
        """
        if start_squares is None or not self._kernels.can_drift or self._placement.shard_group is not None:
            return None
        norm = self._per_group(start_squares).sqrt()
        return torch.where(norm > 0, -t / norm, 0)

    def total(
        self, terms: Callable[[Slope], Tensor], gradients: Mapping[str, Tensor | None], lam: float, rates: Rates
    ) -> Tensor:
        x, g = self._weights(), [gradients.get(shard.name) for shard in self._shards]
        kernels = self._kernels
        xx, xg, gg = self._per_group(torch.stack([kernels.squares(x), kernels.products(x, g), kernels.squares(g)]))
        values = terms(Slope(xx, xg, gg, self._rates(rates), lam * self._weight_on_lam))
        return (values if self.target is None else values * ~self.target.marked).sum(-1)

    def census(self, *, remember: bool = False) -> Census:
        nonzeros = self.nonzeros()
        norms = self._per_group(self._kernels.squares(self._weights())).sqrt() @ self._weight_on_lam
        nonzeros = nonzeros.cpu()
        zero = nonzeros == 0
        was_zero = zero if self._was_zero is None else self._was_zero
        if remember:
            self._was_zero = zero
        shapes = self._placement.shapes
        layers = tuple(
            LayerReading(
                name=family.name,
                kind=family.kind,
                groups=len(counts),
                zero_groups=int((counts == 0).sum()),
                entries=family.entries(shapes),
                nonzero_entries=int(counts.sum()),
                alive=tuple((counts > 0).tolist()) if family.kind == "heads" else None,
            )
            for family, counts in zip(self._families, nonzeros.split(self.sizes), strict=True)
        )
        return Census(layers, float(norms), int((zero & ~was_zero).sum()), int((was_zero & ~zero).sum()), zero)

    def nonzeros(self) -> Tensor:
        return self._per_group(self._kernels.nonzeros(self._weights()))

    def copy_zeros(self, others: Mapping[str, Tensor]) -> None:
        self._keep([others[shard.name] for shard in self._shards], self.nonzeros() > 0)

    def drop(self, groups: Tensor, flats: Callable[[str], list[Tensor]] | None = None) -> None:
        """Zero these groups in the weights, or in the tensors that ``flats`` gives for each shard."""
        kept = ~groups.to(self.device)
        if flats is None:
            self._keep(self._weights(), kept)
            return
        per_slot, first = self._per_slot(kept), 0
        others = [flats(shard.name) for shard in self._shards]
        for block in self._kernels.blocks:
            for flat in others[block.shard]:
                block.view(flat).mul_(per_slot[first : first + block.groups, None].to(flat.device))
            first += block.groups

    def slopes(self, gradients: Mapping[str, Tensor]) -> Tensor:
        """``x . grad`` of each group, over the members that silence it."""
        flats = [gradients.get(shard.name) for shard in self._shards]
        return self._per_group(self._kernels.products(self._weights(), flats, silencing_only=True))

    def without(self, dropped: Tensor) -> PerShard:
        """A copy of the regularized weights in which the given groups are zero."""
        point = PerShard({shard.name: shard.weight().clone() for shard in self._shards})
        self._keep(list(point.values()), ~dropped)
        return point

    def _keep(self, flats: list[Tensor], kept: Tensor) -> None:
        self._kernels.combine(flats, None, self._per_slot(kept.to(self.dtype)))

    def _weights(self) -> list[Tensor]:
        return [shard.weight() for shard in self._shards]

    def _rates(self, rates: Rates) -> Tensor:
        lr = torch.empty_like(self._weight_on_lam)
        for (param_group, _), part in zip(self._rate_runs, lr.split([n for _, n in self._rate_runs]), strict=True):
            part.fill_(rates(param_group))
        return lr

    def _per_slot(self, values: Tensor) -> Tensor:
        return values.index_select(0, self._group_of_slot)

    def _per_group(self, partials: Tensor) -> Tensor:
        table = self._slots_of_group
        if table is None:
            sums = partials.new_zeros(*partials.shape[:-1], len(self._weight_on_lam))
            for row, slots in zip(torch.atleast_2d(sums), torch.atleast_2d(partials), strict=True):
                row.index_add_(0, self._group_of_slot, slots)
        else:
            padded = torch.nn.functional.pad(partials, (0, 1))
            sums = padded.index_select(-1, table.flatten()).unflatten(-1, table.shape).sum(-2)
        return self._placement.sum_over_shards(sums)


def slots_of_each_group(group_of_slot: Tensor, groups: int) -> Tensor:
    """A table with a column of slots for each group, filled up with the number after the last slot."""
    counts = torch.bincount(group_of_slot, minlength=groups)
    sorted_groups, slots = group_of_slot.sort(stable=True)
    place = torch.arange(len(slots)) - (counts.cumsum(0) - counts)[sorted_groups]
    table = torch.full((max(int(counts.max()), 1), groups), len(slots))
    table[place, sorted_groups] = slots
    return table
