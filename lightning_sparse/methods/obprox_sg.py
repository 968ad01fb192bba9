"""The orthant-based proximal stochastic gradient method."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lightning_sparse.errors import SparsityError
from lightning_sparse.methods.base import Method, Policy, Run
from lightning_sparse.methods.phase import Phase
from lightning_sparse.projection.base import Slope
from lightning_sparse.projection.rules import ORTHANT, Either, Proximal
from lightning_sparse.sharding.engine import BaseStep
from lightning_sparse.support.durations import Duration, check_duration


@dataclass(frozen=True)
class OBProxSG(Method):
    """OBProx-SG, for the l1 penalty: proximal steps find the signs, and orthant steps zero what would change sign.

    Args:
        lam: The weight of the penalty.
        prox_for: How long proximal steps are taken.
        orthant_for: How long orthant steps follow before the cycle repeats. ``None`` is OBProx-SG+: to the end.
        switch: ``"optimality"`` ignores both durations and chooses each step by the paper's Algorithm 5, from that
            step's gradient.
    """

    prox_for: Duration = 0.5
    orthant_for: Duration | None = None
    switch: Literal["schedule", "optimality"] = "schedule"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_duration("prox_for", self.prox_for)
        if self.orthant_for is not None:
            check_duration("orthant_for", self.orthant_for)
        if self.switch not in ("schedule", "optimality"):
            raise SparsityError(f"switch={self.switch!r} is unknown. Choose 'schedule' or 'optimality'.")

    @property
    def default_groups(self) -> str:
        return "elements"

    def check_groups(self, *, elementwise: bool, has_target: bool) -> None:
        if not elementwise:
            raise SparsityError(
                "OBProxSG zeroes single entries, and cannot work on larger groups. "
                "Use groups='elements', or HSPG, which is its counterpart for groups."
            )

    def policy(self, run: Run) -> Policy["OBProxSG"]:
        return ScheduledPolicy(self, run) if self.switch == "schedule" else OptimalityPolicy(self, run)


class ScheduledPolicy(Policy[OBProxSG]):
    """Algorithm 4."""

    phase = Phase.PROXIMAL

    def __init__(self, method: OBProxSG, run: Run) -> None:
        super().__init__(method, run)
        self._prox_steps, self._cycle = run.length.step_at("prox_for", method.prox_for), None
        if method.orthant_for is not None:
            self._prox_steps = run.length.steps("prox_for", method.prox_for)
            self._cycle = max(self._prox_steps + run.length.steps("orthant_for", method.orthant_for), 1)

    def update(self, base_step: BaseStep) -> None:
        if self._cycle is not None:
            self.phase = Phase.PROXIMAL if self.run.updates % self._cycle < self._prox_steps else Phase.ORTHANT
        elif self.run.updates >= self._prox_steps:
            self.phase = Phase.ORTHANT
        self.run.step(Proximal() if self.phase == Phase.PROXIMAL else ORTHANT, self.method.lam, base_step)


class OptimalityPolicy(Policy[OBProxSG]):
    """Algorithm 5: a proximal step if the zero entries have at least as much to gain as the others."""

    phase = Phase.PROXIMAL
    _took_proximal: Tensor | None = None

    def update(self, base_step: BaseStep) -> None:
        run, lam = self.run, self.method.lam
        on_zeros, on_others = run.projector.total(_subgradient_squares, run.gradients(), lam, run.engine.rate)
        self._took_proximal = on_zeros >= on_others
        run.step(Either(self._took_proximal, Proximal(), ORTHANT), lam, base_step)

    def scalars(self) -> dict[str, float]:
        if self._took_proximal is not None:
            self.phase = Phase.PROXIMAL if self._took_proximal else Phase.ORTHANT
        return super().scalars()


def _subgradient_squares(slope: Slope) -> Tensor:
    """The square of the smallest subgradient, for the entries that are zero and for the others."""
    xx, xg, gg, _, lam = slope
    at_zero = (gg.sqrt() - lam).clamp(min=0).square()
    elsewhere = gg + 2 * lam * xg / xx.sqrt() + lam * lam
    return torch.stack([torch.where(xx == 0, at_zero, 0), torch.where(xx == 0, 0, elsewhere)])
