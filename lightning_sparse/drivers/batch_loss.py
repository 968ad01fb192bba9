"""The loss of any model on a batch, with no Trainer: from a function, or from its ``training_step``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from lightning_sparse.drivers.lightning.extra_passes import arguments_for, loss_of
from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.discovery.running import device_of, to_model
from lightning_sparse.support.lightning_internals import trainer_of
from lightning_sparse.support.lightning_packages import is_a

Loss = Callable[[nn.Module, Any, int], Tensor | None]
"""The loss of a model on the batch with this number."""


def batch_loss(model: nn.Module, loss_fn: Callable[[Any, Any], Any] | None) -> Loss:
    original = _uncompiled(model)
    is_lightning_module = is_a(original, "LightningModule")
    if loss_fn is None and not (is_lightning_module and model.automatic_optimization):
        raise SparsityError(
            "prune needs a loss, and this model has no training_step that only returns one. "
            "Pass loss_fn=lambda model, batch: ..., which returns the batch's mean loss."
        )

    def loss(model: Any, batch: Any, index: int) -> Tensor | None:
        with _attached(_uncompiled(model), trainer_of(original) if is_lightning_module else None):
            return loss_when_attached(model, batch, index)

    def loss_when_attached(model: Any, batch: Any, index: int) -> Tensor | None:
        if is_lightning_module:
            batch = model.transfer_batch_to_device(model.on_before_batch_transfer(batch, 0), device_of(model), 0)
            batch = model.on_after_batch_transfer(batch, 0)
        batch = to_model(model, batch)
        output = _training_step(model, batch, index) if loss_fn is None else loss_fn(model, batch)
        if (found := loss_of(output)) is None and (output is not None or loss_fn is not None):
            raise SparsityError(f"The loss is a {type(output).__name__}. Return a tensor with one number.")
        return found

    return loss


def _training_step(module: Any, batch: Any, index: int) -> Any:
    try:
        return module.training_step(*arguments_for(module, batch, index))
    except (AttributeError, IndexError, RuntimeError) as error:
        is_fitted = getattr(trainer_of(module), "optimizers", None)
        if is_fitted or (isinstance(error, RuntimeError) and "Trainer" not in str(error)):
            raise
        raise SparsityError(
            f"training_step failed outside a fit ({type(error).__name__}: {error}). If it reads the Trainer or its "
            "optimizers, give prune a loss_fn or, for the command, give the module a calibration_loss(batch)."
        ) from error


def _uncompiled(model: nn.Module) -> nn.Module:
    return getattr(model, "_orig_mod", model)


@contextmanager
def _attached(module: Any, trainer: Any) -> Iterator[None]:
    """A copy has no Trainer, and its ``training_step`` may read the one that the original has."""
    if trainer is None or trainer_of(module) is not None:
        yield
        return
    module.trainer = trainer
    try:
        yield
    finally:
        module.trainer = None
