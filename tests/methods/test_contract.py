"""One contract for every method and every way of using it: whole runs equal a literal reading of the papers."""

import dataclasses
import functools

import lightning.pytorch
import pytest
import pytorch_lightning
import torch

import lightning_sparse as ls
from tests.helpers import problem
from tests.helpers.literal import Paper
from tests.helpers.problem import CASES, Regression, assert_same_weights, optimizer_for, weights

EPOCHS = 8
BATCHES = list(problem.loader(dtype=torch.float64))


def paper_run(options, epochs=EPOCHS, decay=0.9, kind=Regression, planned=EPOCHS):
    groups, exclude = options.get("groups", "elements"), options.get("exclude", ())
    paper = Paper(kind().double(), options["method"], groups, exclude, planned)
    rate = {"sgd": 0.15, "adamw": 0.08}[optimizer_for(options)]
    for epoch in range(epochs):
        paper.epoch(BATCHES, rate * decay**epoch)
    return paper


@functools.cache
def expected(case):
    return paper_run(CASES[case])


def fit(module, *callbacks, trainer_class=None):
    options = {"max_epochs": EPOCHS, "precision": "64-true"}
    if trainer_class is None:
        trainer = problem.trainer(*callbacks, **options)
    else:
        trainer = trainer_class(accelerator="cpu", callbacks=list(callbacks), **problem.QUIET, **options)
    trainer.fit(module.double(), problem.loader(dtype=torch.float64))
    return weights(module)


def with_callback(options):
    return fit(Regression(optimizer_for(options)), ls.SparsityCallback(**options))


def with_unified_package(options):
    class Unified(lightning.pytorch.LightningModule):
        def __init__(self):
            super().__init__()
            self.optimizer_name, self.decay, self.net = optimizer_for(options), 0.9, problem.network()

        forward, loss = Regression.forward, Regression.loss
        training_step, configure_optimizers = Regression.training_step, Regression.configure_optimizers

    return fit(Unified(), ls.SparsityCallback(**options), trainer_class=lightning.pytorch.Trainer)


def from_configure_optimizers(options):
    class Wrapping(Regression):
        def configure_optimizers(self):
            base = problem.base_optimizer(optimizer_for(options), self.named_parameters())
            optimizer = ls.SparseOptimizer(base, self, **options)
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.decay)]

    return fit(Wrapping())


def in_plain_loop(options, epochs=EPOCHS, decay=0.9, base=None, kind=Regression, planned=EPOCHS):
    module = kind().double()
    usual = problem.base_optimizer(optimizer_for(options), module.named_parameters())
    optimizer = base(module.parameters()) if base else usual
    if options is not None:
        optimizer = ls.SparseOptimizer(optimizer, module, **options, total_steps=planned * len(BATCHES))
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, decay)
    for _ in range(epochs):
        if options is not None:
            optimizer.begin_epoch(BATCHES, module.loss)
        for batch in BATCHES:
            optimizer.step(problem.closure(optimizer, module, batch))
        scheduler.step()
    return weights(module)


@pytest.mark.filterwarnings("error:.*lr_scheduler.step", "error:.*has been overridden")
@pytest.mark.parametrize("run", [with_callback, with_unified_package, from_configure_optimizers, in_plain_loop])
@pytest.mark.parametrize("case", CASES)
def test_a_run_equals_the_paper(case, run):
    assert_same_weights(run(CASES[case]), expected(case).weights(), 1e-10)


@pytest.mark.parametrize("method", [ls.ProxSPIDER(0.05), ls.SAGA(0.05)], ids=repr)
def test_single_entries_equal_the_paper_too(method):
    options = {"method": method, "groups": "elements"}
    paper = paper_run(options, 3).weights()
    assert problem.zeros(paper) > 0
    assert_same_weights(in_plain_loop(options, 3), paper, 1e-10)


@pytest.mark.parametrize("case", CASES)
def test_the_cases_make_some_zeros_and_take_every_kind_of_step(case):
    paper = expected(case)
    zero_groups = sum(bool(paper.x[indices].norm() == 0) for indices, _ in paper.groups)
    assert 0 < zero_groups < len(paper.groups)
    assert len(set(paper.phases)) == (2 if isinstance(paper.method, ls.OBProxSG | ls.HSPG | ls.AdaHSPG) else 1)


class Convex(Regression):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Linear(problem.FEATURES, 1))
        torch.nn.init.constant_(self.net[0].weight, 0.3)
        torch.nn.init.zeros_(self.net[0].bias)


def adaptive(epsilon):
    return {"method": ls.AdaHSPG(0.03, epsilon=epsilon), "groups": problem.FAMILIES[:1]}


@pytest.mark.parametrize(
    ("epsilon", "epochs", "planned", "highest"),
    [("paper", 40, 40, 0.999), ("auto", 18, 100, 0.256), ("auto", 6, 15, 0.256)],
)
def test_adaptive_epsilon_follows_the_paper_and_climbs_faster_in_a_short_run(epsilon, epochs, planned, highest):
    """With "auto", up to the epoch at which its search takes over."""
    run = {"epochs": epochs, "planned": planned, "decay": 1.0, "kind": Convex}
    paper = paper_run(adaptive(epsilon), **run)
    assert max(paper.epsilons) == highest
    assert_same_weights(in_plain_loop(adaptive(epsilon), **run), paper.weights(), 1e-9)


@pytest.mark.parametrize("case", ["adahspg_auto", "adahspg_l1"])
def test_the_literal_half_space_step_is_an_option(case):
    options = {**CASES[case], "method": dataclasses.replace(CASES[case]["method"], epsilon="paper", step="paper")}
    assert_same_weights(in_plain_loop(options), paper_run(options).weights(), 1e-10)


@pytest.mark.parametrize(("step", "last"), [("auto", 0.0), ("paper", 0.05)])
def test_a_group_whose_gradient_has_died_reaches_zero(step, last):
    """It shrinks by 0.1 a step, from 0.25. Its neighbour keeps the epochs to half-space steps."""
    layer = torch.nn.Linear(1, 2, bias=False)
    layer.weight.data = torch.tensor([[0.25], [9.0]])
    family = ls.GroupFamily("rows", {"weight": 0})
    optimizer = ls.SparseOptimizer(
        torch.optim.SGD(layer.parameters(), 0.1), layer, ls.AdaHSPG(1.0, step=step), groups=[family]
    )
    for _ in range(5):
        optimizer.begin_epoch([None], lambda _: layer.weight[1, 0])
        optimizer.step(lambda: (optimizer.zero_grad(), layer.weight[1, 0].backward()))
    assert layer.weight[0].item() == pytest.approx(last, rel=1e-5, abs=0)


def test_the_papers_epsilon_drops_needed_groups_and_the_guarded_one_never_does():
    most_zeros = {}
    for epsilon in ("paper", "auto"):
        seen = []
        watch = pytorch_lightning.callbacks.LambdaCallback(
            on_train_epoch_end=lambda trainer, _, seen=seen: seen.append(dict(trainer.callback_metrics))
        )
        module = Convex()
        module.decay = 1.0
        problem.trainer(ls.SparsityCallback(**adaptive(epsilon)), watch, max_epochs=40).fit(module, problem.loader())
        assert max(metrics["sparsity/epsilon"] for metrics in seen) >= 0.5
        most_zeros[epsilon] = max(float(metrics["sparsity/group_sparsity"]) for metrics in seen)
    assert most_zeros == {"paper": 1.0, "auto": 0.5}


BASES = {
    "momentum": functools.partial(torch.optim.SGD, lr=0.05, momentum=0.9, nesterov=True, weight_decay=0.01),
    "adamw": functools.partial(torch.optim.AdamW, lr=0.01),
    "fused": functools.partial(torch.optim.AdamW, lr=0.01, fused=True),
    "adagrad": functools.partial(torch.optim.Adagrad, lr=0.05),
    "lbfgs": functools.partial(torch.optim.LBFGS, lr=0.05, max_iter=3),
}


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("case", ["prox_sg", "prox_sg_l1", "obprox_sg_plus", "hspg"])
def test_without_a_penalty_proximal_steps_are_the_base_optimizers(case, base):
    method = CASES[case]["method"]
    changes = {"prox_for": 1000} if hasattr(method, "prox_for") else {}
    options = {**CASES[case], "method": dataclasses.replace(method, lam=0.0, **changes)}
    assert_same_weights(in_plain_loop(options, 2, base=BASES[base]), in_plain_loop(None, 2, base=BASES[base]))
