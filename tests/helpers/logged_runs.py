"""Small real fits for the tests of reporting and tuning, and a reader of what W&B kept of them."""

from collections import OrderedDict
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_sparse.reporting.wandb_file import read_records, values_of

STEPS_PER_EPOCH = 8


class Classifier(pl.LightningModule):
    def __init__(self, first_layer="first"):
        super().__init__()
        torch.manual_seed(0)
        layers = [(first_layer, nn.Linear(6, 13)), ("act1", nn.ReLU()), ("second", nn.Linear(13, 7))]
        self.net = nn.Sequential(OrderedDict([*layers, ("act2", nn.ReLU()), ("out", nn.Linear(7, 2))]))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        logits = self(batch[0])
        self.log("val/loss", nn.functional.cross_entropy(logits, batch[1]), sync_dist=True)
        self.log("val/accuracy", (logits.argmax(1) == batch[1]).float().mean(), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.3)


def samples():
    x = torch.randn(16 * STEPS_PER_EPOCH, 6, generator=torch.Generator().manual_seed(1))
    return x, (x[:, 0] + x[:, 1] > 0).long()


def fit(module, callback, logger, *, data=None, callbacks=(), ckpt_path=None, trainer_class=pl.Trainer, **options):
    defaults = {"max_epochs": 4, "log_every_n_steps": 3, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = trainer_class(
        accelerator="cpu",
        logger=logger,
        callbacks=[*([callback] if callback else []), *callbacks],
        enable_model_summary=False,
        **defaults | options,
    )
    loader = DataLoader(TensorDataset(*(data or samples())), batch_size=16)
    trainer.fit(module, loader, loader, ckpt_path=ckpt_path)
    return trainer


@contextmanager
def offline_wandb(folder):
    """Keep W&B off the network and inside ``folder``. Its files are whole when the block ends."""
    import wandb

    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"MODE": "offline", "SILENT": "true", "CONSOLE": "off", "ERROR_REPORTING": "false"}.items():
            patch.setenv(f"WANDB_{name}", value)
        for name in ("DIR", "DATA_DIR", "CACHE_DIR", "CONFIG_DIR"):
            patch.setenv(f"WANDB_{name}", str(folder))
        try:
            yield
        finally:
            wandb.finish()
            wandb.teardown()


def wandb_files(folder):
    return sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))


def read_wandb(file):
    run = SimpleNamespace(rows=[], config={}, summary={}, hidden=set(), artifacts=[], files=file.parent / "files")
    for record in read_records(file):
        if record.HasField("history"):
            run.rows.append(values_of(record.history.item))
        run.config |= values_of(record.config.update)
        run.summary |= values_of(record.summary.update)
        if record.metric.options.hidden:
            run.hidden.add(record.metric.name)
        if record.HasField("artifact"):
            run.artifacts.append(record.artifact)
    return run


def curve(rows, key):
    return {row["trainer/global_step"]: row[key] for row in rows if key in row}


def count_zero_rows(state, layers):
    """For each linear layer: how many rows are zero along with their bias, and how many there are."""
    whole = {name: torch.cat([state[f"{name}.weight"], state[f"{name}.bias"][:, None]], 1) for name in layers}
    return {name: (int((rows == 0).all(1).sum()), len(rows)) for name, rows in whole.items()}
