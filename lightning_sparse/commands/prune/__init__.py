"""``lightning-sparse prune``: from a config and a trained model to smaller exports, with a table of their scores."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.utilities.rank_zero import rank_zero_module

from lightning_sparse.commands.modules import loader_owner, save_export, set_up, training_batches
from lightning_sparse.commands.prune.checks import checked_metric, require_empty, require_trainable
from lightning_sparse.commands.prune.config import PruneCLI
from lightning_sparse.commands.prune.results import Result, table, write_plot, write_table
from lightning_sparse.drivers.batch_loss import batch_loss
from lightning_sparse.errors import SparsityError
from lightning_sparse.export import compare
from lightning_sparse.export.checkpoints import fill_model, read_checkpoint
from lightning_sparse.export.folder import local_folder
from lightning_sparse.passes.loaders import copy_of
from lightning_sparse.pruning import prune


def main(argv: list[str]) -> None:
    # As with ``python train.py``, a class_path may name a module in the working folder.
    sys.path.append(str(Path.cwd()))
    notices = rank_zero_module.log
    with ExitStack() as undo:
        undo.callback(notices.setLevel, notices.level)
        notices.setLevel(logging.WARNING)  # Each of several Trainers would list the machine's devices.
        Job(PruneCLI(argv)).run()


class Job:
    """Building it checks the input. Each export is saved as soon as it exists, so a later failure does not lose it."""

    def __init__(self, cli: PruneCLI) -> None:
        self._cli, self._options, self._dense = cli, cli.options, cli.model
        self._device = cli.trainer.strategy.root_device
        self._output = local_folder(self._options.output).expanduser()
        self._source = loader_owner(self._dense, cli.datamodule, "train_dataloader")
        if self._source is None:
            raise SparsityError("There is no training data to calibrate on. Add a data section to the config.")
        require_empty(self._output)
        self._load()
        if self._options.train:
            require_trainable(cli)
        self._metric = checked_metric(cli) if self._options.score else None
        self._loss_fn = getattr(type(self._dense), "calibration_loss", None)
        self._first_batch: Any = None

    def run(self) -> None:
        models = self.prune()
        results = self.measure(models)
        if self._options.train:
            for result in results[1:]:
                results.append(self.train(models.pop(result.name), result))
                write_table(results, self._output / "results.csv")
        print(f"\n{table(results, self._metric)}\n")
        if self._metric is not None:
            write_plot(results, self._metric, self._output / "results.png")
        print(f"Saved to {self._output}")

    def prune(self) -> dict[str, Any]:
        """Export a model for each target."""
        targets, start = self._options.targets, time.perf_counter()
        options = self._options.of_prune() | {"loss_fn": self._loss_fn, "verbose": self._shows_progress}
        with self._autocast():
            pruned = prune(self._dense.to(self._device), self._batches(), list(targets.values()), **options)
        print(f"Pruned in {time.perf_counter() - start:.0f} s")
        models = dict(zip(targets, pruned, strict=True))
        for name, small in models.items():
            save_export(small.cpu(), self._output / name)
        (self._output / "config.yaml").write_text(self._cli.parser.dump(self._cli.config), "utf-8")
        return models

    def measure(self, models: dict[str, Any]) -> list[Result]:
        """The dense model's result, then the others'. They are timed on the first calibration batch."""
        loss = batch_loss(self._dense, self._loss_fn)
        results: list[Result] = []
        for name, small in models.items():
            with self._autocast():
                pair = self._dense.to(self._device), small.to(self._device)
                costs = compare(*pair, lambda model: loss(model, copy_of(self._first_batch), 0))
            results = results or [Result("dense", costs.dense, 1.0, self._score(self._dense))]
            results.append(Result(name, costs.small, costs.dense.seconds / costs.small.seconds, self._score(small)))
            small.cpu()
            write_table(results, self._output / "results.csv")
        self._dense.cpu()
        return results

    def train(self, small: Any, before: Result) -> Result:
        name = f"{before.name}-trained"
        self._cli.trainer_for_fit(str(self._output / "logs" / name)).fit(small, datamodule=self._cli.datamodule)
        save_export(small, self._output / name)
        return replace(before, name=name, scores=self._score(small), is_trained=True)

    def _load(self) -> None:
        model, path = self._cli.model, self._cli.config["ckpt_path"]
        checkpoint = None if path is None else read_checkpoint(path)
        if hasattr(model, "save_export") and model.hparams.get("export_dir"):
            model.hparams["export_dir"] = None  # It holds the export of a fit, which training would replace.
        set_up(model, self._cli.datamodule, self._cli.trainer)
        if checkpoint is None:
            print(f"There is no --ckpt_path, so the weights are those that {type(model).__name__} starts with.")
        else:
            model.on_load_checkpoint(checkpoint)
            fill_model(model, checkpoint["state_dict"])
        self._cli.trainer.precision_plugin.convert_module(model)

    def _batches(self) -> Iterator[Any]:
        """``prune`` calls the module's own hooks for a batch, and knows of no datamodule."""
        data = self._cli.datamodule
        for index, batch in enumerate(islice(training_batches(self._source), self._options.batches)):
            if data is not None:
                batch = data.transfer_batch_to_device(data.on_before_batch_transfer(batch, 0), self._device, 0)
                batch = data.on_after_batch_transfer(batch, 0)
            if index == 0:
                self._first_batch = copy_of(batch)
            yield batch

    def _score(self, model: Any) -> dict[str, float]:
        return self._cli.validate_once(model) if self._options.score else {}

    def _autocast(self) -> AbstractContextManager[Any]:
        plugin = self._cli.trainer.precision_plugin
        return plugin.autocast_context_manager() if isinstance(plugin, MixedPrecision) else nullcontext()

    @property
    def _shows_progress(self) -> bool:
        return self._cli.trainer.progress_bar_callback is not None
