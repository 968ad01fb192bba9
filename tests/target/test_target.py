"""A target is met and never passed, counted from the weights alone."""

import math

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import lightning_sparse as ls
from lightning_sparse.target.schedule import Target
from lightning_sparse.target.selection import Selector
from tests.helpers import problem

WIDTHS = (24, 40)


class Wide(problem.Regression):
    def __init__(self, optimizer="adamw"):
        super().__init__(optimizer)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(3)
            first, second = WIDTHS
            layers = nn.Linear(problem.FEATURES, first), nn.Linear(first, second), nn.Linear(second, 1)
        self.net = nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])

    def validation_step(self, batch, batch_idx):
        # Always worse than before, as the scores of a model that is being pruned can be.
        self.log("val_loss", float(self.global_step))


def kept(weights):
    return [int(((weights[f"net.{i}.weight"] != 0).any(1) | (weights[f"net.{i}.bias"] != 0)).sum()) for i in (0, 2)]


def size(widths, unit):
    first, second = widths
    products = problem.FEATURES * first + first * second + second
    return {"groups": first + second, "parameters": products + first + second + 1, "flops": products}[unit]


def assert_met(weights, target, unit, block=1):
    """Not passed, and no further block could have gone."""
    widths = kept(weights)
    floor = (1 - target) * size(WIDTHS, unit)
    assert size(widths, unit) >= floor - 1e-9
    for fewer in ([widths[0] - block, widths[1]], [widths[0], widths[1] - block]):
        assert min(fewer) <= 0 or size(fewer, unit) < floor


class Watch(pl.Callback):
    def __init__(self):
        self.kept = []

    def on_train_batch_end(self, trainer, module, *_):
        self.kept.append(kept(problem.weights(module)))


def fit(*callbacks, validate=False, **options):
    module = Wide()
    trainer = problem.trainer(*callbacks, **{"max_epochs": 6, "num_sanity_val_steps": 0, **options})
    trainer.fit(module, problem.loader(), problem.loader(12) if validate else None)
    return trainer, problem.weights(module)


pytestmark = pytest.mark.filterwarnings("ignore:You defined a `validation_step`")


@pytest.mark.parametrize("unit", ["groups", "parameters", "flops"])
@pytest.mark.parametrize("target", [0.1, 0.5, 0.9])
def test_targets_are_met_in_every_unit(target, unit):
    trainer, weights = fit(ls.SparsityCallback(target_sparsity=target, target_unit=unit))
    assert_met(weights, target, unit)
    metrics, widths = trainer.callback_metrics, kept(weights)
    assert metrics["sparsity/group_sparsity"] == pytest.approx(1 - sum(widths) / sum(WIDTHS))
    assert metrics["sparsity/parameters_left"] == pytest.approx(size(widths, "parameters") / size(WIDTHS, "parameters"))
    assert metrics["sparsity/target"] == pytest.approx(target)


def test_parameters_and_flops_are_those_of_the_export():
    trainer, _ = fit(ls.SparsityCallback(target_sparsity=0.6, target_unit="flops"))
    module, example = trainer.lightning_module, torch.randn(4, problem.FEATURES)
    small, flops = ls.compact(module, example), []
    for model in (module, small):
        with FlopCounterMode(display=False) as counter:
            model(example)
        flops.append(counter.get_total_flops())
    assert trainer.callback_metrics["sparsity/flops_left"] == pytest.approx(flops[1] / flops[0])
    assert sum(p.numel() for p in small.parameters()) == size(kept(problem.weights(module)), "parameters")


def test_the_default_is_three_tenths_of_the_groups():
    assert_met(fit(ls.SparsityCallback())[1], 0.3, "groups")


@pytest.mark.parametrize(
    "method", [None, ls.HSPG(1.0, prox_for=4, epsilon=0.9), ls.AdaHSPG(1.0, epsilon=0.9), ls.ProxSG(3.0)], ids=repr
)
def test_a_target_is_never_passed_and_its_zeros_stay_however_strong_the_method(method):
    watch = Watch()
    _, weights = fit(ls.SparsityCallback(method, target_sparsity=0.25), watch)
    assert_met(weights, 0.25, "groups")
    totals = [sum(widths) for widths in watch.kept]
    assert totals == sorted(totals, reverse=True)
    assert totals[:3] == [64] * 3, "the warm-up is a tenth of the run"
    assert totals[17] == 48, "pruning takes the next half"


def test_a_group_fades_over_its_round():
    norms = []

    class Norms(pl.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            norms.append(torch.cat([module.net[2].weight, module.net[2].bias[:, None]], 1).norm(dim=1).detach())

    fit(ls.SparsityCallback(target_sparsity=0.5, prune_after=5, prune_for=10, rounds=1), Norms())
    fading = torch.stack(norms[5:15])[:, norms[-1] == 0]
    assert fading.numel() > 0
    assert (fading[:-1] > 0).all()
    assert (fading <= fading[0] * torch.linspace(1, 0, 10)[:, None] + 1e-6).all()


def test_ranking_is_across_layers_and_by_effect_on_the_loss():
    module = Wide("sgd")
    with torch.no_grad():
        module.net[2].weight[:8] *= 10  # The largest rows, but nothing reads them.
        module.net[4].weight[:, :8] = 0
    module.net[4].weight.requires_grad_(False)
    problem.trainer(ls.SparsityCallback(target_sparsity=8 / 64)).fit(module, problem.loader())
    assert (module.net[2].weight[:8] == 0).all()
    assert kept(problem.weights(module)) == [24, 32]


def test_long_rounds_rank_from_a_sample_of_the_gradients():
    module, batch = Wide("sgd"), problem.dataset()[:]
    with torch.no_grad():
        module.net[2].weight[-8:] *= 10
        module.net[4].weight[:, -8:] = 0
    timing = {"prune_after": 7, "prune_for": 300, "rounds": 1, "example_input": batch[0]}
    base = torch.optim.SGD(module.net[:4].parameters(), 0.01)
    optimizer = ls.SparseOptimizer(base, module, target_sparsity=8 / 64, **timing)
    for _ in range(310):
        optimizer.step(problem.closure(optimizer, module, batch))
    assert (module.net[2].weight[-8:] == 0).all()
    assert kept(problem.weights(module)) == [24, 32]


def test_a_costly_layer_of_channels_is_not_drained():
    shapes = {"costly": (8, 100), "cheap": (8, 50)}
    saliency = [[1.0] * 8, [1.0] * 8]
    removed = {}
    for kind in ("neurons", "channels"):
        structure = ls.Structure(tuple(ls.GroupFamily(name, {name: 0}, kind=kind) for name in shapes))
        selector = Selector(Target(0.6, "parameters", 0, 1, 1, None, 1), structure, shapes)
        removed[kind] = [len(groups) for groups in selector.choose(saliency, [[], []], 0.6, fill=True)]
    assert removed == {"neurons": [7, 0], "channels": [5, 4]}


def test_no_layer_is_emptied():
    assert kept(fit(ls.SparsityCallback(target_sparsity=62 / 64))[1]) == [1, 1]


def test_a_cap_on_each_layer():
    assert kept(fit(ls.SparsityCallback(target_sparsity=0.5, max_layer_sparsity=0.5))[1]) == [12, 20]


def test_kept_widths_are_rounded():
    _, weights = fit(ls.SparsityCallback(target_sparsity=0.7, target_unit="parameters", round_to=5))
    assert all(width % 5 == 0 or width == dense for width, dense in zip(kept(weights), WIDTHS, strict=True))
    assert_met(weights, 0.7, "parameters", block=5)


@pytest.mark.parametrize("method", [None, ls.HSPG(1.0, prox_for=4), ls.AdaHSPG(0.5)], ids=repr)
@pytest.mark.parametrize("target", [0.1, 0.9])
def test_a_target_on_single_entries_is_exact(target, method):
    _, weights = fit(ls.SparsityCallback(method, groups="elements", target_sparsity=target))
    layers = [weight for name, weight in weights.items() if name.endswith("weight")]
    assert sum(int((layer == 0).sum()) for layer in layers) == math.floor(target * size(WIDTHS, "flops"))
    assert all(layer.any() for layer in layers)


def test_single_entries_respect_the_cap_and_break_ties():
    module = Wide("sgd")
    for index, layer in enumerate(module.net[::2]):
        nn.init.constant_(layer.weight, 0.01 * (index + 1))
    callback = ls.SparsityCallback(groups="elements", target_sparsity=0.5, max_layer_sparsity=0.75)
    optimizer = torch.optim.SGD(module.parameters(), lr=0)
    module.configure_optimizers = lambda: optimizer
    problem.trainer(callback).fit(module, problem.loader())
    assert [int((layer.weight == 0).sum()) for layer in module.net[::2]] == [198, 632 - 198, 0]


def test_a_run_of_unknown_length_takes_durations_in_steps():
    with pytest.raises(ls.SparsityError, match="Give prune_after in optimizer steps"):
        fit(ls.SparsityCallback(), max_epochs=-1)
    stop = pl.callbacks.LambdaCallback(on_train_epoch_end=lambda t, _: setattr(t, "should_stop", t.global_step >= 10))
    assert_met(fit(ls.SparsityCallback(prune_after=2, prune_for=6), stop, max_epochs=-1)[1], 0.3, "groups")


def test_stopping_before_the_target_warns():
    with pytest.warns(ls.SparsityWarning, match="ended after 10 steps.*met at step 18.*min_steps"):
        fit(ls.SparsityCallback(), EarlyStopping("val_loss", patience=1), validate=True)


def test_a_penalty_that_zeroes_nothing_warns():
    with pytest.warns(ls.SparsityWarning, match="no zero group.*Raise lam"):
        fit(ls.SparsityCallback(ls.HSPG(1e-6)))


def test_the_best_checkpoint_is_one_that_meets_the_target(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="val_loss")
    fit(ls.SparsityCallback(), best, validate=True, enable_checkpointing=True)
    assert_met(torch.load(best.best_model_path, weights_only=True)["state_dict"], 0.3, "groups")
    assert (tmp_path / "epoch=0-step=5.ckpt").exists(), "the dense one is not deleted"


def test_a_dense_best_checkpoint_of_a_penalty_run_warns(tmp_path):
    callback = ls.SparsityCallback(ls.HSPG(0.6, prox_for=0.5, epsilon=0.9))
    with pytest.warns(ls.SparsityWarning, match="The best checkpoint.* has 0 zero groups"):
        fit(callback, ModelCheckpoint(tmp_path, monitor="val_loss"), validate=True, enable_checkpointing=True)


def moving_average():
    if not hasattr(pl.callbacks, "EMAWeightAveraging"):
        pytest.skip("this Lightning has no WeightAveraging")
    return pl.callbacks.EMAWeightAveraging()


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("average", [moving_average, lambda: StochasticWeightAveraging(0.01, 2, device=None)])
def test_averaged_weights_keep_the_zeros(average, first, tmp_path):
    callbacks = [average(), ls.SparsityCallback()]
    last = ModelCheckpoint(tmp_path)
    _, weights = fit(*(callbacks if first else callbacks[::-1]), last, validate=True, enable_checkpointing=True)
    assert_met(weights, 0.3, "groups")
    # In torch 2.9, the state of SWA's scheduler holds a function.
    assert_met(torch.load(last.best_model_path, weights_only=False)["state_dict"], 0.3, "groups")


def test_a_fixed_checkpoint_name_goes_to_the_pruned_model(tmp_path):
    fit(ls.SparsityCallback(), ModelCheckpoint(tmp_path, "best", "val_loss"), validate=True, enable_checkpointing=True)
    assert_met(torch.load(tmp_path / "best.ckpt")["state_dict"], 0.3, "groups")
    assert kept(torch.load(tmp_path / "best-before-target.ckpt")["state_dict"]) != kept(fit(ls.SparsityCallback())[1])


def test_patience_that_ran_out_during_pruning_does_not_cut_recovery_short():
    trainer, _ = fit(ls.SparsityCallback(), EarlyStopping("val_loss", patience=1), validate=True, min_steps=18)
    assert trainer.global_step == 25


def test_zeros_that_something_else_undoes_are_noticed():
    undo = pl.callbacks.LambdaCallback(on_train_end=lambda _, module: module.load_state_dict(Wide().state_dict()))
    with pytest.warns(ls.SparsityWarning, match="removed 19 groups, but only 0 are zero"):
        fit(undo, ls.SparsityCallback())
