"""What calibration learns of one follower, and the two things that follow from it: costs and a correction."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_sparse.refit.followers import Follower
from lightning_sparse.refit.ladder import Problem
from lightning_sparse.refit.moments import (
    Moments,
    factor,
    for_solving,
    full_precision,
    quickly,
    require_finite,
    submatrix,
)
from lightning_sparse.refit.source import rows_that_count
from lightning_sparse.sharding.placement import Placement, working_dtype

_DAMPING = 0.1
_CURVATURE_DAMPING = 1e-3


class Correction(NamedTuple):
    """What to add to a follower's matrix and bias, and the error at its outputs without that and with it."""

    matrix: Tensor
    bias: Tensor
    error_without: float
    error_with: float


class Statistics:
    """The moments of a follower's inputs, and the curvature ``G``: the sum of ``g g'`` at its outputs."""

    def __init__(self, follower: Follower, device: torch.device, dtype: torch.dtype) -> None:
        self.follower, layer = follower, follower.layer
        self.moments = Moments(follower.name, layer, device, dtype, errors=False)
        shape = layer.parts, layer.height, layer.height if follower.has_full_curvature else 1
        self._curvature = torch.zeros(shape, dtype=working_dtype(dtype), device=device)

    def add(self, x: Tensor, gradient: Tensor) -> None:
        layer = self.follower.layer
        gradients = layer.output_rows(gradient)
        for numbers, rows in layer.input_rows(x, gradient.shape, rows_that_count(gradients)):
            self.moments.add(rows)
            g = layer.by_part(gradients[numbers]).to(self._curvature)
            with full_precision(g.device):
                self._curvature += g.mT @ g if self.follower.has_full_curvature else g.square().sum(1)[..., None]

    def complete(self, placement: Placement) -> None:
        """Add the other ranks' sums."""
        for tensor in (*self.moments.sums(), self._curvature):
            tensor.copy_(placement.sum_over_ranks(tensor))
        self.moments.require_finite()
        require_finite(self.follower.name, self._curvature)

    @property
    def has_gradient(self) -> bool:
        return self.moments.rows > 0

    def problem(self, weight: Tensor, live: Tensor, columns: Tensor) -> Problem:
        """For the groups with these columns, a row for each. ``live`` is every column that has not gone yet."""
        covariance = self.moments.covariance(live, centred=self.follower.is_centred)
        inverse = torch.cholesky_inverse(self._factor(covariance))
        own = torch.searchsorted(live, columns.flatten()).to(inverse.device)
        matrix = self._matrix(weight)[..., columns.flatten().to(inverse.device)]
        v, p = quickly(self._in_units_of_loss(matrix), inverse)
        return Problem(v, submatrix(p, own, own), columns.shape[1])

    def correction(self, weight: Tensor, staying: Tensor, going: Tensor) -> Correction:
        """``W_K += W_S C_SK inverse(C_KK)``, and the bias takes the change in the mean."""
        centred, matrix = self.follower.is_centred, self._matrix(weight)
        staying, going, kept = staying.to(matrix.device), going.to(matrix.device), len(staying)
        covariance = self.moments.covariance(torch.cat([staying, going]), centred=centred)
        mean, lost = self.moments.mean(centred=centred)[..., None], matrix[..., going]
        lower = self._factor(covariance[:, :kept, :kept])
        change = torch.zeros_like(matrix)
        change[..., staying] = torch.cholesky_solve(covariance[:, :kept, kept:] @ lost.mT, lower).mT
        change[..., going] = -lost

        error, covariance, means = quickly(
            self._in_units_of_loss(change[..., torch.cat([staying, going])]), covariance, mean
        )
        plain = error[..., kept:]
        without = (plain @ covariance[:, kept:, kept:] * plain).sum() + (plain @ means[:, going]).square().sum()
        return Correction(change, -(change @ mean)[..., 0], float(without), float((error @ covariance * error).sum()))

    def _matrix(self, weight: Tensor) -> Tensor:
        return for_solving(self.follower.layer.matrix(weight).to(self._curvature.device))

    def _factor(self, covariance: Tensor) -> Tensor:
        return factor(self.follower.name, covariance, self.moments.damping(covariance.shape[1], _DAMPING))

    def _in_units_of_loss(self, matrix: Tensor) -> Tensor:
        curvature = for_solving(self._curvature)
        if not self.follower.has_full_curvature:
            return (curvature + _CURVATURE_DAMPING * curvature.mean()).sqrt() * matrix
        return factor(self.follower.name, curvature, _CURVATURE_DAMPING).mT @ matrix
