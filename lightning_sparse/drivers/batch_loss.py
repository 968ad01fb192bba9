"""The loss of any model on a batch, with no Trainer: from a function, or from its ``training_step``."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from lightning_sparse.drivers.lightning.extra_passes import arguments_for, loss_of
from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.discovery.running import device_of, to_model
from lightning_sparse.support.lightning_packages import is_a

Loss = Callable[[nn.Module, Any, int], Tensor | None]
"""The loss of a model on the batch with this number."""


def batch_loss(model: nn.Module, loss_fn: Callable[[Any, Any], Any] | None) -> Loss:
    is_lightning_module = is_a(model, "LightningModule")
    if loss_fn is None and not (is_lightning_module and model.automatic_optimization):
        raise SparsityError(
            "prune needs a loss, and this model has no training_step that only returns one. "
            "Pass loss_fn=lambda model, batch: ..., which returns the batch's mean loss."
        )

    def loss(model: Any, batch: Any, index: int) -> Tensor | None:
        if is_lightning_module:
            batch = model.transfer_batch_to_device(model.on_before_batch_transfer(batch, 0), device_of(model), 0)
            batch = model.on_after_batch_transfer(batch, 0)
        batch = to_model(model, batch)
        output = model.training_step(*arguments_for(model, batch, index)) if loss_fn is None else loss_fn(model, batch)
        if (found := loss_of(output)) is None and (output is not None or loss_fn is not None):
            raise SparsityError(f"The loss is a {type(output).__name__}. Return a tensor with one number.")
        return found

    return loss
