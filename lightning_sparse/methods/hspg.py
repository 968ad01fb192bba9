"""The half-space stochastic projected gradient method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lightning_sparse.errors import SparsityError
from lightning_sparse.methods.base import Method, Policy, Run, check_epsilon
from lightning_sparse.methods.hspg_tuning import Probe, is_stationary, largest_safe_epsilon
from lightning_sparse.methods.phase import Phase
from lightning_sparse.projection.rules import HalfSpace, Proximal
from lightning_sparse.sharding.engine import BaseStep
from lightning_sparse.support.durations import Duration, check_duration

_LATEST_AUTOMATIC_SWITCH = 0.75
_PROBE_STEPS = 100


@dataclass(frozen=True)
class HSPG(Method):
    """HSPG: proximal steps, then half-space steps, which drop a group once a step would take it near enough to zero.

    Args:
        lam: The weight of the penalty.
        prox_for: How long proximal steps are taken. ``"auto"`` switches when the objective has become stationary.
        epsilon: In [0, 1). The larger, the more readily groups are dropped. ``"auto"`` searches, at the switch, for the
            largest that does not make the objective jump.
        monitor: With ``prox_for="auto"``, a logged metric to watch in place of the objective.
    """

    prox_for: Duration = 0.5
    epsilon: float | Literal["auto"] = 0.0
    monitor: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prox_for != "auto":
            check_duration("prox_for", self.prox_for)
            if self.monitor is not None:
                raise SparsityError("monitor= is used only to time the switch. Set prox_for='auto', or drop monitor.")
        check_epsilon(self.epsilon, ("auto",))

    def check_groups(self, *, elementwise: bool, has_target: bool) -> None:
        if elementwise and self.epsilon == "auto":
            raise SparsityError("HSPG's epsilon='auto' needs groups of several entries. Give a number, such as 0.0.")

    def policy(self, run: Run) -> "HSPGPolicy":
        return HSPGPolicy(self, run)


class HSPGPolicy(Policy[HSPG]):
    phase = Phase.PROXIMAL
    persistent = ("watched", "found_epsilon", "lowest_ratios", "probed")

    def __init__(self, method: HSPG, run: Run) -> None:
        super().__init__(method, run)
        self.watched: list[float] = []
        self.found_epsilon: float | None = None
        self.lowest_ratios: Tensor | None = None
        self.probed = 0
        self._switch_at: float = math.inf
        if method.prox_for != "auto":
            self._switch_at = run.length.step_at("prox_for", method.prox_for)
        elif run.length.total is not None:
            self._switch_at = _LATEST_AUTOMATIC_SWITCH * run.length.total

    @property
    def _epsilon(self) -> float:
        return (self.found_epsilon or 0.0) if self.method.epsilon == "auto" else self.method.epsilon

    @property
    def _is_probing(self) -> bool:
        return self.method.epsilon == "auto" and self.found_epsilon is None

    def begin_epoch(self, last_loss: Callable[[], float | None]) -> None:
        if self.method.prox_for == "auto" and self.phase == Phase.PROXIMAL and self.run.updates > 0:
            value = self._objective(last_loss()) if self.method.monitor is None else self._monitored()
            if value is not None:
                self.watched = [*self.watched, value]
                if self.run.engine.agree(is_stationary(self.watched)):
                    self.phase = Phase.HALF_SPACE

    def prepare(self) -> None:
        probe_steps = min(self.run.length.per_epoch or _PROBE_STEPS, _PROBE_STEPS)
        if self._is_probing and self.lowest_ratios is not None and self.probed >= probe_steps:
            self.found_epsilon = largest_safe_epsilon(self.run, self.method.lam, self.lowest_ratios)
            self.lowest_ratios = None

    def update(self, base_step: BaseStep) -> None:
        if self.run.updates >= self._switch_at:
            self.phase = Phase.HALF_SPACE
        if self.phase == Phase.PROXIMAL:
            self.run.step(Proximal(), self.method.lam, base_step)
        elif self._is_probing:
            probe = Probe(HalfSpace(0.0), self.lowest_ratios)
            self.run.step(probe, self.method.lam, base_step)
            self.lowest_ratios, self.probed = probe.lowest_ratios, self.probed + 1
        else:
            self.run.step(HalfSpace(self._epsilon), self.method.lam, base_step)

    def scalars(self) -> dict[str, float]:
        return {**super().scalars(), "epsilon": self._epsilon}

    def _objective(self, loss: float | None) -> float:
        loss = self.run.full_gradient()[0] if loss is None else loss
        return loss + self.method.lam * self.run.projector.census().norms

    def _monitored(self) -> float | None:
        assert self.method.monitor is not None
        value = self.run.metric(self.method.monitor)
        if value is None:
            return None
        return float(self.run.engine.sum_over_ranks(torch.tensor(value))) / self.run.engine.ranks
