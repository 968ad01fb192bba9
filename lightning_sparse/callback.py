"""The Lightning callback."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.utilities import rank_zero_info
from torch.optim import Optimizer
from typing_extensions import override

from lightning_sparse import checkpoints
from lightning_sparse.durations import Duration
from lightning_sparse.errors import SparsityError, SparsityWarning
from lightning_sparse.groups.family import GroupFamily
from lightning_sparse.groups.structure import Structure
from lightning_sparse.methods.base import Method
from lightning_sparse.settings import Settings
from lightning_sparse.trainer import internals
from lightning_sparse.trainer.compat import Callback
from lightning_sparse.trainer.fit import Fit
from lightning_sparse.trainer.grouping import GroupFinder
from lightning_sparse.trainer.saving import last_whole_save


class SparsityCallback(Callback):
    """Makes an unchanged module sparse as it trains, with its own optimizer and under any supported strategy.

    With neither a method nor a target, it removes 30% of the groups.

    Args:
        method: A method such as ``HSPG(lam=1e-3)``. Without one, only the target prunes.
        groups: ``"auto"`` for the channels, heads and neurons that ``compact`` can remove; ``"rows"`` for each filter
            or row with its bias; ``"elements"`` for single weights; or a list of :class:`GroupFamily`.
        target_sparsity: The share to remove. It is met, and never passed.
        target_unit: What the target is a share of: the groups, the parameters of the layers that can shrink, or the
            model's FLOPs.
        exclude: Glob patterns for parameters or modules that stay dense.
        prune_after: The target's warm-up. A duration is an int (optimizer steps), a float (share of the run) or a
            string such as ``"3 epochs"``.
        prune_for: How long the target's pruning takes. The rest of the run is recovery.
        rounds: How many times the target chooses groups.
        max_layer_sparsity: The largest share of one layer's groups that the target may remove.
        round_to: The target leaves each pruned layer a multiple of this many channels or neurons.
        snapshot_batches: How much of the loader a snapshot reads: a number of batches, or a share. By default, all.
        log_model: Whether to log the compacted model as a W&B artifact at the end.
        verbose: Whether to print the table of groups at the start.

    Attributes:
        structure: The groups in use, from the start of training on.
    """

    def __init__(
        self,
        method: Method | None = None,
        *,
        groups: Literal["auto", "rows", "elements"] | list[GroupFamily] | Structure = "auto",
        target_sparsity: float | None = None,
        target_unit: Literal["groups", "parameters", "flops"] = "groups",
        exclude: Sequence[str] = (),
        prune_after: Duration = 0.1,
        prune_for: Duration = 0.5,
        rounds: int = 10,
        max_layer_sparsity: float | None = None,
        round_to: int = 1,
        snapshot_batches: int | float | None = None,
        log_model: bool = False,
        verbose: bool = True,
    ) -> None:
        self._settings = Settings.from_options(
            method=method,
            groups=groups,
            target_sparsity=target_sparsity,
            target_unit=target_unit,
            exclude=exclude,
            prune_after=prune_after,
            prune_for=prune_for,
            rounds=rounds,
            max_layer_sparsity=max_layer_sparsity,
            round_to=round_to,
            snapshot_batches=snapshot_batches,
        )
        self._log_model, self._verbose = log_model, verbose
        self.structure: Structure | None = None
        self._fit: Fit | None = None
        self._finder: GroupFinder | None = None
        # The state to go on from, with the global step at which it holds.
        self._paused: tuple[int, dict[str, Any]] | None = None

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        internals.amend_resume_path(trainer, last_whole_save)
        if stage == "fit":
            self._begin_fit(trainer).watch_set_up()

    def _begin_fit(self, trainer: Trainer) -> GroupFinder:
        if self._fit is not None:  # The last fit was interrupted.
            self._paused = self._fit.state_if_whole()
            self._close()
        self._finder = GroupFinder(trainer, self._settings)
        return self._finder

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        found, self._finder = (self._finder or GroupFinder(trainer, self._settings)).result(), None
        self._fit = Fit(trainer, self._settings, found, self._paused_state(trainer), self._log_model)
        self._paused = None
        self.structure = self._fit.sparsifier.structure
        if self._verbose:
            from lightning_sparse.groups.discovery import describe

            rank_zero_info(describe(self.structure, self._fit.sparsifier.run.engine.shapes))

    @override
    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if self._fit is None:
            raise SparsityError("SparsityCallback was added after training began. Pass it to Trainer(callbacks=...).")
        self._fit.before_batch()
        self.structure = self._fit.sparsifier.structure

    @override
    def on_before_zero_grad(self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer) -> None:
        if self._fit is not None:
            self._fit.before_zero_grad()

    @override
    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer) -> None:
        if self._fit is not None:
            self._fit.before_optimizer_step()

    @override
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._fit is not None:
            self._fit.after_batch(outputs)

    @override
    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.publish()

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.after_validation()

    @override
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.publish()

    @override
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.finish()
            self._paused = trainer.global_step, self._fit.state_dict()
            self._close()

    @override
    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        # The fit stays, for a checkpoint that another callback or the user saves now.
        for part in (self._finder, self._fit):
            if part is not None:
                part.close()

    @override
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._finder is None:
            return
        self._finder = None
        if (state := self._paused_state(trainer)) is not None:
            self.structure = Structure.from_dict(state["structure"])
        elif trainer.is_global_zero:
            message = "The Trainer had no step left to take, so nothing was pruned. Raise max_epochs or max_steps."
            warnings.warn(message, SparsityWarning, stacklevel=2)

    @override
    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        state = self._paused_state(trainer) if self._fit is None else self._fit.state_dict()
        if state is not None:
            checkpoint[checkpoints.KEY] = state

    @override
    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if trainer.state.fn == "fit":
            if (state := checkpoint.get(checkpoints.KEY)) is not None:
                checkpoints.check_settings(state, self._settings)
            self._paused = state and (checkpoint["global_step"], state)

    def _paused_state(self, trainer: Trainer) -> dict[str, Any] | None:
        return self._paused[1] if self._paused is not None and self._paused[0] == trainer.global_step else None

    def _close(self) -> None:
        if self._fit is not None:
            self._fit.close()
            self._fit = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fit": None, "_finder": None}
