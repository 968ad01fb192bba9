"""The proximal stochastic gradient method."""

from dataclasses import dataclass

from lightning_sparse.methods.base import Method, Policy, Run
from lightning_sparse.methods.phase import Phase
from lightning_sparse.projection.rules import Proximal
from lightning_sparse.sharding.engine import BaseStep


@dataclass(frozen=True)
class ProxSG(Method):
    """Prox-SG: after each base step, every group shrinks by ``lr * lam``, and stops at zero.

    Args:
        lam: The weight of the penalty.
    """

    def policy(self, run: Run) -> "ProxSGPolicy":
        return ProxSGPolicy(self, run)


class ProxSGPolicy(Policy[ProxSG]):
    phase = Phase.PROXIMAL

    def update(self, base_step: BaseStep) -> None:
        self.run.step(Proximal(), self.method.lam, base_step)
