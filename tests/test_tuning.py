import math

import pytest
import torch
from torch import nn

import lightning_sparse as ls
from tests.helpers.logged_runs import Classifier, count_zero_rows, fit, samples

ACCURACY = {0.0: 0.90, 1e-1: 0.10, 1e-2: math.nan, 1e-3: 0.89, 1e-4: 0.91, 1e-5: 0.90}


def test_search_stops_at_the_largest_lam_within_the_tolerance():
    tried = []
    found = ls.search_lam(lambda lam: tried.append(lam) or ACCURACY[lam], tolerance=0.01)
    assert (found.lam, found.dense) == (1e-3, 0.90)
    assert tried == [0.0, 1e-1, 1e-2, 1e-3]
    assert list(found.trials) == tried[1:]


def test_search_takes_a_loss_a_known_dense_metric_and_candidates_in_any_order():
    losses = {0.3: 2.0, 0.2: 1.05, 0.1: 1.0}
    found = ls.search_lam(
        lambda lam: torch.tensor(losses[lam]), tolerance=0.1, mode="min", candidates=[0.1, 0.3, 0.2], dense=1
    )
    assert found.lam == 0.2


def test_a_search_that_finds_nothing_warns_and_keeps_its_trials():
    with pytest.warns(ls.SparsityWarning, match="Try smaller"):
        found = ls.search_lam(ACCURACY.get, tolerance=0.01, dense=0.99)
    assert found.lam is None
    assert len(found.trials) == 5


@pytest.mark.parametrize(
    ("train", "options", "message"),
    [
        (None, {"tolerance": -1}, "tolerance"),
        (None, {"mode": "best"}, "mode"),
        (None, {"candidates": []}, "at least one"),
        (None, {"candidates": [0.1, 0]}, "above 0"),
        (lambda lam: math.nan, {}, "dense model's metric is nan"),
        (lambda lam: [{"val/accuracy": 1.0}], {}, "as one number"),
    ],
)
def test_search_refuses_what_cannot_work(train, options, message):
    with pytest.raises(ls.SparsityError, match=message):
        ls.search_lam(train, **{"tolerance": 0.01, **options})


def test_search_over_real_fits():
    def train(lam):
        trainer = fit(Classifier(), ls.SparsityCallback(ls.ProxSG(lam), groups="rows") if lam else None, False)
        return trainer.callback_metrics["val/accuracy"]

    found = ls.search_lam(train, tolerance=0.05, candidates=[1, 1e-3])
    assert found.lam == 1e-3
    assert found.trials[1] < 0.6 < 0.85 < found.dense


def graded():
    """Rows whose norms, bias included, are 5, 1, 3 in the first layer and 2, 4 in the second."""
    model = nn.Sequential(nn.Linear(2, 3), nn.Linear(3, 2))
    model.load_state_dict(
        {
            "0.weight": torch.tensor([[0.0, 0.0], [0.0, -1.0], [3.0, 0.0]]),
            "0.bias": torch.tensor([5.0, 0.0, 0.0]),
            "1.weight": torch.tensor([[0.0, 2.0, 0.0], [4.0, 0.0, 0.0]]),
            "1.bias": torch.zeros(2),
        }
    )
    return model


@pytest.mark.parametrize(
    ("options", "zero"),
    [
        ({"threshold": 0}, (0, 0)),
        ({"threshold": 3}, (1, 1)),
        ({"threshold": 4.5}, (2, 2)),
        ({"threshold": 4.5, "exclude": ["1"]}, (2, 0)),
        ({"sparsity": 0.39}, (1, 0)),
        ({"sparsity": 0.6}, (2, 1)),
        ({"sparsity": 1}, (3, 2)),
    ],
)
def test_truncate_zeroes_the_smallest_groups_of_a_copy(options, zero):
    model = graded()
    truncated = ls.truncate(model, groups="rows", **options)
    assert count_zero_rows(truncated.state_dict(), "01") == {"0": (zero[0], 3), "1": (zero[1], 2)}
    torch.testing.assert_close(model.state_dict(), graded().state_dict())


def test_truncate_treats_each_weight_as_a_group_under_elements():
    model = nn.Linear(10, 10)
    truncated = ls.truncate(model, sparsity=0.29, groups="elements")
    kept = model.weight.abs() > model.weight.abs().flatten().kthvalue(29).values
    assert torch.equal(truncated.weight, model.weight * kept)
    assert torch.equal(truncated.bias, model.bias)


def test_a_truncated_model_can_be_made_smaller():
    x = samples()[0]
    small = ls.compact(ls.truncate(Classifier(), sparsity=0.25, example_input=x), x)
    assert small.net.first.out_features + small.net.second.out_features == 15


@pytest.mark.parametrize("options", [{}, {"threshold": 1, "sparsity": 0.5}, {"threshold": -1}, {"sparsity": 50}])
def test_truncate_refuses_an_unclear_cut(options):
    with pytest.raises(ls.SparsityError, match=r"threshold|sparsity"):
        ls.truncate(graded(), groups="rows", **options)
