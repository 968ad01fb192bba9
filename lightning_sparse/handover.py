"""A SparseOptimizer made in ``configure_optimizers`` hands its work to a callback, which can reach the Trainer."""

import weakref
from typing import Any

from lightning_sparse.callback import SparsityCallback
from lightning_sparse.trainer import internals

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
    trainer = internals.trainer_of(model)
    if trainer is None or trainer.state.fn != "fit" or trainer.state.status != "running":
        return None
    callback = _OptimizersCallback(**options)
    callback._paused = _ENDED.pop(trainer, None)
    trainer.callbacks = [callback, *trainer.callbacks]
    callback._begin_fit(trainer).look_early()
    # Most strategies have read the checkpoint before they ask for optimizers.
    if loaded := internals.checkpoint_being_resumed(trainer):
        callback.on_load_checkpoint(trainer, model, loaded)
    return callback
