"""A SparseOptimizer that drives itself: over a part of a LightningModule, and as a stand-in for its base optimizer."""

import csv

import pytest
import torch
from pytorch_lightning.loggers import CSVLogger

import lightning_sparse as ls
from tests.helpers import problem

OPTIONS = {"target_sparsity": 0.5, "groups": "rows", "prune_after": 2, "prune_for": 10, "rounds": 3}


class Wrapping(problem.Regression):
    def __init__(self, whole):
        super().__init__()
        self.whole = whole

    def validation_step(self, batch):
        self.log("val_loss", self.loss(batch))

    def configure_optimizers(self):
        base = torch.optim.SGD(self.parameters(), 0.1)
        model, last = (self, "net.4") if self.whole else (self.net, "4")
        self.sparse = ls.SparseOptimizer(base, model, exclude=[last], **OPTIONS)
        return self.sparse


def logged_rows(module, folder, ckpt_path=None, **options):
    trainer = problem.trainer(logger=CSVLogger(folder), log_every_n_steps=2, **options)
    trainer.fit(module, problem.loader(), problem.loader(), ckpt_path=ckpt_path)
    with open(f"{trainer.logger.log_dir}/metrics.csv") as file:  # noqa: PTH123
        rows = [{key.replace("net.", ""): value for key, value in row.items() if value} for row in csv.DictReader(file)]
    return trainer, [{key: float(value) for key, value in row.items()} for row in rows]


def test_over_a_submodule_it_logs_what_it_does_over_the_whole(tmp_path):
    _, expected = logged_rows(Wrapping(whole=True), tmp_path)
    trainer, rows = logged_rows(part := Wrapping(whole=False), tmp_path)
    assert len(rows) == len(expected) > 10
    assert all(row == pytest.approx(other) for row, other in zip(rows, expected, strict=True))
    assert (
        trainer.callback_metrics["sparsity/group_sparsity"] == part.sparse.metrics()["sparsity/group_sparsity"] == 0.5
    )


def test_it_logs_when_configure_optimizers_is_no_method(tmp_path):
    module = problem.Regression()
    network = module.net
    module.configure_optimizers = lambda: ls.SparseOptimizer(
        torch.optim.SGD(network.parameters(), 0.1), network, exclude=["4"], **OPTIONS
    )
    assert logged_rows(module, tmp_path, limit_val_batches=0)[1][-1]["sparsity/group_sparsity"] == 0.5


def test_over_a_submodule_it_resumes_and_leaves_the_next_fit_alone(tmp_path):
    first, _ = logged_rows(Wrapping(whole=False), tmp_path, max_epochs=1)
    first.save_checkpoint(tmp_path / "one.ckpt")
    trainer, rows = logged_rows(Wrapping(whole=False), tmp_path, ckpt_path=tmp_path / "one.ckpt")
    assert rows[0]["step"] == 5
    assert trainer.callback_metrics["sparsity/group_sparsity"] == 0.5
    trainer.fit_loop.max_epochs += 1
    trainer.fit(problem.Regression(), problem.loader())
    assert trainer.callbacks == []


def test_beside_a_callback_it_leaves_the_logged_keys_to_that(tmp_path):
    class TwoRuns(problem.Regression):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False

        def training_step(self, batch, batch_idx):
            self.manual_backward(self.loss(batch))
            for optimizer in self.optimizers():
                optimizer.step()
                optimizer.zero_grad()

        def configure_optimizers(self):
            first, second = (torch.optim.SGD(self.net[index].parameters(), 0.1) for index in (0, 2))
            return first, ls.SparseOptimizer(second, self.net[2], ls.ProxSG(100.0), groups="rows")

    callback = ls.SparsityCallback(**{**OPTIONS, "target_sparsity": 3 / 7}, exclude=["net.2", "net.4"])
    trainer, rows = logged_rows(TwoRuns(), tmp_path, limit_val_batches=0, callbacks=[callback])
    assert not trainer.lightning_module.net[2].weight.any()
    assert max(row.get("sparsity/group_sparsity", 0) for row in rows) == pytest.approx(3 / 7)


def test_an_attribute_error_inside_a_property_is_not_blamed_on_the_base_optimizer():
    class Typo(torch.nn.Sequential):
        def named_parameters(self, *args, **kwargs):
            return self.misspelt if broken else super().named_parameters(*args, **kwargs)

    broken, model = False, Typo(torch.nn.Linear(2, 2))
    optimizer = ls.SparseOptimizer(torch.optim.SGD(model.parameters()), model, ls.ProxSG(0.1))
    broken = True
    with pytest.raises(AttributeError, match="misspelt"):
        optimizer.structure  # noqa: B018
    with pytest.raises(AttributeError, match="'SGD' object has no attribute 'nothing'"):
        optimizer.nothing  # noqa: B018
