"""A SparseOptimizer made in ``configure_optimizers`` hands its work to a callback, which can reach the Trainer."""

import inspect
import weakref
from collections.abc import Callable
from typing import Any

from lightning_sparse.callback import SparsityCallback
from lightning_sparse.sparsifier import Sparsifier
from lightning_sparse.trainer import internals
from lightning_sparse.trainer.compat import is_a
from lightning_sparse.trainer.logging_only import LoggingCallback

_ENDED: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()
"""Each Trainer's state at the end of its last fit, for a second fit that goes on from there."""


class _OptimizersCallback(SparsityCallback):
    """Stands in for a SparseOptimizer that ``configure_optimizers`` returned, until the next fit."""

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            # The next module may not want it. If it does, its optimizer installs another.
            trainer.callbacks = [other for other in trainer.callbacks if other is not self]
            _ENDED[trainer] = self._paused if self._fit is None else self._fit.state_if_whole()


def install_callback(model: Any, options: dict[str, Any]) -> SparsityCallback | None:
    """The callback, if ``model`` is a LightningModule whose Trainer is fitting it."""
    if (trainer := _trainer_fitting(model)) is None:
        return None
    callback = _OptimizersCallback(**options)
    callback._paused = _ENDED.pop(trainer, None)
    trainer.callbacks = [callback, *trainer.callbacks]
    callback._begin_fit(trainer).look_early()
    # Most strategies have read the checkpoint before they ask for optimizers.
    if loaded := internals.checkpoint_being_resumed(trainer):
        callback.on_load_checkpoint(trainer, model, loaded)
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
    callback.on_load_checkpoint(trainer, model, internals.checkpoint_being_resumed(trainer))


def _trainer_fitting(module: object) -> Any:
    trainer = internals.trainer_of(module) if is_a(module, "Module") else None
    is_fitting = trainer is not None and trainer.state.fn == "fit" and trainer.state.status == "running"
    return trainer if is_fitting else None
