"""What is checked of one model and one way of pruning it: training, resuming and exporting."""

import gc
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment

from lightning_sparse.callback import SparsityCallback
from lightning_sparse.commands.check.cluster import QUIET, Cluster
from lightning_sparse.commands.check.distances import Mismatch, Weights, require_close, tolerance_for, whole_weights
from lightning_sparse.commands.check.models import BATCHES, CNN, EPOCHS, Batches, TinyModel, Transformer
from lightning_sparse.export import compact, load_compact, load_weights, save_compact
from lightning_sparse.methods.hspg import HSPG
from lightning_sparse.methods.prox_svrg import ProxSVRG

# In mid-epoch, with a snapshot in use, and with the weak groups on their way to zero.
SAVED_AT = 6
_STEPS = EPOCHS * BATCHES
_OUTPUT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Case:
    name: str
    model: type[TinyModel]
    sparsity: Mapping[str, Any]

    @property
    def takes_snapshots(self) -> bool:
        return "method" in self.sparsity and self.sparsity["method"].takes_snapshots

    def callback(self) -> SparsityCallback:
        return SparsityCallback(**self.sparsity, verbose=False)

    def on_one_process(self, ranks: int, folder: Path) -> Weights:
        """The result in fp32 on the CPU, from the joint batches of this many ranks."""
        model = self.model()
        alone: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "plugins": [LightningEnvironment()]}
        trainer = Trainer(callbacks=[self.callback()], max_epochs=EPOCHS, default_root_dir=folder, **alone, **QUIET)
        trainer.fit(model, Batches(self.model, ranks))
        return model.state_dict()


CASES = (
    Case("Transformer, target", Transformer, {"target_sparsity": 0.5, "prune_after": 4, "prune_for": 5, "rounds": 1}),
    Case("CNN, HSPG", CNN, {"method": HSPG(0.015, prox_for=3)}),
    Case("CNN, Prox-SVRG", CNN, {"method": ProxSVRG(0.015)}),
)


class _Observer(Callback):
    """Keeps the final weights. Given a folder, it saves there in mid-pruning and at the end."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.steps = 0
        self.weights: Weights = {}

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # Saved at a batch's end, it would resume at another batch in some releases of Lightning.
        if self._folder is not None and self.steps == SAVED_AT:
            trainer.save_checkpoint(self._folder / "middle.ckpt")
        self.steps += 1

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.weights = whole_weights(trainer)
        if self._folder is not None:
            trainer.save_checkpoint(self._folder / "last.ckpt")


class Trial:
    """One case on the cluster. Each public method is a row: it returns what it saw, or raises.

    Attributes:
        weights: The result of ``train``, right or wrong, if it came to an end.
    """

    def __init__(self, case: Case, cluster: Cluster, folder: Path, *, saves: bool) -> None:
        self._case, self._cluster, self._folder, self._saves = case, cluster, folder, saves
        self.weights: Weights = {}
        self._tolerance = 0.0

    def train(self) -> str:
        self.weights = self._fit(_Observer(self._folder if self._saves else None)).weights
        expected = self._case.on_one_process(self._cluster.ranks, self._folder)
        return require_close(self._case.model, self.weights, expected, self._tolerance)

    def resume(self) -> str:
        resumed = self._fit(_Observer(None), self._folder / "middle.ckpt")
        if resumed.steps != _STEPS - SAVED_AT:
            raise Mismatch(f"it took {resumed.steps} more steps, where {_STEPS - SAVED_AT} were left")
        # The two runs share their first half.
        return require_close(self._case.model, resumed.weights, self.weights, self._tolerance / 2)

    @torch.no_grad()
    def export(self) -> str:
        kind = self._case.model
        dense = load_weights(self._folder / "last.ckpt", kind()).eval()
        require_close(kind, dense.state_dict(), self.weights, self._tolerance)
        save_compact(compact(dense), self._folder / "small")
        small = load_compact(self._folder / "small", kind())
        before, after = (sum(p.numel() for p in model.parameters()) for model in (dense, small))
        zeros = sum(int(mask.sum()) for mask in kind.expected_zeros().values())
        if after > before - zeros:
            raise Mismatch(f"{after} of {before} parameters are left, though {zeros} were zero")
        inputs, _ = kind.samples(16, torch.Generator().manual_seed(3))
        if not (gap := float((small(inputs) - dense(inputs)).abs().max())) <= _OUTPUT_TOLERANCE:
            raise Mismatch(f"the smaller model's outputs are off by {gap:.0e} (limit {_OUTPUT_TOLERANCE:.0e})")
        return f"{before} -> {after} parameters, same outputs"

    def _fit(self, observer: _Observer, checkpoint: Path | None = None) -> _Observer:
        model = self._case.model()
        trainer = self._cluster.trainer(
            uses_adam=model.uses_adam,
            callbacks=[observer, self._case.callback()],
            max_epochs=EPOCHS,
            default_root_dir=self._folder,  # Under SLURM, Lightning would resume from a checkpoint that it found there.
        )
        if trainer.strategy.root_device.type == "cuda":
            gc.collect()  # The last engine's buffers are as large as a real model's.
        batches = Batches(self._case.model, self._cluster.ranks, trainer.global_rank)
        trainer.fit(model, batches, ckpt_path=checkpoint)
        sent_as = {torch.bfloat16} if self._cluster.compresses_gradients() else set()
        self._tolerance = tolerance_for(trainer, model.dtypes | sent_as, observer.weights)
        return observer
