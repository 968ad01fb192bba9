"""The adaptive half-space stochastic projected gradient method, AdaHSPG+."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_sparse.errors import SparsityError
from lightning_sparse.methods.base import Method, Run, check_epsilon, check_number
from lightning_sparse.methods.hspg_tuning import WINDOW, Probe, is_stationary, largest_safe_epsilon
from lightning_sparse.methods.phase import Phase
from lightning_sparse.methods.prox_svrg import SVRGPolicy
from lightning_sparse.projection.base import Slope
from lightning_sparse.projection.census import count_zero_groups
from lightning_sparse.projection.group_projector import GroupProjector
from lightning_sparse.projection.rules import EnhancedHalfSpace, Proximal, Sums, half_space_set
from lightning_sparse.sharding.engine import BaseStep

_LOWEST_EPSILON, _HIGHEST_EPSILON = 0.001, 0.999
_SAFE_EPSILON = 0.5
"""Up to here, a group is dropped only if one step could halve it, so dropping it does no more harm than a step."""
_SMALL_MEASURE = 0.1
"""The share of the first epoch's optimality measure that counts as the paper's "sufficiently small"."""
_LONG_RUN = 60
"""The epochs in which doubling is fast enough. A shorter run climbs as far in the same share of its length."""
_LOWEST_RATE = 1e-8
"""The measures are quotients by the rate, which a warm-up starts at zero."""


@dataclass(frozen=True)
class AdaHSPG(Method):
    """AdaHSPG+: each epoch takes enhanced half-space or Prox-SVRG steps, whichever the full gradient favours.

    Args:
        lam: The weight of the penalty.
        mu: Half-space steps are taken when their optimality measure is at least ``mu`` times the other.
        kappa: How far from the origin, relative to its gradient, a group must be to take a half-space step.
        epsilon: A fixed value in [0, 1), or ``"paper"`` for the paper's doubling and halving. ``"auto"`` moves
            faster in a short run, also rises once the optimality measure has levelled off, and adds two guards:
            epsilon passes 0.5 only as far as a search shows that the objective will not jump, and once a value has
            dropped groups that Prox-SVRG had to restore, it stays under half of that.
        step: ``"auto"`` lets a half-space step zero the groups that a proximal step would. ``"paper"`` leaves them
            where they are, as its Algorithm 2 does, which on a network freezes most of them just off zero.
    """

    mu: float = 1.0
    kappa: float = 1e-4
    epsilon: float | Literal["auto", "paper"] = "auto"
    step: Literal["auto", "paper"] = "auto"
    takes_snapshots = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("mu", self.mu, example=1.0, positive=True)
        check_number("kappa", self.kappa, example=1e-4)
        check_epsilon(self.epsilon, ("auto", "paper"))
        if self.step not in ("auto", "paper"):
            raise SparsityError(f"step={self.step!r} is unknown. Choose 'auto' or 'paper'.")

    def policy(self, run: Run) -> "AdaHSPGPolicy":
        return AdaHSPGPolicy(self, run)


class AdaHSPGPolicy(SVRGPolicy[AdaHSPG]):
    persistent = (
        *SVRGPolicy.persistent,
        *("adapted_epsilon", "highest_epsilon", "first_measure", "measures", "epochs", "lowest_ratios"),
    )

    def __init__(self, method: AdaHSPG, run: Run) -> None:
        super().__init__(method, run)
        self.adapted_epsilon, self.highest_epsilon = _LOWEST_EPSILON, _HIGHEST_EPSILON
        self.lowest_ratios: Tensor | None = None
        self.first_measure: float | None = None
        self.measures: dict[str, float] = {}
        self.epochs: list[dict[str, Any]] = []
        """The last epochs: whether each took half-space steps, and the zero groups and the measure at its start."""

    @property
    def _epsilon(self) -> float:
        return self.adapted_epsilon if isinstance(self.method.epsilon, str) else self.method.epsilon

    @property
    def _growth(self) -> float:
        """The factor by which one epoch raises or lowers epsilon."""
        length = self.run.length
        if self.method.epsilon != "auto" or not length.total or not length.per_epoch:
            return 2
        return 2 ** max(_LONG_RUN / max(length.total / length.per_epoch, 1), 1)

    def begin_epoch(self, last_loss: Callable[[], float | None]) -> None:
        """Algorithm 1, lines 3 to 9."""
        run, method = self.run, self.method
        _, gradient = run.full_gradient()
        terms = functools.partial(_optimality_squares, kappa=method.kappa)
        squares = run.projector.total(terms, gradient, method.lam, lambda group: _floored(run.engine.rate(group)))
        half_space, proximal = run.engine.agree(squares.sqrt().tolist())
        self.measures = {"chi_half_space": half_space, "chi_proximal": proximal}
        self.phase = Phase.HALF_SPACE if half_space >= method.mu * proximal else Phase.SVRG
        if self.phase == Phase.SVRG:
            self.keep_snapshot(gradient)

        zeros, measure = count_zero_groups(run.projector.census().layers), math.hypot(half_space, proximal)
        self._adapt_epsilon(measure, zeros)
        self.lowest_ratios = None
        epoch = {"half_space": self.phase == Phase.HALF_SPACE, "zeros": zeros, "measure": measure}
        self.epochs = [*self.epochs, epoch][-WINDOW:]

    def _adapt_epsilon(self, measure: float, zeros: int) -> None:
        """Section 4.1, with the guards."""
        if self.first_measure is None:
            self.first_measure = measure
            return
        last = self.epochs[-1]
        if self.method.epsilon == "auto" and last["half_space"] and zeros > last["zeros"] and self.phase == Phase.SVRG:
            self.highest_epsilon = max(self.adapted_epsilon / 2, _LOWEST_EPSILON)
        two_half_space_epochs = len(self.epochs) >= 2 and all(epoch["half_space"] for epoch in self.epochs[-2:])
        stalled = two_half_space_epochs and zeros <= self.epochs[-2]["zeros"]
        is_small = measure <= _SMALL_MEASURE * self.first_measure or self._has_levelled_off(measure)
        factor = self._growth if stalled and is_small else 1 / self._growth
        epsilon = min(max(self.adapted_epsilon * factor, _LOWEST_EPSILON), self.highest_epsilon)
        if self.method.epsilon == "auto" and epsilon >= _SAFE_EPSILON:
            epsilon = self._beyond_safe()
        self.adapted_epsilon = epsilon

    def _has_levelled_off(self, measure: float) -> bool:
        """The groups that a larger epsilon would drop can themselves keep the measure from ever being small."""
        earlier = [epoch["measure"] for epoch in self.epochs if "measure" in epoch]  # An older checkpoint has none.
        return self.method.epsilon == "auto" and is_stationary([*earlier, measure])

    def _beyond_safe(self) -> float:
        """One epoch at a searched epsilon, then a new climb, which keeps the searches' extra passes rare."""
        if self.adapted_epsilon >= _SAFE_EPSILON:
            return max(_SAFE_EPSILON / self._growth**4, _LOWEST_EPSILON)
        if self.lowest_ratios is None:
            return _SAFE_EPSILON
        return max(largest_safe_epsilon(self.run, self.method.lam, self.lowest_ratios), _SAFE_EPSILON)

    def update(self, base_step: BaseStep) -> None:
        method, epsilon = self.method, self._epsilon
        half_space = EnhancedHalfSpace(epsilon, method.kappa, drops_small=method.step == "auto")
        rule = Proximal() if self.phase == Phase.SVRG else half_space
        # The search needs one epoch's record, from the last rise before it.
        may_search_next = method.epsilon == "auto" and epsilon < _SAFE_EPSILON <= epsilon * self._growth
        if may_search_next and self.phase == Phase.HALF_SPACE and isinstance(self.run.projector, GroupProjector):
            probe = Probe(rule, self.lowest_ratios)
            self.run.step(probe, method.lam, base_step)
            self.lowest_ratios = probe.lowest_ratios
        else:
            self.run.step(rule, method.lam, base_step)

    def scalars(self) -> dict[str, float]:
        return {**super().scalars(), "epsilon": self._epsilon, **self.measures}


def _optimality_squares(slope: Slope, kappa: float) -> Tensor:
    """``|prox(x - lr * g) - x|^2 / lr^2`` of each group, inside the half-space set and outside it."""
    xx, xg, gg, lr, lam = slope
    sums, t = Sums(xx, lr * xg, lr * lr * gg), lr * lam
    # The step is -lr * (c * x + b * g). Finding c first keeps its digits when the rate is tiny.
    c = torch.where(lam > 0, (t / sums.z_norm).clamp(max=1), 0) / lr
    b = 1 - c * lr
    square = (c * c * xx + 2 * c * b * xg + b * b * gg).clamp(min=0)
    inside = half_space_set(sums, lr, t, kappa)
    return torch.stack([square * inside, square * ~inside])


def _floored(rate: float | Tensor) -> float:
    return max(float(rate), _LOWEST_RATE)
