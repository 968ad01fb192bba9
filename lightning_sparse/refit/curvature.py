"""Makes a loss's gradient tell how much a change in the model's predictions matters, whatever the labels say.

On data that a model has learnt, or under a teacher that it still equals, the loss's own gradient is near zero except
for a few hard samples. Here torch's usual losses keep their value, but their gradient becomes a draw whose covariance
is their curvature: the Fisher matrix. Any other loss keeps its own gradient.
"""

import math
from collections.abc import Callable
from inspect import signature
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from lightning_sparse.sharding.placement import working_dtype

_FREQUENCY = 37.0
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))

_OVER_CLASSES: dict[Callable[..., Tensor], int] = {F.cross_entropy: 1, F.nll_loss: 1, F.kl_div: -1}
_ENTRY_BY_ENTRY = (F.binary_cross_entropy_with_logits, F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss)


class Curvature(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.terms: Tensor | int | None = None
        """How many terms the first such loss was the mean of."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _OVER_CLASSES and func not in _ENTRY_BY_ENTRY:
            return func(*args, **kwargs)
        call = signature(func).bind(*args, **kwargs)
        call.apply_defaults()
        z, target, reduction = (call.arguments[name] for name in ("input", "target", "reduction"))
        if not z.requires_grad or target.requires_grad or z.ndim < (2 if func in _OVER_CLASSES else 1):
            return func(*args, **kwargs)
        with torch.no_grad():
            value = func(*args, **kwargs)
            draw, terms = _draw(func, z.to(working_dtype(z.dtype)), target, call.arguments.get("ignore_index", -100))
            if (weight := call.arguments.get("weight")) is not None:
                draw *= _has_weight(func, weight, target)
        if reduction in ("mean", "batchmean"):
            terms = len(z) if reduction == "batchmean" else terms
            draw /= terms
            self.terms = terms if self.terms is None else self.terms
        return _WithGradient.apply(z, value, draw)


def _draw(func: Any, z: Tensor, target: Tensor, ignored: int) -> tuple[Tensor, Tensor | int]:
    """A gradient for the sum of the terms, and their number."""
    if func in _ENTRY_BY_ENTRY:
        noise = _noise(z.abs().clamp(min=1e-30).log(), -1)
        if func is F.binary_cross_entropy_with_logits:
            noise *= ((z / _temperature(2)).sigmoid() * (-z / _temperature(2)).sigmoid()).sqrt()
        return noise, z.numel()
    dim = _OVER_CLASSES[func]
    logs = (z / _temperature(z.shape[dim])).log_softmax(dim).nan_to_num_(-80).clamp_(min=-80)
    draw, root = _noise(logs, dim), logs.div_(2).exp_()
    draw.mul_(root).addcmul_(root.square_(), draw.sum(dim, keepdim=True), value=-1)
    if target.is_floating_point():
        return draw, z.numel() if func is F.kl_div else z.numel() // z.shape[dim]
    counted = target.ne(ignored).unsqueeze(dim)
    return draw.mul_(counted), counted.sum().clamp(min=1)


def _has_weight(func: Any, weight: Tensor, target: Tensor) -> Tensor | bool:
    """A weight of zero, for an entry or for a class, is another way to mark padding."""
    if func in _ENTRY_BY_ENTRY:
        return weight != 0
    return target.is_floating_point() or (weight != 0)[target.clamp(0, len(weight) - 1).long()].unsqueeze(1)


def _temperature(classes: int) -> float:
    """A confident model's runners-up still say what it knows. Over a vocabulary, it would only raise the long tail."""
    return 4.0 if classes <= 32 else 2.0 if classes <= 4096 else 1.0


def _noise(values: Tensor, dim: int) -> Tensor:
    """Noise of unit variance that is a smooth function of the values.

    A sample then gets the same draw on any rank, in any batch and after a resume, which no generator would give it.
    """
    offsets = torch.arange(values.shape[dim], device=values.device, dtype=values.dtype) * _GOLDEN_ANGLE % math.tau
    return torch.add(offsets, values.movedim(dim, -1), alpha=_FREQUENCY).sin_().mul_(math.sqrt(2)).movedim(-1, dim)


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, z: Tensor, value: Tensor, draw: Tensor) -> Tensor:
        context.save_for_backward(draw)
        return value.clone()

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (draw,) = context.saved_tensors
        return draw * (upstream.unsqueeze(1) if 0 < upstream.ndim < draw.ndim else upstream), None, None
