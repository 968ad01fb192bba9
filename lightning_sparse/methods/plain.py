"""No penalty: the base optimizer's step, for a run that has only a target."""

from lightning_sparse.methods.base import Policy
from lightning_sparse.methods.phase import Phase
from lightning_sparse.projection.rules import Unchanged
from lightning_sparse.sharding.engine import BaseStep


class PlainPolicy(Policy[None]):
    phase = Phase.BASE

    def update(self, base_step: BaseStep) -> None:
        self.run.step(Unchanged(), 0.0, base_step, rates=lambda _: 0.0)
