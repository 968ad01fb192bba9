"""SAGA knows each batch again, in any order, and refuses a run in which it cannot."""

import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from torch.utils.data import DataLoader, WeightedRandomSampler

import lightning_sparse as ls
from lightning_sparse.passes.repeats import fingerprint
from tests.helpers import problem
from tests.helpers.literal import Paper
from tests.helpers.problem import Regression, assert_same_weights, weights

BATCHES = list(problem.loader())


def loop(loader, epochs, method=None, watch=lambda batch: None, **options):
    module = Regression()
    settings = {**problem.CASES["saga"], **({"method": method} if method else {}), **options}
    optimizer = ls.SparseOptimizer(problem.base_optimizer("sgd", module.named_parameters()), module, **settings)
    for _ in range(epochs):
        optimizer.begin_epoch(loader, module.loss)
        for batch in loader:
            watch(batch)
            optimizer.step(problem.closure(optimizer, module, batch))
    return weights(module)


def in_new_order(**options):
    return DataLoader(BATCHES, batch_size=None, shuffle=True, generator=torch.Generator().manual_seed(0), **options)


@pytest.mark.parametrize("driver", ["trainer", "loop", "persistent workers"])
def test_it_follows_batches_whose_order_changes(driver):
    seen = []
    if driver == "trainer":
        watch = LambdaCallback(on_train_batch_start=lambda _, __, batch, ___: seen.append(batch))
        problem.trainer(problem.callback("saga"), watch).fit(module := Regression(decay=1.0), in_new_order())
        found = weights(module)
    else:
        options = {} if driver == "loop" else {"num_workers": 1, "persistent_workers": True}
        found = loop(in_new_order(**options), 4, watch=seen.append)
    order = [next(batch for batch in BATCHES if torch.equal(batch[1], targets)) for _, targets in seen]
    assert [*map(id, order[:5])] != [*map(id, order[5:10])]
    paper = Paper(Regression(), problem.CASES["saga"]["method"], problem.FAMILIES, (), 4)
    paper.epoch(order, 0.15)
    assert_same_weights(found, paper.weights(), 1e-5)


@pytest.mark.parametrize(("habit", "warnings"), [("as given", 0), ("two a step", 0), ("its own order", 1)])
def test_a_plain_loop_is_warned_once_if_it_takes_the_batches_in_another_order(habit, warnings, recwarn):
    torch.manual_seed(0)
    module = Regression()
    module.net[1] = torch.nn.Dropout(0.5)
    optimizer = ls.SparseOptimizer(torch.optim.SGD(module.parameters(), 0.05), module, **problem.CASES["saga"])
    loader = DataLoader(BATCHES, batch_size=None, shuffle=True) if habit == "as given" else BATCHES[:4]
    for epoch in range(4):
        optimizer.begin_epoch(loader, module.loss)
        if habit == "two a step":
            steps = [[*map(torch.cat, zip(*loader[first : first + 2], strict=True))] for first in (0, 2)]
        else:
            steps = loader if habit == "as given" else loader[epoch:] + loader[:epoch]
        for batch in steps:
            optimizer.step(problem.closure(optimizer, module, batch))
    assert sum("In another order" in str(warning.message) for warning in recwarn) == warnings


def mean_of(targets, epochs, before_epoch=lambda epoch, layer: None):
    """Fits one weight to the targets, a batch each. The penalty takes 0.1 off their mean."""
    layer = torch.nn.Linear(1, 1)
    torch.nn.init.ones_(layer.weight)
    optimizer = ls.SparseOptimizer(torch.optim.SGD(layer.parameters(), 0.2), layer, ls.SAGA(0.1), groups="elements")
    layer.loss = lambda target: ((layer.weight - target).square() + (layer.bias - target).square()).sum() / 2
    for epoch in range(epochs):
        before_epoch(epoch, layer)
        optimizer.begin_epoch(targets, layer.loss)
        for target in targets:
            optimizer.step(problem.closure(optimizer, layer, target))
    return layer


def test_a_batch_that_comes_several_times_counts_that_often():
    assert mean_of([1.0, 1.0, 5.0, 1.0], 30).weight.item() == pytest.approx(2 - 0.1, abs=1e-4)


def test_large_early_gradients_leave_no_trace():
    def start_far_away(epoch, layer):
        if epoch == 0:
            torch.nn.init.constant_(layer.weight, 1e7)

    assert mean_of([1.0, 2.0, 6.0], 70, start_far_away).weight.item() == pytest.approx(3 - 0.1, abs=1e-4)


def test_a_layer_that_is_frozen_gets_no_gradient_once_the_table_has_none():
    layer = mean_of([1.0, 2.0, 6.0], 4, lambda epoch, layer: layer.bias.requires_grad_(epoch < 2))
    assert layer.bias.grad is None


class Endless(torch.utils.data.IterableDataset):
    def __iter__(self):
        while True:
            yield from BATCHES


def noisy(batch):
    return batch[0] + 0.1 * torch.randn_like(batch[0]), batch[1]


@pytest.mark.parametrize(
    ("loader", "settings", "options", "message"),
    [
        (problem.loader(shuffle=True), {}, {}, "do not repeat"),
        (problem.loader(shuffle=True, generator=torch.Generator()), {}, {}, "do not repeat"),
        (DataLoader(BATCHES, batch_size=None, collate_fn=noisy), {}, {}, "no random augmentation"),
        (
            DataLoader(BATCHES[:2], None, sampler=WeightedRandomSampler([3, 1], 40, generator=torch.Generator())),
            {},
            {},
            "do not repeat",
        ),
        (in_new_order(), {}, {"accumulate_grad_batches": 2}, "the same ones must meet"),
        (problem.loader(), {"memory_budget": 3000}, {}, r"5 updates, would take 3.55e\+03 bytes.*memory_budget"),
        (DataLoader(Endless(), batch_size=None), {}, {"max_steps": 9}, "their number is unknown"),
    ],
)
def test_a_fit_that_cannot_work_is_refused_before_its_first_step(loader, settings, options, message):
    module, trainer = Regression(), problem.trainer(problem.callback("saga", **settings), **options)
    with pytest.raises(ls.SparsityError, match=f"{message}.*ProxSVRG"):
        trainer.fit(module, loader)
    assert_same_weights(weights(module), weights(Regression()))


def test_a_plain_loop_is_refused_too():
    with pytest.raises(ls.SparsityError, match="do not repeat"):
        loop(problem.loader(shuffle=True), 1)
    module = Regression()
    optimizer = ls.SparseOptimizer(torch.optim.SGD(module.parameters()), module, **problem.CASES["saga"])
    with pytest.raises(ls.SparsityError, match="begin_epoch"):
        optimizer.step(problem.closure(optimizer, module, BATCHES[0]))


def test_data_that_changes_later_is_refused_then():
    loader = problem.Batches(BATCHES)
    change = LambdaCallback(on_train_epoch_end=lambda *_: loader.batches.__setitem__(2, changed))
    changed = noisy(BATCHES[2])
    trainer = problem.trainer(problem.callback("saga"), change)
    with pytest.raises(ls.SparsityError, match="do not repeat"):
        trainer.fit(Regression(), loader)
    assert trainer.global_step == 7


def test_a_run_that_resumes_on_other_batches_fills_a_new_table(tmp_path):
    (first := problem.trainer(problem.callback("saga"), max_epochs=1)).fit(Regression(), problem.Batches(BATCHES))
    first.save_checkpoint(path := tmp_path / "saga.ckpt")
    others = [[rows.flip(0) for rows in batch] for batch in BATCHES]
    trainer = problem.trainer(problem.callback("saga"), max_epochs=3)
    trainer.fit(Regression(), problem.Batches(others), ckpt_path=path)
    trainer.save_checkpoint(later := tmp_path / "later.ckpt")
    old, new = (torch.load(file)["lightning_sparse"]["policy"]["table"].keys() for file in (path, later))
    assert len(new) == 5
    assert old.isdisjoint(new)


@pytest.mark.parametrize("method", [ls.SAGA(0.5), ls.ProxSPIDER(0.5)], ids=repr)
def test_a_target_is_met_and_not_passed(method):
    found = loop(BATCHES, 4, method, groups=problem.FAMILIES[1:], target_sparsity=3 / 7, total_steps=20, rounds=3)
    assert int((found["net.2.weight"] == 0).all(1).sum()) == 3


def test_a_batch_is_known_by_its_contents():
    rows = torch.arange(12.0).view(4, 3)
    alike = [{"x": x, "name": "a"} for x in (rows[:2], rows[:2].clone(), rows[:2].T.contiguous().T)]
    assert len(set(map(fingerprint, alike))) == 1
    others = [
        rows[2:],
        rows[:2].view(3, 2),
        rows[:2].bfloat16(),
        rows[:2].to_sparse(),
        rows[2:].to_sparse(),
        rows[0, 0],
    ]
    assert len({fingerprint({"x": x, "name": "a"}) for x in [rows[:2], *others]}) == 7
    with pytest.raises(ls.SparsityError, match="only tensors, arrays and plain data"):
        fingerprint([lambda: None])
