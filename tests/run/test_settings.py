"""Bad settings are refused before training, with the cause and the fix."""

import dataclasses
import math

import pytest
import torch

import lightning_sparse as ls
from lightning_sparse import GroupFamily, Span
from lightning_sparse.support.durations import RunLength
from tests.helpers import problem


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ls.ProxSG(-1), "lam=-1 .* at least 0"),
        (lambda: ls.ProxSG(math.nan), "lam=nan"),
        (lambda: ls.ProxSG("1e-3"), "lam='1e-3'.*such as 0.001"),
        (lambda: ls.RDA(0.1, gamma=0), "gamma=0 .* above 0"),
        (lambda: ls.HSPG(0.1, epsilon=1.0), r"outside \[0, 1\)"),
        (lambda: ls.HSPG(0.1, epsilon=-0.1), r"outside \[0, 1\)"),
        (lambda: ls.AdaHSPG(0.1, epsilon="adaptive"), "'auto' or 'paper'"),
        (lambda: ls.AdaHSPG(0.1, mu=0), "mu=0"),
        (lambda: ls.HSPG(0.1, prox_for=30.0), "prox_for=30.0 is not a duration"),
        (lambda: ls.HSPG(0.1, prox_for="a while"), "'30 epochs'"),
        (lambda: ls.HSPG(0.1, monitor="val_loss"), "prox_for='auto'"),
        (lambda: ls.OBProxSG(0.1, orthant_for=-1), "orthant_for=-1"),
        (lambda: ls.OBProxSG(0.1, switch="measure"), "'optimality'"),
        (lambda: ls.SparsityCallback(0.5), "target_sparsity= by name"),
        (lambda: ls.SparsityCallback(ls.HSPG), "not a method"),
        (lambda: ls.SparsityCallback(groups="channels"), "'auto', 'rows', 'elements'"),
        (lambda: ls.SparsityCallback(groups=[]), "list of GroupFamily"),
        (lambda: ls.SparsityCallback(ls.OBProxSG(0.1), groups="rows"), "Use groups='elements', or HSPG"),
        (lambda: ls.SparsityCallback(ls.OBProxSG(0.1), groups=problem.FAMILIES), "Use groups='elements'"),
        (lambda: ls.SparsityCallback(ls.HSPG(0.1, epsilon="auto"), groups="elements"), "Give a number"),
        (lambda: ls.SparsityCallback(ls.RDA(0.1), target_sparsity=0.5), "cannot follow a target"),
        (lambda: ls.SparsityCallback(ls.HSPG(0.1), round_to=8), "Add target_sparsity"),
        (lambda: ls.SparsityCallback(target_sparsity=50), "such as 0.5"),
        (lambda: ls.SparsityCallback(target_unit="bytes"), "'parameters'"),
        (lambda: ls.SparsityCallback(rounds=0), "rounds=0"),
        (lambda: ls.SparsityCallback(max_layer_sparsity=0), "max_layer_sparsity"),
        (lambda: ls.SparsityCallback(ls.ProxSVRG(0.1), snapshot_batches=0), "snapshot_batches=0"),
        (lambda: GroupFamily("f", {}), "no members"),
        (lambda: GroupFamily("f", {"w": "rows"}), "dimension"),
        (lambda: GroupFamily("f", {"w": 0}, count=0), "count=0"),
        (lambda: GroupFamily("f", {"w": 0}, weight=-1), "weight=-1"),
        (lambda: ls.SparseOptimizer(problem.network(), None), "optimizer first"),
    ],
)
def test_bad_values_are_refused_at_once(build, message):
    with pytest.raises(ls.SparsityError, match=message):
        build()


def family(members, name="f", **options):
    return GroupFamily(name, members, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [family({"net.0.wieght": 0})]}, "no parameter.*'net.0.weight'"),
        ({"groups": "rows", "exclude": ["head*"]}, "'head\\*' matches no parameter"),
        ({"groups": "rows", "exclude": "net"}, "No groups were found"),
        ({"groups": [family({"net.0.weight": 0}), family({"net.0.weight": 1}, "g")]}, "'f' and 'g' overlap"),
        ({"groups": [family({"net.0.weight": [Span(0, 0, 3), Span(0, 2, 5)]})]}, "overlap"),
        ({"groups": [family({"net.0.weight": 0}), family({"net.2.weight": 0})]}, "Two families are named"),
        ({"groups": [family({"net.0.weight": 1, "net.0.bias": 0})]}, "differ in length"),
        ({"groups": [family({"net.0.weight": [Span(0, 0, 3), Span(0, 3, 7)], "net.0.bias": Span(0, 3)})]}, "differ"),
        ({"groups": [family({"net.0.bias": 1})]}, r"shape is \(7,\)"),
        ({"groups": [family({"net.0.bias": Span(0, 3, 9)})]}, "within the shape"),
        ({"groups": [family({"net.0.weight": 0}, count=8)]}, "Lower count"),
        ({"target_sparsity": 0.95}, "out of reach: at most 85.7%"),
        ({"target_sparsity": 0.5, "prune_after": 15, "prune_for": 15}, "the run has 20 steps"),
        ({"target_sparsity": 0.5, "groups": "elements", "target_unit": "flops"}, "no layer narrower"),
    ],
)
def test_settings_that_do_not_fit_the_model_are_refused_before_any_step(options, message):
    module = problem.Regression()
    with pytest.raises(ls.SparsityError, match=message):
        problem.trainer(ls.SparsityCallback(ls.HSPG(0.1), **options)).fit(module, problem.loader())
    problem.assert_same_weights(problem.weights(module), problem.weights(problem.Regression()))


def test_the_wrapper_refuses_bad_groups_when_it_is_built():
    net = problem.network()
    with pytest.raises(ls.SparsityError, match="no parameter"):
        ls.SparseOptimizer(torch.optim.SGD(net.parameters()), net, ls.HSPG(0.1), groups=[family({"x": 0})])
    with pytest.raises(ls.SparsityError, match="none of this model's parameters"):
        ls.SparseOptimizer(torch.optim.SGD(problem.network().parameters()), net, ls.HSPG(0.1), groups="rows")


@pytest.mark.parametrize(
    ("duration", "steps"), [(7, 7), ("7 steps", 7), (0.25, 50), (1.0, 200), ("3 epochs", 60), ("0.5 epoch", 10)]
)
def test_durations(duration, steps):
    assert RunLength(total=200, per_epoch=20).steps("prox_for", duration) == steps


@pytest.mark.parametrize("duration", [0.5, "3 epochs"])
def test_a_run_of_unknown_length_asks_for_steps(duration):
    with pytest.raises(ls.SparsityError, match="Give prox_for in optimizer steps"):
        RunLength().steps("prox_for", duration)


def test_methods_are_immutable_values():
    assert ls.HSPG(0.1, prox_for=3) == ls.HSPG(0.1, prox_for=3) != ls.HSPG(0.1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        ls.HSPG(0.1).lam = 1
