"""The linear recipes, and the papers' convex results through the shipped configs."""

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import LambdaCallback
from sklearn import linear_model
from sklearn.datasets import dump_svmlight_file, load_svmlight_file, make_classification

import lightning_sparse as ls
from lightning_sparse.commands.fit import SparseCLI
from lightning_sparse.recipes.linear import LinearRegression, LogisticRegression
from lightning_sparse.recipes.tables import LibsvmData
from tests.helpers import ROOT

CONFIGS = ROOT / "configs" / "convex"
ROWS, CLASSES = make_classification(200, 8, n_informative=3, n_redundant=0, flip_y=0.2, random_state=0)


def libsvm(path, labels):
    dump_svmlight_file(ROWS, labels, str(path), zero_based=False)
    return str(path)


def fit(model, data, epochs=1, callbacks=None):
    torch.manual_seed(0)
    Trainer(max_epochs=epochs, callbacks=callbacks, barebones=True, limit_val_batches=0).fit(model, data)
    return model.linear.weight.detach().numpy()


def fit_config(name, *options):
    """The datamodule, and the weights and bias after each epoch."""
    cli = SparseCLI([f"--config={CONFIGS / name}", "--trainer.barebones=true", *options], run=False)
    history = []

    def record(_, model):
        history.append([parameter.detach().double().numpy().ravel() for parameter in model.parameters()])

    cli.trainer.callbacks.append(LambdaCallback(on_train_epoch_end=record))
    cli.trainer.limit_val_batches = 0
    cli.trainer.fit(cli.model, cli.datamodule)
    return cli.datamodule, history


def group_norms(weight):
    return np.array([np.linalg.norm(part) for part in np.array_split(weight, 10)])


@pytest.mark.parametrize(
    "options",
    [
        pytest.param([], id="HSPG"),
        pytest.param(["--sparsity.method.prox_for=auto", "--sparsity.method.epsilon=auto"], id="HSPG auto"),
        pytest.param(["--sparsity.method=AdaHSPG", "--sparsity.method.epsilon=auto"], id="AdaHSPG"),
    ],
)
def test_a9a_with_ten_groups_matches_the_paper(data_dir, options):
    path = str(data_dir / "libsvm" / "a9a")
    _, history = fit_config("10_groups.yaml", f"--data.path={path}", *options)
    rows, labels = load_svmlight_file(path)
    objectives = [
        np.logaddexp(0, -labels * (rows @ weight + bias)).mean() + 100 / len(labels) * group_norms(weight).sum()
        for weight, bias in history
    ]
    assert len(history) == 60
    assert (group_norms(history[-1][0]) == 0).sum() == 3
    assert objectives[-1] <= 0.360
    if "--sparsity.method=AdaHSPG" in options:
        assert max(objectives[10:]) < 0.37


def test_adahspg_recovers_planted_groups_given_only_lam():
    data, history = fit_config("planted.yaml")
    assert len(data.zero_groups) == 5
    assert set(np.flatnonzero(group_norms(history[-1][0]) == 0)) == data.zero_groups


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
