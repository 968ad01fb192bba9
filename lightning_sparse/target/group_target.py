"""A target over groups: rank them by saliency, mark some each round, and fade those to zero within the round."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.structure import Structure
from lightning_sparse.projection.rules import Sums
from lightning_sparse.sharding.placement import Placement
from lightning_sparse.target.schedule import Schedule, Target
from lightning_sparse.target.selection import Selector, flags_of

_SHORTEST_MEMORY = 10
_OBSERVATIONS_PER_ROUND = 100


class GroupTarget:
    """Saliency is a running mean of ``(x . grad)^2``: to first order, the squared change in loss if the group went.

    A marked group's norm is held under a ceiling that falls linearly to zero. That is a proximal step whose ``lam`` is
    just large enough, so it needs no copy of the weights. A target that ``chooses`` nothing only keeps at zero what
    :meth:`mark_as_zero` names.
    """

    def __init__(
        self,
        target: Target,
        schedule: Schedule,
        structure: Structure,
        placement: Placement,
        dtype: torch.dtype,
        device: torch.device,
        *,
        chooses: bool = True,
    ) -> None:
        self._chooses = chooses
        self.schedule = schedule
        self._placement = placement
        self.selector = Selector(target, structure, placement.shapes)
        self._names = [family.name for family in structure]
        self._sizes = [family.size(placement.shapes) for family in structure]
        self._saliency = torch.zeros(sum(self._sizes), dtype=dtype, device=device)
        self._norm_when_marked = torch.zeros_like(self._saliency)
        self.marked = torch.zeros_like(self._saliency, dtype=torch.bool)

    @property
    def _memory(self) -> float:
        return max(self.schedule.steps / self.schedule.rounds, _SHORTEST_MEMORY)

    def norms_needed(self, update: int) -> Tensor | None:
        """Within a round, only those of the groups that are fading."""
        return None if self.schedule.starts_round(update) else self._norm_when_marked > 0

    def marked_count(self) -> int:
        return int(self.marked.sum())

    @property
    def _stride(self) -> int:
        """Reading the gradient is most of a step's cost, and a long round needs only a sample of them."""
        return max(int(self._memory // _OBSERVATIONS_PER_ROUND), 1)

    def observes(self, update: int) -> bool:
        """Whether this update's gradient is sampled, and can still bear on a choice."""
        in_time = self.schedule.start - 2 * self._memory <= update <= self.schedule.last_choice
        return self._chooses and in_time and (update - self.schedule.start) % self._stride == 0

    def has_begun(self, update: int) -> bool:
        return update >= self.schedule.start

    def is_finished(self, update: int) -> bool:
        return update >= self.schedule.end

    def limit(self, update: int, sums: Sums, a: Tensor, b: Tensor, slope: Tensor | None) -> tuple[Tensor, Tensor]:
        """Amend a rule's coefficients. ``slope`` is ``x . grad``, for the updates that are observed."""
        if slope is not None:
            self._saliency.lerp_(slope.square(), self._stride / self._memory)
        # Only marked groups may become zero, or the target could be passed.
        b = b + ~(a.bool() | b.bool() | self.marked)
        if not self.has_begun(update):
            return a, b
        if self.is_finished(update):
            return a * ~self.marked, b * ~self.marked
        norm = sums.norm_of(a, b)
        if self._chooses and self.schedule.starts_round(update):
            self._mark(self.schedule.round_of(update), norm)
        ceiling = self._norm_when_marked * self.schedule.share_left(update)
        factor = (ceiling / norm).nan_to_num(0).clamp(max=1) + ~self.marked  # Only a marked group has a ceiling.
        return a * factor, b * factor

    def _mark(self, round_: int, norm: Tensor) -> None:
        saliency = self._saliency.cpu().double()
        if not self._placement.agree(bool(saliency.isfinite().all())):
            raise SparsityError(
                "Groups cannot be ranked, because a gradient was not finite. Lower the learning rate or clip "
                "gradients, then resume from the last checkpoint."
            )
        # Among groups with no gradient at all, the smaller go first.
        saliency = saliency + 1e-100 * norm.cpu().double()
        chosen = self.selector.choose(
            [scores.tolist() for scores in saliency.split(self._sizes)],
            self.marked_groups(),
            self.schedule.goal(round_ + 1),
            fill=round_ + 1 == self.schedule.rounds,
        )
        new = flags_of(self._placement.agree(chosen), self._sizes).to(norm.device)
        self._norm_when_marked = norm * new
        self.marked |= new

    def marked_groups(self) -> list[list[int]]:
        return [flags.nonzero().flatten().tolist() for flags in self.marked.cpu().split(self._sizes)]

    def mark_as_zero(self, chosen: Sequence[Sequence[int]]) -> None:
        self._norm_when_marked = torch.zeros_like(self._saliency)
        self.marked |= flags_of(chosen, self._sizes).to(self.marked.device)

    def _vectors(self) -> dict[str, Tensor]:
        return {"saliency": self._saliency, "norm_when_marked": self._norm_when_marked, "marked": self.marked}

    def state_dict(self) -> dict[str, Any]:
        return {
            key: {name: part.clone() for name, part in zip(self._names, vector.cpu().split(self._sizes), strict=True)}
            for key, vector in self._vectors().items()
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for key, vector in self._vectors().items():
            for name, part in zip(self._names, vector.split(self._sizes), strict=True):
                if name in state[key]:
                    part.copy_(state[key][name])
                elif key == "saliency":
                    # A layer that was frozen until now has no record, which must not make it look useless.
                    part.fill_(torch.cat(list(state[key].values())).median())
