"""The proximal stochastic variance-reduced gradient method."""

from dataclasses import dataclass
from typing import ClassVar

from lightning_sparse.methods.base import M, Method, Policy, Run
from lightning_sparse.methods.phase import Phase
from lightning_sparse.projection.rules import Proximal
from lightning_sparse.sharding.engine import BaseStep
from lightning_sparse.sharding.placement import PerShard


@dataclass(frozen=True)
class ProxSVRG(Method):
    """Prox-SVRG: a proximal step on ``grad_batch(x) - grad_batch(s) + grad_full(s)``, with a snapshot ``s`` each epoch.

    Args:
        lam: The weight of the penalty.
    """

    takes_snapshots = True

    def policy(self, run: Run) -> "SVRGPolicy[ProxSVRG]":
        return SVRGPolicy(self, run)


class SVRGPolicy(Policy[M]):
    phase = Phase.SVRG
    persistent: ClassVar[tuple[str, ...]] = ("point", "full_gradient")
    point: PerShard | None = None
    full_gradient: PerShard | None = None

    def end_epoch(self) -> None:
        self.point = self.full_gradient = None

    def prepare(self) -> None:
        is_current = self.point is not None and self.point.keys() == self.run.engine.shards.keys()
        if self.phase == Phase.SVRG and not is_current:
            self.end_epoch()
            self.keep_snapshot(self.run.full_gradient()[1])

    def keep_snapshot(self, full_gradient: PerShard) -> None:
        self.point = PerShard({name: shard.weight().clone() for name, shard in self.run.engine.shards.items()})
        self.full_gradient = full_gradient

    def snapshot(self) -> tuple[PerShard, PerShard] | None:
        return None if self.point is None or self.full_gradient is None else (self.point, self.full_gradient)

    def update(self, base_step: BaseStep) -> None:
        assert self.method is not None
        self.run.step(Proximal(), self.method.lam, base_step)
