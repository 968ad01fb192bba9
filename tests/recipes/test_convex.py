"""The linear recipes, and the papers' convex results through the shipped configs."""

import functools
import importlib

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from sklearn import linear_model
from sklearn.datasets import dump_svmlight_file, load_svmlight_file, make_classification
from torch.utils.data import DistributedSampler

import lightning_sparse as ls
from lightning_sparse.recipes.batching import FixedBatches
from lightning_sparse.recipes.linear import LinearRegression, LogisticRegression
from lightning_sparse.recipes.tables import LibsvmData
from tests.helpers import ROOT

ROWS, CLASSES = make_classification(200, 8, n_informative=3, n_redundant=0, flip_y=0.2, random_state=0)


def libsvm(path, labels):
    dump_svmlight_file(ROWS, labels, str(path), zero_based=False)
    return str(path)


def fit(model, data, epochs=1, callbacks=None):
    torch.manual_seed(0)
    Trainer(max_epochs=epochs, callbacks=callbacks, barebones=True, limit_val_batches=0).fit(model, data)
    return model.linear.weight.detach().numpy()


@pytest.fixture
def experiment(monkeypatch):
    """Runs a shipped config. The long runs take its plain loop, since most of a Trainer's step is overhead here."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("convex_runs").Experiment


@pytest.fixture
def a9a(data_dir):
    return str(data_dir / "libsvm" / "a9a")


def group_norms(weight):
    return np.array([np.linalg.norm(part) for part in np.array_split(weight, 10)])


read_rows = functools.cache(load_svmlight_file)


def objectives_of(history, path):
    rows, labels = read_rows(path)
    return [
        np.logaddexp(0, -labels * (rows @ weight + bias)).mean() + 100 / len(labels) * group_norms(weight).sum()
        for weight, bias in history
    ]


@pytest.mark.parametrize(
    "options",
    [
        pytest.param([], id="HSPG"),
        pytest.param(["--sparsity.method.prox_for=auto", "--sparsity.method.epsilon=auto"], id="HSPG auto"),
        pytest.param(["--sparsity.method=AdaHSPG", "--sparsity.method.epsilon=auto"], id="AdaHSPG"),
    ],
)
def test_a9a_with_ten_groups_matches_the_paper(experiment, a9a, options):
    (run := experiment("10_groups.yaml", [f"--data.path={a9a}", *options])).loop()
    objectives = objectives_of(run.history, a9a)
    assert len(run.history) == 60
    assert (group_norms(run.history[-1][0]) == 0).sum() == 3
    assert objectives[-1] <= 0.360
    if "--sparsity.method=AdaHSPG" in options:
        assert max(objectives[10:]) < 0.37


@pytest.mark.parametrize("config", ["10_groups_prox_spider.yaml", "10_groups_saga.yaml"])
def test_variance_reduction_reaches_the_exact_objective_on_a9a(experiment, a9a, config):
    """skglm's solver gives 0.3541, in benchmarks/convex_tables.py."""
    (run := experiment(config, [f"--data.path={a9a}", "--trainer.max_epochs=10"])).loop()
    assert objectives_of(run.history[-1:], a9a)[0] == pytest.approx(0.3541, abs=0.001)


def test_adahspg_recovers_planted_groups_given_only_lam(experiment):
    """A short run is the harder test: it has a quarter of the steps, and its epsilon climbs just as high."""
    (run := experiment("planted.yaml", ["--trainer.max_epochs=15"])).loop()
    assert len(run.data.zero_groups) == 5
    assert set(np.flatnonzero(group_norms(run.history[-1][0]) == 0)) == run.data.zero_groups


@pytest.mark.filterwarnings("ignore:The run ended with no zero group")
@pytest.mark.parametrize(("epsilon", "recovered"), [("auto", True), ("paper", False)])
def test_adahspg_drops_groups_whose_own_noise_keeps_the_measure_high(experiment, epsilon, recovered):
    """On this fat matrix the exact solution has the planted zeros, and the measure stays over a tenth of the first."""
    fat = ["--data.samples=200", "--data.zero_share=0.9", "--trainer.max_epochs=120"]
    (run := experiment("planted.yaml", [*fat, f"--sparsity.method.epsilon={epsilon}"])).loop()
    assert (set(np.flatnonzero(group_norms(run.history[-1][0]) == 0)) == run.data.zero_groups) == recovered


@pytest.mark.parametrize("config", ["10_groups.yaml", "planted.yaml"])
def test_the_plain_loop_makes_the_trainers_run(experiment, tmp_path, config):
    """With one batch an epoch, so that the order of the rows plays no part."""
    (path := tmp_path / "rows").write_text("1 1:1 3:2 20:1\n-1 2:1 3:1\n-1 9:0.1\n" * 300)
    data = "--data.samples=900" if config == "planted.yaml" else f"--data.path={path}"
    fitted, looped = (experiment(config, [data, "--data.batch_size=900", "--trainer.max_epochs=35"]) for _ in range(2))
    fitted.fit()
    looped.loop()
    assert fitted.history[-1][0].any()
    for ours, theirs in zip(looped.history, fitted.history, strict=True):
        np.testing.assert_allclose(np.append(*ours), np.append(*theirs), atol=1e-5)


@pytest.mark.parametrize("ranks", [1, 3])
def test_fixed_batches_hold_every_row_and_meet_again_in_a_new_order(ranks):
    def updates(epoch):
        samplers = [DistributedSampler(range(50), ranks, rank) for rank in range(ranks)]
        for sampler in samplers:
            sampler.set_epoch(epoch)
        torch.manual_seed(epoch)
        return list(zip(*(FixedBatches(s if ranks > 1 else range(50), 4, False) for s in samplers), strict=True))

    first, second = updates(0), updates(1)
    assert first != second
    assert sorted(first) == sorted(second)
    assert {row for update in first for batch in update for row in batch} == set(range(50))


@pytest.mark.parametrize(
    ("model", "reference"),
    [
        (LogisticRegression(lr=2.0), linear_model.LogisticRegression(C=1 / 8, l1_ratio=1, solver="saga", tol=1e-8)),
        (LinearRegression(lr=0.5), linear_model.Lasso(alpha=0.04, tol=1e-8)),
    ],
    ids=["logistic", "linear"],
)
def test_a_recipe_reaches_scikit_learns_solution(tmp_path, model, reference):
    data = LibsvmData(libsvm(tmp_path / "rows", CLASSES), batch_size=200)
    weight = fit(model, data, 60, [ls.SparsityCallback(ls.ProxSG(0.04), groups="elements")])
    expected = reference.fit(ROWS, CLASSES).coef_.ravel()
    np.testing.assert_allclose(weight[0], expected, atol=1e-4)
    assert (weight[0] == 0).tolist() == (expected == 0).tolist()


def test_labels_may_be_written_in_any_of_the_usual_ways(tmp_path):
    first, *others = (
        fit(LogisticRegression(), LibsvmData(libsvm(tmp_path / "rows", labels), batch_size=50))
        for labels in (2 * CLASSES - 1, CLASSES, CLASSES + 1)
    )
    assert first.any()
    np.testing.assert_array_equal(others, [first, first])


def test_more_than_two_labels_use_a_softmax(tmp_path):
    classes = ROWS[:, :3].argmax(1)
    weight = fit(LogisticRegression(lr=1.0), LibsvmData(libsvm(tmp_path / "rows", 10 * classes), batch_size=50), 10)
    assert weight.argmax(1).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("train", "test", "message"),
    [
        (CLASSES, 2 * CLASSES - 1, "labels -1, but the model's classes are 0, 1"),
        (0 * CLASSES, CLASSES, "two or more"),
        (ROWS[:, 0], CLASSES, "use LinearRegression"),
    ],
)
def test_labels_that_cannot_be_classes_are_refused(tmp_path, train, test, message):
    with pytest.raises(ls.SparsityError, match=message):
        fit(LogisticRegression(), LibsvmData(libsvm(tmp_path / "train", train), libsvm(tmp_path / "test", test)))
