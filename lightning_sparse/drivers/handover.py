"""A SparseOptimizer made in ``configure_optimizers`` hands its work to a callback, which can reach the Trainer."""

import inspect
from collections.abc import Callable
from typing import Any

from lightning_sparse.drivers.lightning.hooks import TrainerHooks
from lightning_sparse.drivers.lightning.logging_only import LoggingCallback
from lightning_sparse.run.sparsifier import Sparsifier
from lightning_sparse.support import lightning_internals
from lightning_sparse.support.lightning_packages import is_a


def install_callback(model: Any, make: Callable[[], TrainerHooks]) -> TrainerHooks | None:
    """The callback, if ``model`` is a LightningModule whose Trainer is fitting it."""
    if (trainer := _trainer_fitting(model)) is None:
        return None
    callback = make()
    callback.stand_in(trainer)
    return callback


def install_logging(model: Any, started: Callable[[], Sparsifier | None]) -> None:
    """Log the run of an optimizer that a LightningModule is making, in a fit, for a part of itself."""
    # A submodule holds no link to its parent, so that is looked for among the callers.
    frame = inspect.currentframe()
    while frame is not None and (trainer := _trainer_fitting(frame.f_locals.get("self"))) is None:
        frame = frame.f_back
    if frame is None or all(part is not model for part in trainer.lightning_module.modules()):
        return
    if any(isinstance(other, LoggingCallback) for other in trainer.callbacks):
        return  # One set of keys cannot describe two optimizers.
    callback = LoggingCallback(started)
    trainer.callbacks = [callback, *trainer.callbacks]
    callback.on_load_checkpoint(trainer, model, lightning_internals.checkpoint_being_resumed(trainer))


def _trainer_fitting(module: object) -> Any:
    trainer = lightning_internals.trainer_of(module) if is_a(module, "Module") else None
    is_fitting = trainer is not None and trainer.state.fn == "fit" and trainer.state.status == "running"
    return trainer if is_fitting else None
