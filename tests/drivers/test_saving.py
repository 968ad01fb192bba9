"""Saving under the callback loses nothing, and needs no more ranks than it does without it."""

import signal
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
import torch.distributed as dist
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.nn.parallel import DistributedDataParallel

import lightning_sparse as ls
from tests.helpers import engines, problem
from tests.helpers.launching import launch
from tests.helpers.problem import Regression, assert_same_weights, weights

pytestmark = pytest.mark.filterwarnings("ignore::lightning_sparse.SparsityWarning")


def saves_to(path):
    return pl.callbacks.LambdaCallback(on_train_epoch_end=lambda trainer, _: trainer.save_checkpoint(path))


def test_a_folder_is_never_replaced_by_a_checkpoint_file(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "notes.txt").write_text("mine")
    with pytest.raises(IsADirectoryError):
        problem.trainer(problem.callback("hspg"), saves_to(tmp_path / "out")).fit(Regression(), problem.loader())
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"


def test_a_path_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    problem.trainer(problem.callback("hspg"), saves_to("~/model.ckpt")).fit(Regression(), problem.loader())
    assert [path.name for path in tmp_path.iterdir()] == ["model.ckpt"]


def test_a_checkpoint_saved_after_the_fit_holds_our_state(tmp_path):
    trainer = problem.trainer(problem.callback("hspg"))
    trainer.fit(Regression(), problem.loader())
    trainer.save_checkpoint(tmp_path / "end.ckpt")
    assert torch.load(tmp_path / "end.ckpt")["lightning_sparse"]["updates"] == 20


def requeue_saves(folder, *steps):
    """Save as Lightning's SLURM handler does, after these steps, and then stop."""

    def save(trainer, *_):
        if trainer.global_step in steps:
            trainer.save_checkpoint(folder / f"hpc_ckpt_{steps.index(trainer.global_step) + 1}.ckpt")

    saver = pl.callbacks.LambdaCallback(on_train_batch_end=save)
    problem.trainer(problem.callback("hspg"), saver, max_steps=steps[-1]).fit(Regression(), problem.loader())


def step_of_restart(folder):
    steps = []
    noter = pl.callbacks.LambdaCallback(on_train_start=lambda trainer, _: steps.append(trainer.global_step))
    trainer = problem.trainer(problem.callback("hspg"), noter, default_root_dir=folder)
    trainer.fit(Regression(), problem.loader(), ckpt_path="hpc")
    return steps[0]


@pytest.mark.parametrize("rename", ["rename", "replace"])
def test_a_requeue_save_that_stops_before_it_has_its_name_is_not_resumed_from(tmp_path, monkeypatch, rename):
    real = getattr(Path, rename)

    def stops_second_save(source, target):
        if (tmp_path / "hpc_ckpt_1.ckpt").exists():
            raise InterruptedError
        return real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, rename, stops_second_save)
        with pytest.raises(InterruptedError):
            requeue_saves(tmp_path, 5, 10)
    (left,) = {path.name for path in tmp_path.iterdir()} - {"hpc_ckpt_1.ckpt"}
    assert "ckpt" not in left
    assert step_of_restart(tmp_path) == 5


@pytest.mark.parametrize(
    ("steps", "suffix", "resumed"), [((5, 10), "partial", 5), ((5, 10), "partial-whole", 10), ((5,), "partial", 0)]
)
def test_a_restart_beside_what_an_earlier_release_left_of_a_requeue_save(tmp_path, steps, suffix, resumed):
    requeue_saves(tmp_path, *steps)
    newest = max(tmp_path.iterdir())
    newest.rename(f"{newest}.{suffix}")
    with pytest.warns(ls.SparsityWarning, match="never finished"):
        assert step_of_restart(tmp_path) == resumed


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
def test_a_signal_handler_never_sees_the_snapshots_weights():
    seen = {}

    class Signalled(Regression):
        def training_step(self, batch, batch_idx):
            if self.global_step == 3 and "log" in vars(self):  # The replay at the snapshot.
                signal.raise_signal(signal.SIGUSR1)
            elif self.global_step == 3:
                seen["real"] = weights(self)
            return self.loss(batch)

    module = Signalled()
    previous = signal.signal(signal.SIGUSR1, lambda *_: seen.update(handler=weights(module)))
    try:
        problem.trainer(problem.callback("prox_svrg"), max_epochs=1).fit(module, problem.loader())
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert_same_weights(seen["handler"], seen["real"])


def fit_on_ranks(engine, module, *callbacks, **options):
    trainer = engines.distributed_trainer(engine, *callbacks, **options)
    trainer.fit(module, engines.share_of(problem.loader(), trainer))
    return trainer


def into_a_folder_with_other_files():
    Path("out").mkdir(exist_ok=True)
    Path("out/config.json").write_text("{}")
    fit_on_ranks("zero2", Regression(), problem.callback("hspg"), saves_to("out"), max_epochs=2)
    return sorted(path.name for path in Path().glob("out*")), ls.load_weights("out", Regression()) is not None


def ranks_disagree_on_the_best(engine):
    class Logs(Regression):
        def on_train_epoch_end(self):
            self.log("score", -self.current_epoch * float(self.global_rank) - 1e-4 * self.current_epoch)

    best = ModelCheckpoint(engine, "{score:.1f}", "score", enable_version_counter=False)
    return fit_on_ranks(engine, Logs(), problem.callback("hspg"), best, enable_checkpointing=True).global_step


def data_made_in_setup():
    class OwnsItsData(Regression):
        def setup(self, stage):
            self.rows = problem.dataset(48)

        def train_dataloader(self):
            return torch.utils.data.DataLoader(self.rows, 12)

    module, trainer = OwnsItsData(), engines.distributed_trainer("zero3", ls.SparsityCallback(target_sparsity=0.5))
    trainer.fit(module)
    return float(trainer.callback_metrics["sparsity/group_sparsity"]), "setup" in vars(module)


def plain_ddp_loop():
    module = Regression()
    wrapper, rank = DistributedDataParallel(module), dist.get_rank()
    optimizer = ls.SparseOptimizer(
        problem.base_optimizer("sgd", module.named_parameters()), wrapper, **problem.CASES["adahspg"]
    )
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, module.decay)
    batches = [[rows[rank::2] for rows in batch] for batch in problem.loader()]
    wrapper.loss = lambda batch: Regression.loss(wrapper, batch)
    for _ in range(4):
        optimizer.begin_epoch(batches, wrapper.loss)
        for batch in batches:
            optimizer.step(problem.closure(optimizer, wrapper, batch))
            if rank == 0:
                torch.save(optimizer.state_dict(), "first-rank-only.pt")
        scheduler.step()
    return weights(module)


CHECKS = [
    ("into_a_folder_with_other_files",),
    ("ranks_disagree_on_the_best", "ddp"),
    ("ranks_disagree_on_the_best", "zero2"),
    ("data_made_in_setup",),
    ("plain_ddp_loop",),
]


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saving")
    return launch("tests.helpers.engines:run_checks", 2, folder, __name__, CHECKS)[0], folder


def test_a_sharded_checkpoint_leaves_other_files_in_its_folder(on_two_ranks):
    results, folder = on_two_ranks
    assert results["into_a_folder_with_other_files",] == (["out"], True)
    assert (folder / "out" / "config.json").exists()


@pytest.mark.parametrize("engine", ["ddp", "zero2"])
def test_ranks_that_disagree_on_the_best_checkpoint_do_not_hang(on_two_ranks, engine):
    assert on_two_ranks[0]["ranks_disagree_on_the_best", engine] == 20


def test_groups_are_found_after_the_modules_own_setup(on_two_ranks):
    assert on_two_ranks[0]["data_made_in_setup",] == (0.5, False)


def test_a_plain_ddp_loop_equals_one_process_and_saves_on_its_first_rank_alone(on_two_ranks):
    assert_same_weights(on_two_ranks[0]["plain_ddp_loop",], engines.one_process(engines.Job("single", "adahspg")), 1e-5)
