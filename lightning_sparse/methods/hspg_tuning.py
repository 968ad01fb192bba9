"""The HSPG paper's two tuning procedures, run during training: when to switch, and with which epsilon."""

import bisect
import functools
import math
import statistics
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from lightning_sparse.methods.base import Run
from lightning_sparse.projection.base import Slope
from lightning_sparse.projection.group_projector import GroupProjector
from lightning_sparse.projection.rules import Rule, Scalar, Sums, trial_dot_start

WINDOW = 8
"""The epochs over which a trend is judged."""
_NEGLIGIBLE = 1e-3
"""A relative change in the objective that counts as none."""
_EPSILONS = [hundredths / 100 for hundredths in range(100)]


def is_stationary(values: Sequence[float]) -> bool:
    """Whether the trend of the last epochs is negligible, or within one standard error of none."""
    recent = values[-WINDOW:]
    if len(recent) < WINDOW or not all(map(math.isfinite, recent)):
        return False
    epochs = range(WINDOW)
    slope, intercept = statistics.linear_regression(epochs, recent)
    noise = sum((value - slope * epoch - intercept) ** 2 for epoch, value in enumerate(recent)) / (WINDOW - 2)
    standard_error = math.sqrt(noise / (WINDOW * statistics.pvariance(epochs)))
    return abs(slope) <= max(standard_error, _NEGLIGIBLE * abs(statistics.fmean(recent)) / WINDOW)


class Probe:
    """A half-space step that notes, for each group, the lowest epsilon that would have dropped it."""

    reads_start: ClassVar[bool] = True

    def __init__(self, rule: Rule, lowest_ratios: Tensor | None) -> None:
        self._rule, self.lowest_ratios = rule, lowest_ratios

    def __call__(self, sums: Sums, lr: Scalar, t: Tensor) -> tuple[Tensor, Tensor]:
        ratios = torch.where(sums.xx > 0, trial_dot_start(sums, t) / sums.xx, 0)
        earlier = self.lowest_ratios
        # The groups change if layers are unfrozen.
        comparable = earlier is not None and earlier.shape == ratios.shape
        self.lowest_ratios = ratios.minimum(earlier.to(ratios)) if earlier is not None and comparable else ratios
        return self._rule(sums, lr, t)


def largest_safe_epsilon(run: Run, lam: float, lowest_ratios: Tensor) -> float:
    """Bisect for the largest epsilon whose dropped groups neither raise the objective nor would be restored.

    Later steps will be unluckier than the probed ones, so this returns the middle of the range that drops them.
    """
    projector = run.projector
    assert isinstance(projector, GroupProjector)
    ratios = lowest_ratios.to(projector.device)
    counts = run.engine.agree([int((ratios < epsilon).sum()) for epsilon in _EPSILONS])

    def measure() -> tuple[float, float, float]:
        loss, gradient = run.full_gradient()
        wanted_back = projector.total(_is_wanted_back, gradient, lam, lambda _: 1.0)
        norms = projector.census().norms
        return loss + lam * norms, norms, float(wanted_back)

    objective_before, norms_before, wanted_before = measure()

    @functools.cache
    def jumps(count: int) -> bool:
        with run.engine.weights_at(projector.without(ratios < _EPSILONS[counts.index(count)])):
            objective, norms, wanted = measure()
        is_level = objective <= objective_before + _NEGLIGIBLE * abs(objective_before)
        # In a noisy run the gradient asks for every group back, so it has no say on those that are all but zero.
        were_needed = wanted > wanted_before and norms < (1 - _NEGLIGIBLE) * norms_before
        return run.engine.agree(not is_level or were_needed)

    largest = bisect.bisect_left(counts, True, lo=1, key=jumps) - 1
    return (_EPSILONS[counts.index(counts[largest])] + _EPSILONS[largest]) / 2


def _is_wanted_back(slope: Slope) -> Tensor:
    """Zero groups that a proximal step on the full gradient would restore."""
    xx, _, gg, _, lam = slope
    return ((xx == 0) & (gg > lam * lam)).to(xx.dtype)[None]
