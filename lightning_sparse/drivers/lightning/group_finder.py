"""Finds a LightningModule's groups, running it on an example where that is needed."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch

from lightning_sparse.drivers.lightning.extra_passes import extra_pass, on_device, step_arguments
from lightning_sparse.drivers.lightning.refusals import check_before_set_up
from lightning_sparse.engines import is_whole, placement_of
from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.names import named_parameters
from lightning_sparse.groups.structure import Structure
from lightning_sparse.passes.isolation import undisturbed
from lightning_sparse.passes.loaders import copy_of
from lightning_sparse.run.grouping import structure_for
from lightning_sparse.run.settings import Settings
from lightning_sparse.support import lightning_internals
from lightning_sparse.support.lightning_packages import shards_parameters
from lightning_sparse.support.patching import replaced

_FIND_BEFOREHAND = "find the groups beforehand on a whole model, with groups=find_groups(model, example_input)"


def _needs_a_run(settings: Settings) -> bool:
    groups, prices_flops = settings.groups, settings.target is not None and settings.target.unit == "flops"
    return groups == "auto" or (prices_flops and not (isinstance(groups, Structure) and groups.flops))


class GroupFinder:
    """Finds a fit's groups. A model that will be sharded is run while it is still whole."""

    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer, self._settings = trainer, settings
        self._names: set[str] = set()
        self._early: Structure | SparsityError | None = None
        self._hooks = ExitStack()

    def watch_set_up(self) -> None:
        """Look after the module's ``setup``, and again after ``configure_model``. No callback hook runs there."""
        module, strategy = self._trainer.lightning_module, self._trainer.strategy
        if not shards_parameters(strategy):
            return
        check_before_set_up(self._trainer)
        set_up_module, set_up_strategy = module.setup, strategy.setup

        def after_module(stage: str) -> None:
            set_up_module(stage=stage)
            self.look_early()

        def before_strategy(trainer: Any) -> None:
            self.close()
            check_before_set_up(trainer)
            self.look_early()
            set_up_strategy(trainer)

        self._hooks.enter_context(replaced(module, "setup", after_module))
        self._hooks.enter_context(replaced(strategy, "setup", before_strategy))

    def look_early(self) -> None:
        module = self._trainer.lightning_module
        names = set(named_parameters(module))
        is_needed = shards_parameters(self._trainer.strategy) and _needs_a_run(self._settings)
        if is_needed and names and names != self._names and is_whole(module):
            self._names = names
            try:
                self._early = _find_structure(self._trainer, self._settings, is_set_up=False)
            except SparsityError as error:
                self._early = error  # It stands only if the module builds no more layers.

    def result(self) -> Structure:
        if self._early is None or self._names != named_parameters(self._trainer.lightning_module).keys():
            return _find_structure(self._trainer, self._settings, is_set_up=True)
        if isinstance(self._early, SparsityError):
            raise self._early
        return self._early

    def close(self) -> None:
        self._hooks.close()


def _find_structure(trainer: Any, settings: Settings, *, is_set_up: bool) -> Structure:
    """``is_set_up`` is false before the strategy has moved, cast and sharded the module."""
    module = trainer.lightning_module
    can_run = is_whole(module) and not (is_set_up and trainer.strategy.handles_gradient_accumulation)
    if not _needs_a_run(settings) or not can_run:
        shapes = placement_of(trainer.model).shapes
        try:
            return structure_for(module, settings, shapes=shapes)
        except SparsityError as error:
            if not _needs_a_run(settings):
                raise
            raise SparsityError(
                f"This model was sharded as it was built, so it cannot be traced: {_FIND_BEFOREHAND}. ({error})"
            ) from error

    device = module.device if is_set_up else next(module.parameters()).device
    with undisturbed(module, device), lightning_internals.device_reported_as(module, device), ExitStack() as precision:
        try:
            example, run = _example_and_run(trainer, is_set_up)
            if is_set_up:
                precision.enter_context(trainer.precision_plugin.train_step_context())
            return structure_for(module, settings, example_input=example, run=run)
        except SparsityError:
            raise
        except Exception as error:
            raise SparsityError(
                f"The module could not be run to find its groups ({type(error).__name__}: {error}). "
                f"Set its example_input_array, or {_FIND_BEFOREHAND}."
            ) from error


def _example_and_run(trainer: Any, is_set_up: bool) -> tuple[Any, Callable[[], Any] | None]:
    module = trainer.lightning_module
    # Layers that configure_model builds have the Trainer's precision from the start.
    is_cast = is_set_up or next(module.parameters()).dtype != torch.float32

    def prepared(batch: Any) -> Any:
        return on_device(trainer, trainer.precision_plugin.convert_input(batch) if is_cast else batch, module.device)

    if module.example_input_array is not None:
        return prepared(module.example_input_array), None
    loaders = (lightning_internals.training_loaders if is_set_up else lightning_internals.users_training_loaders)(
        trainer
    )
    with extra_pass(loaders) as batches:
        batch = prepared(next(batches))
    if module.automatic_optimization:
        return None, lambda: module.training_step(*step_arguments(trainer, copy_of(batch), 0))
    # A manual training_step would step the optimizer.
    return (batch[0] if isinstance(batch, tuple | list) else batch), None
