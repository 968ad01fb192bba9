"""Sums over a layer's rows, which add across batches and ranks, and the regressions that they answer."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_sparse.errors import SparsityError, SparsityWarning
from lightning_sparse.refit.affine import Affine
from lightning_sparse.sharding.placement import working_dtype

_STRIP = 384
_LEAST_DAMPING = 1e-3
_LEAST_RIDGE, _MOST_RIDGE, _RIDGE_UPDATES = 1e-4, 1e3, 2


class Moments:
    """Sums of a layer's inputs ``x`` and of ``x x'``, and of ``x e'`` for some vectors ``e`` at its outputs."""

    def __init__(self, name: str, layer: Affine, device: torch.device, dtype: torch.dtype, *, errors: bool) -> None:
        self.name, self._layer = name, layer
        parts, width, height = layer.parts, layer.width, layer.height if errors else 0
        like = torch.zeros((), dtype=working_dtype(dtype), device=device)
        self._rows = torch.zeros((), dtype=torch.int64, device=device)
        self._x, self._xx = like.new_zeros(parts, width), like.new_zeros(parts, width, width)
        self._ee = like.new_zeros(parts)
        self._e, self._xe = like.new_zeros(parts, height), like.new_zeros(parts, width, height)

    def sums(self) -> Iterator[Tensor]:
        return iter((self._rows, self._x, self._xx))

    @property
    def rows(self) -> int:
        return int(self._rows)

    def add(self, x: Tensor, e: Tensor | None = None) -> None:
        """Both have the shape parts, rows, width."""
        # Under autocast the products would be rounded, and the covariance would no longer be definite.
        with full_precision(self._x.device):
            x = x.to(self._x)
            self._rows += x.shape[1]
            self._x += x.sum(1)
            for start in range(0, x.shape[2], _STRIP):  # The lower triangle is enough, and half of the work.
                stop = start + _STRIP
                self._xx[:, start:stop, :stop].baddbmm_(x[..., start:stop].mT, x[..., :stop])
            if e is not None:
                e = e.to(self._x)
                self._e += e.sum(1)
                self._ee += e.square().sum((1, 2))
                self._xe.baddbmm_(x.mT, e)

    def require_finite(self) -> None:
        require_finite(self.name, self._xx, self._xe)

    def mean(self, *, centred: bool) -> Tensor:
        """Zero unless ``centred``: a layer with no bias must predict a mean from its inputs too."""
        return for_solving(self._x) / max(self.rows, 1) * centred

    def covariance(self, columns: Tensor, *, centred: bool) -> Tensor:
        mean, lower = self.mean(centred=centred), for_solving(self._xx).tril()
        columns = columns.to(mean.device)
        covariance = lower.add_(lower.tril(-1).mT).div_(max(self.rows, 1))
        return submatrix(covariance.baddbmm_(mean[:, :, None], mean[:, None], alpha=-1), columns, columns)

    def damping(self, columns: int, weight: float) -> float:
        """A share of the mean variance. The fewer rows there are for each unknown, the less they are trusted."""
        return max(weight * columns / max(self.rows, 1), _LEAST_DAMPING)

    def regression(self, *, centred: bool) -> tuple[Tensor, Tensor]:
        """The change of the matrix and of the bias that best predicts ``e``.

        The ridge is the one that makes the data most likely (MacKay's update): strong where ``e`` is mostly noise.
        """
        width = self._layer.width
        mean, error = self.mean(centred=centred), for_solving(self._e) / self.rows
        covariance = self.covariance(torch.arange(width, device=mean.device), centred=centred)
        cross = for_solving(self._xe) / self.rows - mean[:, :, None] * error[:, None]
        variance = float(for_solving(self._ee).sum() / self.rows - centred * error.square().sum())
        scale, ridge = float(covariance.diagonal(dim1=1, dim2=2).mean()), self.damping(width, 1.0)
        for _ in range(_RIDGE_UPDATES):
            rough, lower = quickly(cross, factor(self.name, covariance, ridge))
            inverse = torch.cholesky_inverse(lower)
            change = inverse @ rough
            size = scale * float(change.square().sum())
            unknowns = width - ridge * scale * float(inverse.diagonal(dim1=1, dim2=2).sum(1).mean())
            noise = max(variance - float((change * rough).sum()) - ridge * size, 0) / max(self.rows - unknowns, 1)
            ridge = min(max(unknowns * noise / max(size, 1e-30), _LEAST_RIDGE), _MOST_RIDGE)
        change = torch.cholesky_solve(cross, factor(self.name, covariance, ridge)).mT
        return change, error - (change @ mean[:, :, None])[..., 0]


def factor(name: str, matrix: Tensor, damping: float) -> Tensor:
    """The Cholesky factor of a damped matrix. If there is none, the damping is raised, with a warning."""
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    plain, asked = diagonal.clone(), damping
    scale = plain.abs().mean(1, keepdim=True).clamp(min=1e-30)
    while True:
        diagonal.copy_(plain + damping * scale)
        lower, failed = torch.linalg.cholesky_ex(matrix)
        diagonal.copy_(plain)
        if not failed.any():
            break
        require_finite(name, matrix)
        damping *= 10
    if damping != asked:
        warnings.warn(
            f"The statistics of {name!r} could be factored only with a damping of {damping:.2g}, so its refit is "
            "weaker than it could be. Calibrate in a higher precision, or on more varied data.",
            SparsityWarning,
            stacklevel=2,
        )
    return lower


def require_finite(name: str, *tensors: Tensor) -> None:
    if not all(tensor.isfinite().all() for tensor in tensors):
        raise SparsityError(
            f"The inputs or gradients of {name!r} are not finite on the calibration data. Check the data and the "
            "loss, or calibrate in bf16 or fp32 rather than fp16."
        )


def submatrix(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return matrix.index_select(1, rows).index_select(2, columns)


def for_solving(tensor: Tensor) -> Tensor:
    """In float64, which Apple's GPUs do not have."""
    return tensor.to("cpu").double() if tensor.device.type == "mps" else tensor.double()


def quickly(*tensors: Tensor) -> list[Tensor]:
    """In float32 if they are wide and on a CPU, for work after a factorization. A GPU might use TF32 for it."""
    is_slow = tensors[0].is_cpu and max(max(tensor.shape) for tensor in tensors) > _STRIP
    return [tensor.float() if is_slow else tensor for tensor in tensors]


def full_precision(device: torch.device) -> torch.autocast:
    return torch.autocast(device.type if torch.amp.is_autocast_available(device.type) else "cpu", enabled=False)
