"""Run a shipped convex config, and score the result in float64 from the weights alone."""

import logging
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning.callbacks import LambdaCallback
from records import Result

import lightning_sparse as ls
from lightning_sparse.commands.fit import SparseCLI
from lightning_sparse.recipes.batching import Batch
from lightning_sparse.recipes.linear import LogisticRegression

CONFIGS = Path(__file__).parents[1] / "configs" / "convex"


def be_quiet() -> None:
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", ls.SparsityWarning)


def method(name: str, **settings: object) -> list[str]:
    """The options that replace a config's method. It keeps its ``lam``."""
    return [f"--sparsity.method={name}", *(f"--sparsity.method.{key}={value}" for key, value in settings.items())]


@dataclass
class Experiment:
    config: str
    options: list[str]

    def __post_init__(self) -> None:
        quiet = ["--trainer.barebones=true", "--trainer.limit_val_batches=0", "--sparsity.verbose=false"]
        cli = SparseCLI([f"--config={CONFIGS / self.config}", *quiet, *self.options], run=False)
        self.model, self.data, self.trainer = cli.model, cli.datamodule, cli.trainer
        self.sparsity = cli.sparsity_options()
        self.model.adapt(self.data.tables)
        self.lam, groups = self.sparsity["method"].lam, self.sparsity["groups"]
        self.group_count = self.model.linear.in_features if groups == "elements" else groups[0].count
        self.history: list[tuple[np.ndarray, float]] = []
        """The weights and the bias after each epoch."""

    def _record(self, *_: object) -> None:
        layer = self.model.linear
        self.history.append(
            (layer.weight.detach().double().numpy()[0], 0.0 if layer.bias is None else layer.bias.item())
        )

    def fit(self) -> Result:
        """Train with the Trainer, as ``lightning-sparse fit`` does."""
        self.trainer.callbacks.append(LambdaCallback(on_train_epoch_end=self._record))
        self.trainer.fit(self.model, self.data)
        return self.score(*self.history[-1])

    def loop(self) -> Result:
        """Train in a plain loop on a dense copy of the data, which is several times as fast on so small a model."""
        model, loader, epochs = self.model, self.data.train_dataloader(), self.trainer.max_epochs
        table = self.data.tables[0]
        rows = torch.from_numpy(table.rows if isinstance(table.rows, np.ndarray) else table.rows.toarray())
        targets = torch.from_numpy(table.targets).float()
        (sgd,), (scheduler,) = model.configure_optimizers()
        lengths = {"steps_per_epoch": len(loader), "total_steps": epochs * len(loader)}
        optimizer = ls.SparseOptimizer(sgd, model, self.sparsity["method"], groups=self.sparsity["groups"], **lengths)

        def closure(batch: Batch) -> torch.Tensor:
            optimizer.zero_grad()
            loss = model.training_step(batch)
            loss.backward()
            return loss

        fixed = [(inputs.to_dense(), labels) for inputs, labels in loader] if self.data.fixed_batches else None
        for _ in range(epochs):
            if fixed is None:
                optimizer.begin_epoch([(rows, targets)], model.training_step)
                parts = torch.randperm(len(rows)).split(loader.batch_size)
                batches = ((rows.index_select(0, chosen), targets[chosen]) for chosen in parts)
            else:
                batches = [fixed[index] for index in torch.randperm(len(fixed))]
                optimizer.begin_epoch(batches, model.training_step)
            for batch in batches:
                optimizer.step(partial(closure, batch))
            scheduler.step()
            self._record()
        return self.score(*self.history[-1])

    def score(self, weight: np.ndarray, bias: float) -> Result:
        train, test = self.data.tables[0], self.data.tables[-1]
        scores = train.rows @ weight + bias
        if isinstance(self.model, LogisticRegression):
            loss = np.logaddexp(0, -train.targets * scores).mean()
        else:
            loss = np.square(scores - train.targets).mean() / 2
        norms = np.array([np.linalg.norm(part) for part in np.array_split(weight, self.group_count)])
        return {
            "objective": loss + self.lam * norms.sum(),
            "zero_share": (norms == 0).mean(),
            "norms": norms.tolist(),
            "zero_groups": np.flatnonzero(norms == 0).tolist(),
            "accuracy": ((test.rows @ weight + bias > 0) == (test.targets > 0)).mean(),
        }
