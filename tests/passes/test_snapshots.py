"""Extra passes give the right gradient, and the rest of the run cannot tell that they happened."""

import random

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from pytorch_lightning.callbacks import TQDMProgressBar
from torch import nn
from torch.utils.data import DataLoader

import lightning_sparse as ls
from tests.helpers import problem
from tests.helpers.problem import Regression, assert_same_weights, weights

pytestmark = pytest.mark.filterwarnings("ignore::lightning_sparse.SparsityWarning")


def svrg(**options):
    return ls.SparsityCallback(ls.ProxSVRG(0.0), groups="rows", **options)


class Observed(Regression):
    """Everything in it would notice an extra pass. At a rate of zero, nothing else differs between two runs."""

    def __init__(self):
        super().__init__()
        self.net[1], self.net[3] = nn.BatchNorm1d(problem.HIDDEN), nn.Dropout(0.5)
        self.error = torchmetrics.MeanSquaredError()
        self.values = torchmetrics.CatMetric()
        self.outputs, self.batches_seen = [], 0

    def training_step(self, batch, batch_idx):
        x, y = batch
        prediction = self(x)
        self.error.update(prediction, y)
        self.values.update(y)
        self.log("error", self.error, on_step=False, on_epoch=True)
        self.log_dict({"count": 1.0}, on_step=False, on_epoch=True, reduce_fx="sum")
        self.outputs.append((float(prediction.detach().sum()), random.random(), np.random.rand()))
        self.batches_seen += 1
        return (prediction - y).square().mean()

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.0)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


@pytest.mark.parametrize(
    "shuffling",
    [
        lambda: {},
        lambda: {"generator": torch.Generator().manual_seed(5)},
        lambda: {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "fork"},
    ],
    ids=["global", "own generator", "persistent workers"],
)
def test_the_run_cannot_tell(shuffling):
    def observe(*callbacks):
        pl.seed_everything(0, verbose=False)
        module, trainer = Observed(), problem.trainer(*callbacks, max_epochs=2, accumulate_grad_batches=2)
        trainer.fit(module, problem.loader(shuffle=True, **shuffling()))
        return {
            "state": {name: value.tolist() for name, value in module.state_dict().items()},
            "logged": [float(trainer.callback_metrics[name]) for name in ("error", "count")],
            "own": (module.outputs, module.batches_seen, module.values.compute().tolist()),
            "steps": (trainer.global_step, trainer.lr_scheduler_configs[0].scheduler.last_epoch),
            "next": torch.rand(1).item(),
        }

    assert observe(svrg()) == observe()


class Dropping(Regression):
    def __init__(self):
        super().__init__()
        self.net[1], self.masks = nn.Dropout(0.5), []
        record = self.masks.append
        self.masks = {"all": record.__self__}  # Out of the reach of what puts a module's lists back.
        self.net[1].register_forward_hook(lambda layer, _, output: record(output == 0))

    def on_train_batch_start(self, batch, batch_idx):
        torch.rand(3)

    def training_step(self, batch, batch_idx):
        return self.loss([batch.pop("x").mul_(2), batch.pop("y")])


def as_dict(rows):
    return dict(zip("xy", torch.utils.data.default_collate(rows), strict=True))


def test_a_replay_draws_the_same_dropout_from_a_batch_that_was_consumed():
    module = Dropping()
    problem.trainer(svrg(), max_steps=1, accumulate_grad_batches=2).fit(module, problem.loader(collate_fn=as_dict))
    first, second, first_again, second_again = module.masks["all"][5:]
    assert torch.equal(first, first_again)
    assert torch.equal(second, second_again)
    assert not torch.equal(first, second)


def one_step_on(samples):
    module = Regression()
    problem.trainer(max_steps=1).fit(module, problem.Batches([problem.dataset()[:samples]]))
    return weights(module)


@pytest.mark.parametrize(
    ("options", "trainer_options", "samples"),
    [
        ({}, {}, 54),
        ({"snapshot_batches": 2}, {}, 24),
        ({"snapshot_batches": 0.5}, {}, 36),
        ({}, {"limit_train_batches": 4}, 48),
    ],
)
def test_the_first_step_follows_the_full_gradient_of_the_batches_read(options, trainer_options, samples):
    module = Regression()
    problem.trainer(svrg(**options), max_steps=1, **trainer_options).fit(module, problem.loader())
    assert_same_weights(weights(module), one_step_on(samples), 1e-6)


def test_clipping_acts_on_the_corrected_gradient():
    module, start, full = Regression(), weights(Regression()), one_step_on(54)
    problem.trainer(svrg(), max_steps=1, gradient_clip_val=0.01).fit(module, problem.loader())
    length = torch.cat([(full[name] - start[name]).flatten() for name in start]).norm()
    clipped = {name: start[name] + (full[name] - start[name]) * 0.15 * 0.01 / length for name in start}
    assert_same_weights(weights(module), clipped, 1e-6)


@pytest.mark.parametrize("shown", [True, False])
def test_a_snapshot_has_a_progress_bar_if_the_trainer_has_one(shown, capsys):
    bars = [TQDMProgressBar()] if shown else []
    problem.trainer(svrg(), *bars, max_epochs=1, enable_progress_bar=shown).fit(Regression(), problem.loader())
    output = "".join(capsys.readouterr())
    assert ("Snapshot" in output, "sparsity=" in output) == (shown, shown)


def test_data_that_can_be_read_only_once_is_refused():
    with pytest.raises(ls.SparsityError, match="read only once"):
        problem.trainer(svrg(), max_steps=3).fit(Regression(), iter(problem.loader()))


def test_a_plain_loop_says_what_a_snapshot_needs():
    module = Regression()
    optimizer = ls.SparseOptimizer(torch.optim.SGD(module.parameters()), module, ls.ProxSVRG(0.1), groups="rows")
    with pytest.raises(ls.SparsityError, match="begin_epoch"):
        optimizer.step(problem.closure(optimizer, module, problem.dataset()[:]))
    optimizer.begin_epoch(DataLoader(problem.dataset()), module.loss)
    with pytest.raises(ls.SparsityError, match=r"Call step\(closure\)"):
        optimizer.step()
