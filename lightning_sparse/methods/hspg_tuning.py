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
from lightning_sparse.projection.grouped import GroupProjector
from lightning_sparse.rules import HalfSpace, Scalar, Sums, trial_dot_start

_WINDOW = 8
_NEGLIGIBLE = 1e-3
"""A relative change in the objective that counts as none."""
_EPSILONS = [hundredths / 100 for hundredths in range(100)]


def is_stationary(values: Sequence[float]) -> bool:
    """Whether the trend of the last epochs is negligible, or within one standard error of none."""
    recent = values[-_WINDOW:]
    if len(recent) < _WINDOW or not all(map(math.isfinite, recent)):
        return False
    epochs = range(_WINDOW)
    slope, intercept = statistics.linear_regression(epochs, recent)
    noise = sum((value - slope * epoch - intercept) ** 2 for epoch, value in enumerate(recent)) / (_WINDOW - 2)
    standard_error = math.sqrt(noise / (_WINDOW * statistics.pvariance(epochs)))
    return abs(slope) <= max(standard_error, _NEGLIGIBLE * abs(statistics.fmean(recent)) / _WINDOW)


class Probe:
    """A half-space step at epsilon 0 that notes, for each group, the lowest epsilon that would have dropped it."""

    reads_start: ClassVar[bool] = True

    def __init__(self, lowest_ratios: Tensor | None) -> None:
        self.lowest_ratios = lowest_ratios

    def __call__(self, sums: Sums, lr: Scalar, t: Tensor) -> tuple[Tensor, Tensor]:
        ratios = torch.where(sums.xx > 0, trial_dot_start(sums, t) / sums.xx, 0)
        earlier = self.lowest_ratios
        # The groups change if layers are unfrozen.
        comparable = earlier is not None and earlier.shape == ratios.shape
        self.lowest_ratios = ratios.minimum(earlier.to(ratios)) if earlier is not None and comparable else ratios
        return HalfSpace(0.0)(sums, lr, t)


def largest_safe_epsilon(run: Run, lam: float, lowest_ratios: Tensor) -> float:
    """Bisect for the largest epsilon whose dropped groups do not raise the objective.

    Later steps will be unluckier than the probed ones, so this returns the middle of the range that drops them.
    """
    projector = run.projector
    assert isinstance(projector, GroupProjector)
    ratios = lowest_ratios.to(projector.device)
    counts = run.engine.agree([int((ratios < epsilon).sum()) for epsilon in _EPSILONS])

    def objective() -> float:
        return run.full_gradient()[0] + lam * projector.census().norms

    before = objective()

    @functools.cache
    def jumps(count: int) -> bool:
        with run.engine.weights_at(projector.without(ratios < _EPSILONS[counts.index(count)])):
            return run.engine.agree(not objective() <= before + _NEGLIGIBLE * abs(before))

    largest = bisect.bisect_left(counts, True, lo=1, key=jumps) - 1
    return (_EPSILONS[counts.index(counts[largest])] + _EPSILONS[largest]) / 2
