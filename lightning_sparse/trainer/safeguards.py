"""Keeps users from leaving with a dense model while believing it sparse."""

import math
import warnings
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_info

from lightning_sparse.engines.replicated import replicated_placement
from lightning_sparse.errors import SparsityWarning
from lightning_sparse.reading import Reading
from lightning_sparse.sparsifier import Sparsifier
from lightning_sparse.trainer.compat import is_a


class Safeguards:
    def __init__(self, trainer: Any, sparsifier: Sparsifier) -> None:
        self._trainer, self._sparsifier = trainer, sparsifier
        self._target_was_met = sparsifier.target_is_met
        self._warned_of_non_finite = False
        self._zeros_when_best: dict[str, int] = {}

    def after_update(self) -> None:
        if self._sparsifier.target_is_met and not self._target_was_met:
            self._target_was_met = True
            self._restart_rankings()

    def _restart_rankings(self) -> None:
        """A pruned model may never beat the dense one's score, so "best" and "no improvement" start again here."""
        for callback in self._trainer.callbacks:
            worst = math.inf if getattr(callback, "mode", "min") == "min" else -math.inf
            if is_a(callback, "EarlyStopping"):
                callback.best_score, callback.wait_count = torch.tensor(worst), 0
            elif is_a(callback, "ModelCheckpoint") and callback.monitor and callback.best_k_models:
                rank_zero_info(
                    f"The sparsity target is met. Checkpoints are ranked afresh from here; {callback.best_model_path} "
                    "is from before and stays on disk."
                )
                callback.best_k_models, callback.kth_value = {}, torch.tensor(worst)
                callback.best_model_path = callback.kth_best_model_path = ""
                callback.best_model_score = None

    def keep_averages_sparse(self) -> None:
        """An average over time still holds the groups that have gone since."""
        for callback in self._trainer.callbacks:
            average = getattr(callback, "_average_model", None)
            if is_a(callback, "WeightAveraging", "StochasticWeightAveraging") and average is not None:
                model = average.module if is_a(average, "AveragedModel") else average
                device = self._sparsifier.run.engine.device
                flats = {name: shard.weight() for name, shard in replicated_placement(model).shards.items()}
                moved = {name: flat.to(device) for name, flat in flats.items()}
                self._sparsifier.run.projector.copy_zeros(moved)
                for name, flat in flats.items():
                    flat.copy_(moved[name])

    def before_checkpoint(self) -> None:
        self.keep_averages_sparse()
        for path in self._best_paths():
            if path not in self._zeros_when_best:
                self._zeros_when_best[path] = sum(layer.zero_groups for layer in self._sparsifier.read().layers)

    def check_finite(self, reading: Reading) -> None:
        if not reading.is_finite and not self._warned_of_non_finite:
            self._warned_of_non_finite = True
            self._warn("Some weights are NaN or infinite, and count as not zero. Lower the learning rate, or clip.")

    def check_result(self, reading: Reading) -> None:
        sparsifier, zeros = self._sparsifier, sum(layer.zero_groups for layer in reading.layers)
        self.check_finite(reading)
        if self._trainer.fast_dev_run:
            return
        if advice := sparsifier.shortfall(reading):
            self._warn(advice)
        for path in self._best_paths():
            if self._zeros_when_best.get(path, zeros) < 0.9 * zeros:
                self._warn(
                    f"The best checkpoint, {path}, has {self._zeros_when_best[path]} zero groups, and the final model "
                    f"has {zeros}. Export the final model or the last checkpoint, or monitor 'sparsity/objective'."
                )

    def _best_paths(self) -> list[str]:
        checkpoints = [callback for callback in self._trainer.callbacks if is_a(callback, "ModelCheckpoint")]
        return [callback.best_model_path for callback in checkpoints if callback.monitor and callback.best_model_path]

    def _warn(self, message: str) -> None:
        if self._trainer.is_global_zero:
            warnings.warn(message, SparsityWarning, stacklevel=2)
