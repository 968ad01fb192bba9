"""ProxSSI's step in Adam's metric, and the optimizers that it can and cannot read."""

import functools

import pytest
import torch

import lightning_sparse as ls
from lightning_sparse.projection import weighted
from tests.drivers.test_several_optimizers import Split, fit
from tests.helpers import problem
from tests.helpers.literal import weighted_prox
from tests.helpers.problem import Regression, assert_same_weights, weights


def train(base, module=None, epochs=3, **options):
    module, loader = module or Regression(), problem.loader()
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    optimizer = ls.SparseOptimizer(base(trained), module, **{**problem.CASES["prox_ssi"], **options})
    for batch in [*loader] * epochs:
        optimizer.step(problem.closure(optimizer, module, batch))
    return weights(module), optimizer


ADAM = functools.partial(torch.optim.Adam, lr=0.08)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_the_step_is_exact_when_the_moments_span_many_orders(dtype, tolerance):
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(200, 16, generator=generator, dtype=dtype)
    d = 10 ** (-torch.linspace(0, 8, 200, dtype=dtype)[:, None] * torch.rand(z.shape, generator=generator))
    t = (d * z).norm(dim=1) * 10 ** (0.2 - 6 * torch.rand(200, generator=generator) ** 2)

    def sums(terms, *values):
        return torch.stack(terms(z, d, *(value[:, None] for value in values))).sum(-1)

    found = weighted.shrunk(z, d, weighted.new_norms(sums, t)[:, None], t[:, None])
    expected = z.new_tensor([weighted_prox(*group) for group in zip(z.tolist(), d.tolist(), t.tolist(), strict=True)])
    assert 0 < int((expected == 0).all(1).sum()) < 100
    assert_same_weights({"x": found}, {"x": expected}, tolerance)


def test_the_logged_penalty_counts_each_group_by_its_size():
    found, optimizer = train(ADAM, epochs=1)
    inputs = sum(1.5 * part.norm() * part.numel() ** 0.5 for part in found["net.0.weight"].tensor_split(4, 1))
    hidden = torch.column_stack([found["net.2.weight"], found["net.2.bias"]]).norm(dim=1).sum() * 8**0.5
    assert optimizer.metrics()["sparsity/penalty"] == pytest.approx(0.02 * float(inputs + hidden), rel=1e-5)


def test_a_fused_adam_gives_the_same_run():
    assert_same_weights(train(functools.partial(ADAM, fused=True))[0], train(ADAM)[0], 1e-5)


def test_two_adams_give_the_same_run_and_another_optimizer_among_them_is_refused():
    expected = fit(Regression("adamw"), problem.callback("prox_ssi"))
    assert problem.zeros(expected) > 0
    assert_same_weights(fit(Split(), problem.callback("prox_ssi")), expected, 1e-6)
    with pytest.raises(ls.SparsityError, match=r"second moments.*net\.0\.weight"):
        fit(Split(torch.optim.SGD), problem.callback("prox_ssi"))


class Wrapper(torch.optim.Optimizer):
    """Shows Adam's settings and not its state, as ZeroRedundancyOptimizer does."""

    def __init__(self, parameters):
        self.inner = ADAM(parameters)
        super().__init__(self.inner.param_groups, self.inner.defaults)

    def step(self, closure=None):
        return self.inner.step(closure)


@pytest.mark.parametrize("base", [torch.optim.SGD, torch.optim.RMSprop, torch.optim.Adamax, Wrapper])
def test_an_optimizer_without_adams_moments_is_refused_and_nothing_is_zeroed(base):
    with pytest.raises(ls.SparsityError, match=r"second moments.*ProxSG"):
        train(base, module := Regression())
    assert problem.zeros(weights(module)) == 0


@pytest.mark.parametrize("groups", ["rows", "elements"])
def test_a_group_with_no_gradient_yet_shrinks_at_adams_pace(groups):
    """As in a layer before one that starts at zero, which would never learn if it went in the first step."""
    model = torch.nn.Sequential(torch.nn.Linear(4, 2, bias=False), torch.nn.Linear(2, 1))
    torch.nn.init.constant_(model[0].weight, 0.2)
    optimizer = ls.SparseOptimizer(ADAM(model.parameters()), model, ls.ProxSSI(1e-4), groups=groups, exclude=["1"])
    for left in (0.12, 0.04, 0.0):
        model(torch.ones(4)).mul(0).sum().backward()
        optimizer.step()
        assert model[0].weight.flatten().tolist() == pytest.approx([left] * 8, rel=1e-4, abs=0)


def test_moments_that_were_saved_in_another_memory_format_are_read():
    def resumed(memory_format):
        torch.manual_seed(0)
        layer, images = torch.nn.Conv2d(3, 4, 2), torch.randn(2, 3, 4, 4)
        base = ADAM(layer.parameters())
        layer(images).square().mean().backward()
        base.step()
        layer.to(memory_format=memory_format)
        ls.SparseOptimizer(base, layer, ls.ProxSSI(0.05), groups=[ls.GroupFamily("filters", {"weight": 0})]).step()
        return weights(layer)

    assert_same_weights(resumed(torch.channels_last), resumed(torch.contiguous_format), 1e-6)


def test_a_frozen_member_goes_with_its_group():
    module = Regression()
    module.net[2].bias.requires_grad_(False)
    found, _ = train(ADAM, module, epochs=6)
    gone = (found["net.2.weight"] == 0).all(1)
    assert 0 < gone.sum() < problem.HIDDEN
    kept = found["net.2.bias"] != 0  # A group that was zero for a while comes back without it.
    assert kept.any()
    assert torch.equal(found["net.2.bias"][kept], Regression().net[2].bias[kept])
    assert not found["net.2.bias"][gone].any()


@pytest.mark.parametrize(
    ("groups", "share"), [(problem.FAMILIES, 4 / 11), ("elements", 19 / 133)], ids=["groups", "l1"]
)
def test_a_target_is_met_and_not_passed_under_a_large_penalty(groups, share):
    _, optimizer = train(ADAM, method=ls.ProxSSI(1.0), groups=groups, target_sparsity=share, total_steps=15, rounds=3)
    assert optimizer.metrics()["sparsity/group_sparsity"] == pytest.approx(share)
