"""Whole weights from any engine, and how close two sets of them have to be."""

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from lightning_sparse.commands.check.models import TinyModel
from lightning_sparse.groups.names import named_parameters
from lightning_sparse.support.lightning_packages import is_a

Weights = Mapping[str, Tensor]

# The distance between two results, as a share of how far training moved the weights.
_TOLERANCES = {torch.float64: 2e-4, torch.float32: 2e-4, torch.float16: 2e-2, torch.bfloat16: 1e-1}
# With no master copy, every update is rounded to 16 bits too.
_WITHOUT_MASTER = 2.5


class Mismatch(Exception):
    """A result is wrong. The message says how."""


def whole_weights(trainer: Any) -> Weights:
    """Gathered by the engine's own functions, so that nothing rests on our map of its shards."""
    gathered: AbstractContextManager[Any] = nullcontext()
    if is_a(trainer.strategy, "DeepSpeedStrategy"):
        import deepspeed

        gathered = deepspeed.zero.GatheredParameters(list(trainer.lightning_module.parameters()))
    elif is_a(trainer.model, "FullyShardedDataParallel"):
        gathered = trainer.model.summon_full_params(trainer.model, writeback=False)
    with gathered, torch.no_grad():
        return {
            name: getattr(parameter, "full_tensor", parameter.detach)().to("cpu", copy=True)
            for name, parameter in named_parameters(trainer.lightning_module).items()
        }


def float32_rounds_as(device: torch.device) -> torch.dtype:
    """Turn TF32 off, and see if that held: some containers force it on. It has as many digits as fp16."""
    torch.set_float32_matmul_precision("highest")
    torch.backends.cudnn.allow_tf32 = False
    matrix = torch.randn(256, 256, generator=torch.Generator().manual_seed(0))
    exact, product = matrix.double() @ matrix.double(), (matrix.to(device) @ matrix.to(device)).cpu()
    return torch.float32 if (product - exact).norm() < 1e-5 * exact.norm() else torch.float16


def tolerance_for(trainer: Any, computed_in: Collection[torch.dtype], weights: Weights) -> float:
    """From the dtypes that were seen, since a plugin or a DeepSpeed config can overrule ``precision``."""
    stored_in = {weight.dtype for weight in weights.values()}
    dtypes = {*computed_in, *stored_in, float32_rounds_as(trainer.strategy.root_device)}
    tolerance = max(_TOLERANCES.get(dtype, _TOLERANCES[torch.bfloat16]) for dtype in dtypes)
    has_master = is_a(trainer.strategy, "DeepSpeedStrategy") or all(dtype.itemsize > 2 for dtype in stored_in)
    return tolerance if has_master else _WITHOUT_MASTER * tolerance


def require_close(model: type[TinyModel], actual: Weights, expected: Weights, tolerance: float) -> str:
    """Require the model's weak groups to be exactly zero, and the rest to be near ``expected``."""
    start, zeros = model().state_dict(), model.expected_zeros()
    moved = torch.cat([(expected[name].double() - start[name]).flatten() for name in start])
    gaps = {name: actual[name].double() - expected[name].double() for name in start}
    for name, weight in actual.items():
        if not weight.isfinite().all():
            raise Mismatch(f"{name} is not finite")
        if left := int(weight[zeros[name]].count_nonzero()):
            raise Mismatch(f"{name} has {left} entries that should be zero and are not")
        # In 16 bits, an entry that is passing through zero can round to it.
        if lost := int(((weight == 0) & (gaps[name].abs() > tolerance * moved.abs().max())).sum()):
            raise Mismatch(f"{name} has {lost} zeros that should not be there")
    distance = float(torch.cat([gap.flatten() for gap in gaps.values()]).norm() / moved.norm())
    summary = f"off by {distance:.2g} (limit {tolerance:g})"
    if not distance <= tolerance:
        raise Mismatch(f"{summary}, most in {max(gaps, key=lambda name: float(gaps[name].norm()))}")
    return f"right zeros, {summary}"
