"""One W&B run from two real ranks of ZeRO or FSDP2."""

import os
import shutil

import pytest
import torch
from pytorch_lightning.loggers import WandbLogger

import lightning_sparse as ls
from lightning_sparse.reporting import keys
from tests.helpers.engines import FullyShards, strategy
from tests.helpers.launching import launch
from tests.helpers.logged_runs import (
    Classifier,
    count_zero_rows,
    curve,
    fit,
    offline_wandb,
    read_wandb,
    samples,
    wandb_files,
)

HIDDEN = ("net.first", "net.second")


class Sharded(FullyShards, Classifier):
    pass


def fit_sharded(folder, engine):
    (folder := folder / engine).mkdir(exist_ok=True)
    module = Sharded()
    module.example_input_array = samples()[0][:1]
    callback = ls.SparsityCallback(ls.HSPG(1e-3, prox_for=4, epsilon=0), target_sparsity=0.4, log_model=True)
    with offline_wandb(folder):
        sharding = {"strategy": strategy(engine), "devices": 2}
        trainer = fit(module, callback, WandbLogger(save_dir=folder), max_epochs=8, limit_val_batches=1, **sharding)
        trainer.save_checkpoint(folder / "last.ckpt")
    return module


def on_each_rank(folder):
    fit_sharded(folder, "fsdp2")
    fit_sharded(folder, "zero2")
    sharded = fit_sharded(folder, "zero3")
    with pytest.raises(ls.SparsityError, match="sharded"):
        ls.truncate(sharded, 0.1, groups="rows")
    # Left to itself, rank one would accept the first candidate.
    return ls.search_lam(lambda lam: 1.0 if os.environ["RANK"] == "1" else 1 - lam, tolerance=0.005).lam


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("zero")
    return folder, launch("tests.reporting.test_wandb_distributed:on_each_rank", 2, folder, folder)


@pytest.mark.parametrize("engine", ["zero2", "zero3", "fsdp2"])
def test_the_last_points_equal_a_count_from_the_weights(launched, engine):
    folder = launched[0] / engine
    (file,) = wandb_files(folder)
    run = read_wandb(file)
    assert all(keys.WANDB_STEP in row for row in run.rows)
    for key in (keys.DENSITY, keys.TARGET, keys.LOSS, keys.PENALTY, keys.OBJECTIVE, keys.PHASE, keys.REVIVED):
        assert curve(run.rows, key).keys() >= {*range(2, 32, 3), 31}, key
    assert sum(keys.OBJECTIVE in row for row in run.rows) == 11

    state = ls.load_weights(folder / "last.ckpt", Classifier()).state_dict()
    counts = count_zero_rows(state, HIDDEN)
    a, b = (total - zero for zero, total in counts.values())
    entries = torch.cat([tensor.flatten() for name, tensor in state.items() if name.startswith(HIDDEN)])
    expected = {
        keys.GROUP_SPARSITY: 1 - (a + b) / 20,
        keys.DENSITY: int(entries.count_nonzero()) / len(entries),
        keys.PARAMETERS_LEFT: (7 * a + (a + 1) * b + (b + 1) * 2) / (7 * 13 + 14 * 7 + 8 * 2),
        keys.FLOPS_LEFT: (6 * a + a * b + b * 2) / (6 * 13 + 13 * 7 + 7 * 2),
        **{keys.LAYER + name: zero / total for name, (zero, total) in counts.items()},
    }
    assert a + b == 12
    assert {key: curve(run.rows, key)[31] for key in expected} == pytest.approx(expected)
    assert sum(curve(run.rows, keys.NEWLY_ZEROED).values()) - sum(curve(run.rows, keys.REVIVED).values()) == 8


@pytest.mark.parametrize("engine", ["zero2", "zero3", "fsdp2"])
def test_the_artifact_computes_what_the_checkpoint_does(launched, engine, tmp_path):
    folder = launched[0] / engine
    (artifact,) = [artifact for artifact in read_wandb(*wandb_files(folder)).artifacts if artifact.type == "model"]
    for entry in artifact.manifest.contents:
        shutil.copy(entry.local_path, tmp_path / entry.path)
    small, x = ls.load_compact(tmp_path, Classifier()), samples()[0]
    assert small.net.first.out_features + small.net.second.out_features == 12
    torch.testing.assert_close(small(x), ls.load_weights(folder / "last.ckpt", Classifier())(x))


def test_all_ranks_end_a_search_at_the_same_lam(launched):
    assert launched[1] == [1e-3, 1e-3]
