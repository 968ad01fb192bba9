"""SAGA, an incremental gradient method, with a table of one gradient for each batch."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from lightning_sparse.errors import SparsityError, SparsityWarning
from lightning_sparse.methods.base import GradientAt, Method, Policy, Run
from lightning_sparse.methods.phase import Phase
from lightning_sparse.passes.isolation import RandomState, undisturbed
from lightning_sparse.passes.objective import required
from lightning_sparse.passes.repeats import Epochs, key_of
from lightning_sparse.projection.rules import Proximal
from lightning_sparse.sharding.engine import BaseStep, accumulate
from lightning_sparse.sharding.placement import PerShard, working_dtype

_INSTEAD = "Or use ProxSVRG, which needs no table."
_LEAST_COSINE = 0.9
"""Two gradients of one batch agree at least this well, whatever their precision and scale."""


@dataclass(frozen=True)
class SAGA(Method):
    """SAGA: a proximal step on ``grad_batch(x) - that batch's last gradient + the mean of all the last gradients``.

    Every epoch must have the same batches, best in a new order. The first takes plain proximal steps, and fills the
    table. That holds a copy of the gradient for each batch, within ``memory_budget``.

    Args:
        lam: The weight of the penalty.
    """

    takes_snapshots = True

    def policy(self, run: Run) -> "SAGAPolicy":
        return SAGAPolicy(self, run)


class SAGAPolicy(Policy[SAGA]):
    phase = Phase.SAGA
    persistent = ("table", "total", "counts", "layout", "order", "position")

    def __init__(self, method: SAGA, run: Run) -> None:
        super().__init__(method, run)
        self.table: dict[str, PerShard] = {}
        self.total = PerShard()
        self.counts: dict[str, int] = {}
        """The updates that come more than once in an epoch. Each has one entry, which counts that many times."""
        self.layout: list[object] = []
        """What the table was made for."""
        self.order: list[str] = []
        """The keys of this epoch's updates, where the driver does not see the batches."""
        self.position = 0
        self._is_from_checkpoint = False
        self._first: _FirstBatch | None = None
        self._has_warned = False

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self._is_from_checkpoint = True

    @property
    def reduces_variance(self) -> bool:
        return True

    def begin_epoch(self, last_loss: Callable[[], float | None]) -> None:
        self.prepare()
        # A running sum keeps the rounding of every large gradient that has passed through it.
        self.total = PerShard()
        for key in self.table:
            self._add(key)
        if (epochs := self._epochs()).shows_batches:
            return
        if self._first is not None:
            self._has_warned = self._first.warn_if_it_differed()
        order = epochs.keys(self.run.model, self.run.engine)
        # In an order that never changes, a step may as well take several batches.
        takes_several = order == self.order and self.position != len(order)
        is_checked = self.table and not takes_several and not self._has_warned
        self._first = _FirstBatch(self.run, epochs) if is_checked else None
        self.order, self.position = order, 0

    def prepare(self) -> None:
        """Start a new table if layers have been unfrozen, or if the run has resumed with other batches."""
        run = self.run
        if self._first is not None and self.position == 0:
            self._first.random_state = RandomState(run.engine.device)
        layout = [list(run.engine.shards), run.engine.ranks, run.length.per_epoch]
        if layout != self.layout and (run.epochs is not None or not self.layout):
            epochs = self._epochs()
            self._check_size()
            if (counts := epochs.repeated(run.model, run.engine)) is None:
                raise _batches_differ()
            self.counts = {key: count for key, count in counts.items() if count > 1}
            self.table, self.total, self.layout = {}, PerShard(), layout
            self._is_from_checkpoint = False

    def correct(self, gradients: PerShard, gradient_at: GradientAt, batches: Sequence[object]) -> None:
        if self._first is not None and self.position == 0:
            self._first.compare(gradients)
        key = key_of(batches, self.run.engine) if batches else self.order[self.position % len(self.order)]
        self.position += 1
        last, count, filled = self.table.get(key), self.counts.get(key, 1), self._filled()
        if last is None and filled >= self._updates_per_epoch():
            if not self._is_from_checkpoint:
                raise _batches_differ()
            self.layout = []  # The data was cut anew: take a plain step, and then start a table for these batches.
            return
        self.table[key] = PerShard({name: gradient.clone() for name, gradient in gradients.items()})
        if last is not None:
            for name, total in self.total.items():
                accumulate(gradients, name, total / filled)
            for name, gradient in last.items():
                gradients[name].sub_(gradient)
                self.total[name].sub_(gradient, alpha=count)
        self._add(key)

    def _filled(self) -> int:
        """How many of an epoch's updates the table stands for."""
        return len(self.table) + sum(count - 1 for key, count in self.counts.items() if key in self.table)

    def _add(self, key: str) -> None:
        count = self.counts.get(key, 1)
        for name, gradient in self.table[key].items():
            accumulate(self.total, name, gradient if count == 1 else gradient * count)

    def update(self, base_step: BaseStep) -> None:
        self.run.step(Proximal(), self.method.lam, base_step)

    def _epochs(self) -> Epochs:
        if self.run.epochs is None:
            raise SparsityError(
                "SAGA needs to know the batches of each epoch. Use Lightning's Trainer, or a plain loop that calls "
                f"optimizer.begin_epoch(batches, loss_fn) at the start of each epoch. {_INSTEAD}"
            )
        return self.run.epochs

    def _updates_per_epoch(self) -> int:
        return len(self.order) or math.ceil(self.run.length.per_epoch or 0)

    def _check_size(self) -> None:
        run, updates = self.run, self.run.length.per_epoch
        if updates is None:
            raise SparsityError(
                "SAGA keeps a gradient for each update of an epoch, and their number is unknown. Use a loader with a "
                f"length, and a fixed accumulate_grad_batches. {_INSTEAD}"
            )
        if updates % 1:
            raise SparsityError(
                "SAGA needs the same updates in every epoch, and here one runs on from an epoch into the next. Choose "
                f"an accumulate_grad_batches that divides the number of batches. {_INSTEAD}"
            )
        own = sum(shard.numel * working_dtype(shard.weight().dtype).itemsize for shard in run.engine.shards.values())
        if (needed := (updates + 1) * max(run.engine.from_all(own))) > run.memory_budget:
            raise SparsityError(
                f"SAGA's table, a gradient for each of an epoch's {updates:.0f} updates, would take {needed:.3g} bytes "
                f"on a device, and memory_budget is {run.memory_budget:.3g}. Raise that, or use larger batches. "
                f"{_INSTEAD}"
            )


class _FirstBatch:
    """A plain loop's batches cannot be seen, but an epoch's first gradient shows whether they come as foreseen."""

    def __init__(self, run: Run, epochs: Epochs) -> None:
        self._run, self._batch = run, epochs.first(run.model, run.engine)
        self.random_state = RandomState(run.engine.device)
        """That of the step, for the same dropout."""
        self._sums: torch.Tensor | None = None

    def compare(self, gradients: PerShard) -> None:
        """The result stays on the device until the epoch is over, so that no step waits for it."""
        engine, data = self._run.engine, required(self._run.data, "SAGA")
        with undisturbed(self._run.model, engine.device):
            self.random_state.restore()
            expected = engine.gradient([lambda: data.loss(self._batch, 0)])
        sums = torch.zeros(3, device=engine.device)
        for name, found in gradients.items():
            if (own := expected.get(name)) is not None:
                sums += torch.stack([(found * own).sum(), found.square().sum(), own.square().sum()]).to(sums)
        self._sums, self._batch = sums, None

    def warn_if_it_differed(self) -> bool:
        """Collective."""
        if self._sums is None:
            return False
        engine = self._run.engine
        product, square, other_square = engine.agree(engine.sum_over_shards(self._sums).tolist())
        differs = product < _LEAST_COSINE * math.sqrt(square * other_square)
        if differs and engine.rank == 0:
            warnings.warn(
                "SAGA takes the batches to come one a step, in the order that iterating over begin_epoch's gives, and "
                "the last epoch's first gradient was not that of loss_fn on the first of them. In another order it is "
                "as noisy as ProxSG, and misses zeros. Shuffle, call set_epoch and draw other random numbers before "
                f"begin_epoch, and compute the same loss in the closure. {_INSTEAD}",
                SparsityWarning,
                stacklevel=2,
            )
        return differs


def _batches_differ() -> SparsityError:
    return SparsityError(
        "SAGA keeps a gradient for each batch, and these batches do not repeat from one epoch to the next. Cut the "
        "data into batches once, with no random augmentation, and shuffle only their order: DataLoader(batches, "
        "batch_size=None, shuffle=True). With several ranks, accumulated batches or limit_train_batches, the same ones "
        "must meet in each update: do not shuffle, and give each rank its own share with "
        f"use_distributed_sampler=False. {_INSTEAD}"
    )
