"""Regularized dual averaging."""

import math
from dataclasses import dataclass

import torch

from lightning_sparse.errors import SparsityError
from lightning_sparse.methods.base import Method, Policy, Run, check_number
from lightning_sparse.methods.phase import Phase
from lightning_sparse.projection.rules import Proximal
from lightning_sparse.sharding.engine import BaseStep
from lightning_sparse.sharding.placement import PerShard, working_dtype


@dataclass(frozen=True)
class RDA(Method):
    """RDA: after ``k`` steps, ``x = -(sqrt(k) / gamma) * shrink(mean of all gradients, lam)``.

    It replaces the base optimizer's step for every parameter, so learning rates play no part. The starting weights
    enter only through the first gradient: do not use it to fine-tune.

    Args:
        lam: The weight of the penalty.
        gamma: The larger, the shorter the steps.
    """

    gamma: float = 20.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, example=20.0, positive=True)

    def check_groups(self, *, elementwise: bool, has_target: bool) -> None:
        if has_target:
            raise SparsityError(
                "RDA rebuilds the weights at each step, so it cannot follow a target. "
                "Drop target_sparsity, or use HSPG, AdaHSPG or no method."
            )

    def policy(self, run: Run) -> "RDAPolicy":
        return RDAPolicy(self, run)


class RDAPolicy(Policy[RDA]):
    phase = Phase.DUAL_AVERAGING
    persistent = ("gradient_sum",)

    def __init__(self, method: RDA, run: Run) -> None:
        super().__init__(method, run)
        self.gradient_sum = PerShard()

    def update(self, base_step: BaseStep) -> None:
        k = self.run.updates + 1
        rate = math.sqrt(k) / self.method.gamma

        def averaging_step() -> None:
            for name, shard in self.run.engine.shards.items():
                weight, gradient = shard.weight(), shard.gradient()
                if name not in self.gradient_sum:
                    self.gradient_sum[name] = torch.zeros_like(weight, dtype=working_dtype(weight.dtype))
                if gradient is not None:
                    self.gradient_sum[name].add_(gradient)
                torch.mul(self.gradient_sum[name], -rate / k, out=weight)

        self.run.step(Proximal(), self.method.lam, averaging_step, rates=lambda _: rate)
