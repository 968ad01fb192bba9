"""How many optimizer steps a Trainer's run will take."""

import math
from collections.abc import Mapping
from typing import Any

from lightning_sparse.support.durations import RunLength
from lightning_sparse.support.lightning_packages import is_a


def plan_of(trainer: Any) -> list[float]:
    """All that the length depends on."""
    return [trainer.num_training_batches, trainer.accumulate_grad_batches, trainer.max_epochs, trainer.max_steps]


def run_length(trainer: Any, state: Mapping[str, Any] | None) -> RunLength:
    """The run is what ``state`` has done and what is left. After a dense checkpoint, it begins here."""
    if state is not None and state["plan"] == plan_of(trainer):
        return RunLength(**state["length"])
    left, updates_done = steps_left(trainer), 0 if state is None else state["updates"]
    total = None if left is None else updates_done + left
    return RunLength(total, _steps_per_epoch(trainer), updates_done, 0 if state is None else _epochs_done(trainer))


def steps_left(trainer: Any) -> int | None:
    # Each optimizer's step counts towards max_steps.
    left = [(trainer.max_steps - trainer.global_step) // len(trainer.optimizers)] if trainer.max_steps != -1 else []
    if (per_epoch := _steps_per_epoch(trainer)) is not None and trainer.max_epochs != -1:
        steps, carries = per_epoch * (trainer.max_epochs - _epochs_done(trainer)), _carries_windows(trainer)
        left.append(math.floor(steps + 1e-9) if carries else math.ceil(steps - 1e-9))
    return max(int(min(left)), 0) if left else None


def _steps_per_epoch(trainer: Any) -> float | None:
    batches = trainer.num_training_batches
    if math.isinf(batches) or any(is_a(callback, "GradientAccumulationScheduler") for callback in trainer.callbacks):
        return None
    steps = batches / trainer.accumulate_grad_batches
    return steps if _carries_windows(trainer) else math.ceil(steps)


def _carries_windows(trainer: Any) -> bool:
    """DeepSpeed carries an unfinished window into the next epoch, where the others cut it short."""
    return trainer.strategy.handles_gradient_accumulation


def _epochs_done(trainer: Any) -> float:
    # Lightning 2.4 counts an epoch as started again when it is resumed.
    started = min(trainer.fit_loop.epoch_progress.total.started, trainer.current_epoch + 1)
    progress = trainer.fit_loop.epoch_loop.batch_progress
    if progress.is_last_batch or progress.current.ready == 0:
        return started
    return started - 1 + min(progress.current.ready / trainer.num_training_batches, 1)
