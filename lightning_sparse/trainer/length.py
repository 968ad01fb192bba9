"""How many optimizer steps a Trainer's run will take."""

import math
from collections.abc import Mapping
from typing import Any

from lightning_sparse.durations import RunLength
from lightning_sparse.trainer.compat import is_a


def plan_of(trainer: Any) -> list[float]:
    """All that the length depends on."""
    return [trainer.num_training_batches, trainer.accumulate_grad_batches, trainer.max_epochs, trainer.max_steps]


def run_length(trainer: Any, state: Mapping[str, Any] | None) -> RunLength:
    """The run is what ``state`` has done and what is left. After a dense checkpoint, it begins here."""
    if state is not None and state["plan"] == plan_of(trainer):
        return RunLength(**state["length"])
    batches, accumulation, max_epochs, max_steps = plan_of(trainer)
    per_epoch = None
    if not math.isinf(batches) and not any(is_a(c, "GradientAccumulationScheduler") for c in trainer.callbacks):
        # DeepSpeed carries an unfinished window into the next epoch.
        carries = trainer.strategy.handles_gradient_accumulation
        per_epoch = batches / accumulation if carries else math.ceil(batches / accumulation)

    epochs_done = _epochs_done(trainer)
    # Each optimizer's step counts towards max_steps.
    left = [(max_steps - trainer.global_step) // len(trainer.optimizers)] if max_steps != -1 else []
    if per_epoch is not None and max_epochs != -1:
        left.append(math.floor(per_epoch * (max_epochs - epochs_done) + 1e-9))
    updates_done = 0 if state is None else state["updates"]
    total = updates_done + max(int(min(left)), 0) if left else None
    return RunLength(total, per_epoch, updates_done, 0 if state is None else epochs_done)


def _epochs_done(trainer: Any) -> float:
    started, progress = trainer.fit_loop.epoch_progress.total.started, trainer.fit_loop.epoch_loop.batch_progress
    if progress.is_last_batch or progress.current.ready == 0:
        return started
    return started - 1 + min(progress.current.ready / trainer.num_training_batches, 1)
