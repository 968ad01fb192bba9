"""The parts of a refit, each against a direct computation."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_sparse as ls
from lightning_sparse.refit.affine import Affine
from lightning_sparse.refit.curvature import Curvature
from lightning_sparse.refit.ladder import Problem, ladder
from lightning_sparse.refit.moments import Moments, factor

LAYERS = [
    (nn.Linear(6, 4), (2, 5, 6)),
    (nn.Conv1d(6, 4, 3, stride=2, padding=2, padding_mode="reflect"), (2, 6, 9)),
    (nn.Conv2d(6, 4, (2, 3), padding="same", dilation=(1, 2)), (2, 6, 5, 7)),
    (nn.Conv2d(6, 4, 3, stride=(2, 1), padding="valid", groups=2), (6, 7, 5)),
    (nn.Conv3d(2, 3, 2, padding=(1, 0, 1), padding_mode="circular"), (2, 2, 3, 4, 3)),
    (nn.ConvTranspose1d(6, 4, 2, stride=3, padding=2), (2, 6, 5)),
    (nn.ConvTranspose2d(6, 4, (3, 2), stride=2, padding=(1, 0), output_padding=1, dilation=(1, 2)), (2, 6, 3, 4)),
]


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(("module", "shape"), LAYERS, ids=str)
@torch.no_grad()
def test_a_layer_is_its_matrix_on_its_rows(module, shape):
    layer, y = Affine(module, module.weight.shape), module(x := torch.randn(shape))
    outputs = layer.output_rows(y - module.bias.view(-1, *[1] * (module.weight.ndim - 2)))
    ((numbers, rows),) = layer.input_rows(x, y.shape, torch.arange(1, len(outputs), 2))
    torch.testing.assert_close(rows @ layer.matrix(module.weight).mT, layer.by_part(outputs[numbers]))
    assert torch.equal(layer.weight(layer.matrix(module.weight)), module.weight)


def test_moments_are_summed_in_full_precision_under_autocast():
    x = torch.randn(1, 3000, 500) + 3
    moments = Moments("layer", Affine(nn.Linear(500, 1), (1, 500)), x.device, torch.bfloat16, errors=False)
    with torch.autocast("cpu", torch.bfloat16):
        for part in x.split(1000, 1):
            moments.add(part)
    found = moments.covariance(torch.arange(500), centred=True)[0]
    torch.testing.assert_close(found, x[0].double().T.cov(correction=0), rtol=0, atol=1e-4)


@pytest.mark.parametrize(("groups", "width"), [(40, 1), (6, 3), (24, 2)])
def test_a_ladders_costs_add_up_to_the_error_of_the_best_regression(groups, width):
    columns = groups * width
    followers = [
        (torch.randn(2, 5, columns).double(), torch.randn(2, 200, columns).double().cumsum(2)) for _ in range(2)
    ]
    problems = [Problem(w.clone(), torch.linalg.inv(x.mT @ x), width) for w, x in followers]
    rungs = ladder(problems, torch.arange(groups) + 100)

    def error_without(gone):
        kept = [column for column in range(columns) if column // width + 100 not in gone]
        fits = [(x @ w.mT, x[..., kept]) for w, x in followers]
        return sum(float((y - x @ torch.linalg.lstsq(x, y).solution).square().sum()) for y, x in fits)

    assert len(set(rungs.groups)) == groups - 1
    assert rungs.groups[0] == min(range(100, 100 + groups), key=lambda group: error_without([group]))
    for count, total in enumerate(itertools.accumulate(rungs.costs), 1):
        assert total == pytest.approx(error_without(rungs.groups[:count]), rel=1e-6)


def test_a_failed_factorization_is_retried_with_more_damping_and_says_so():
    matrix = torch.tensor([[[1.0, 1.05], [1.05, 1.0]]]).double()
    with pytest.warns(ls.SparsityWarning, match="'layer' could be factored only with a damping of 0.1"):
        lower = factor("layer", matrix, 1e-3)
    torch.testing.assert_close(lower @ lower.mT, matrix + 0.1 * torch.eye(2))
    with pytest.raises(ls.SparsityError, match="'layer' are not finite"):
        factor("layer", matrix * torch.nan, 1e-3)


def drawn(loss, z):
    z = z.clone().requires_grad_()
    with Curvature() as curvature:
        value = loss(z)
    assert torch.equal(value, loss(z))
    return torch.autograd.grad(value.sum(), z)[0] * (curvature.terms or 1)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: F.cross_entropy(z, torch.zeros(len(z), dtype=torch.long)),
        lambda z: nn.CrossEntropyLoss(reduction="none")(z, z.detach().softmax(1)),
        lambda z: F.nll_loss(z.log_softmax(1), torch.ones(len(z), dtype=torch.long), reduction="sum"),
        lambda z: F.kl_div(z.log_softmax(1), z.detach().softmax(1), reduction="batchmean"),
    ],
)
def test_the_draws_covariance_is_the_fisher_matrix_at_the_temperature(loss):
    z = 2 * torch.randn(40000, 4) + torch.arange(4)
    g, p = drawn(loss, z), (z / 4).softmax(1)
    torch.testing.assert_close(g.T @ g / len(z), p.mean(0).diag() - p.T @ p / len(z), rtol=0, atol=0.006)


def test_a_regression_that_fits_exactly_still_has_curvature():
    z = 1e-3 * torch.randn(40000, 3)
    g = drawn(lambda z: F.mse_loss(z, z.detach()), z)
    torch.testing.assert_close(g.T @ g / len(z), torch.eye(3), rtol=0, atol=0.03)


def test_what_a_loss_gives_no_weight_gets_no_draw():
    z, labels, mask = torch.randn(6, 3), torch.tensor([0, 1, 2, -100, 1, 0]), torch.rand(6, 3).round()
    by_class = drawn(lambda z: F.cross_entropy(z, labels, torch.tensor([0.0, 1, 2])), z)
    assert torch.equal((by_class != 0).any(1), labels > 0)
    by_entry = drawn(lambda z: F.binary_cross_entropy_with_logits(z, torch.ones(6, 3), mask), z)
    assert torch.equal(by_entry != 0, mask.bool())


def test_a_samples_draw_does_not_depend_on_its_batch_and_ignored_ones_get_none():
    z, labels = torch.randn(8, 5), torch.tensor([0, 1, -100, 2, 3, 4, 0, 1])
    z[:, 4] = torch.where(labels == 4, 0, -torch.inf)
    whole = drawn(lambda z: F.cross_entropy(z, labels), z)
    torch.testing.assert_close(drawn(lambda z: F.cross_entropy(z, labels[::2]), z[::2]), whole[::2])
    assert (whole != 0).any(1).tolist() == (labels != -100).tolist()
