"""The structured sparsity inducing proximal step for Adam."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_sparse.errors import SparsityError
from lightning_sparse.methods.base import Method, Policy, Run
from lightning_sparse.methods.phase import Phase
from lightning_sparse.sharding.engine import BaseStep
from lightning_sparse.sharding.placement import Shard, working_dtype


@dataclass(frozen=True)
class ProxSSI(Method):
    """ProxSSI: after each step of Adam or AdamW, a proximal step in Adam's own metric.

    Adam divides each entry's step by ``D = sqrt(v) + eps``, and here the pull of the penalty is divided alike. So the
    run minimizes the penalized loss itself, and ``lam`` has the scale of the gradients.

    Args:
        lam: The weight of the penalty. Each group's norm counts by the square root of its number of entries.
    """

    weighs_by_size = True

    def policy(self, run: Run) -> "ProxSSIPolicy":
        return ProxSSIPolicy(self, run)


class ProxSSIPolicy(Policy[ProxSSI]):
    phase = Phase.PROXIMAL

    def __init__(self, method: ProxSSI, run: Run) -> None:
        super().__init__(method, run)
        for shard in run.projector.shards:
            self._options(shard)

    def update(self, base_step: BaseStep) -> None:
        run = self.run
        run.projector.weighted_step(self._divisor, self.method.lam, run.engine.rate, base_step, run.updates)

    def _options(self, shard: Shard) -> dict[str, Any]:
        options = self.run.engine.optimizer.param_groups[shard.param_group]
        if len(options.get("betas", ())) != 2 or not isinstance(options.get("eps"), int | float):
            raise self._not_adam(shard)
        return options

    def _divisor(self, shard: Shard) -> Tensor:
        """What Adam has just divided this shard's step by.

        For an entry with no gradient yet that is ``eps``, and one step would wipe out a layer before one that starts at
        zero. ``lam``, the size of the penalty's own gradient, moves it by about ``lr`` a step, as Adam would.
        """
        options, state, weight = self._options(shard), self.run.engine.optimizer_state(shard.name), shard.weight()
        dtype = working_dtype(weight.dtype)
        eps = max(options["eps"], torch.finfo(dtype).tiny)
        idle = max(eps, self.method.lam)
        if shard.numel == 0 or (not state and shard.gradient() is None):  # Other engines show no gradient as zeros.
            return torch.full_like(weight, idle, dtype=dtype)
        moment = state.get("max_exp_avg_sq", state.get("exp_avg_sq"))
        if not isinstance(moment, Tensor) or moment.shape != weight.shape or not moment.is_floating_point():
            raise self._not_adam(shard)
        steps = state.get("step", options.get("step"))
        if steps is None:
            raise self._not_adam(shard)
        steps = steps.to(dtype) if isinstance(steps, Tensor) else steps
        unbiased = 1 - options["betas"][1] ** steps if options.get("bias_correction", True) else 1
        return (moment.to(dtype) / unbiased).sqrt_().add_(eps).masked_fill_(moment == 0, idle)

    def _not_adam(self, shard: Shard) -> SparsityError:
        return SparsityError(
            f"ProxSSI reads Adam's second moments, and the optimizer of {shard.name!r} shows none. Use a bare Adam or "
            "AdamW with full-precision state, or ProxSG, which works with any optimizer."
        )
