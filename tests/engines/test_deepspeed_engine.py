"""How the engine shares DeepSpeed's step, reads its weights, and meets other releases."""

import gc
import warnings
from importlib.metadata import version

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import lightning_sparse as ls
from lightning_sparse.engines import engine_for, placement_of
from tests.helpers import problem
from tests.helpers.deepspeed_problem import (
    FAMILIES,
    SAMPLES,
    Awkward,
    allow_fp16,
    callback,
    config,
    fit,
    one_process,
    results_of,
    working_weights,
)
from tests.helpers.engines import deepspeed_is_before, distributed_trainer, share_of
from tests.helpers.launching import launch

pytestmark = pytest.mark.filterwarnings("ignore::lightning_sparse.SparsityWarning")

STAGES = {
    "2": config(2),
    "3": config(3),
    "3_offload": config(3, {"offload_optimizer": {"device": "cpu"}}),
    "bf16_optimizer": config(1, data_types={"grad_accum_dtype": "fp32"}),
}
RESUMED = {
    "round_robin": config(2, {"round_robin_gradients": True}),
    "elastic": config(2, {"elastic_checkpoint": True}),
}
FAULTS = {
    "accumulate_grad_batches": (config(2), {"accumulate_grad_batches": 2}, "0.18.9"),
    "contiguous_gradients": (config(1, {"contiguous_gradients": False}), {}, "0.19.9"),
    "grad_accum_dtype": (STAGES["bf16_optimizer"], {"precision": "bf16-true"}, "0.19.9"),
}
if deepspeed_is_before("0.19.9"):
    del STAGES["bf16_optimizer"]
GONE = [(2, "bit16_groups_flat"), (3, "sub_group_to_group_id")]

result = results_of(
    __name__,
    [
        *(("counted_steps", stage) for stage in STAGES),
        ("bytes_at_a_step",),
        *(("read_at_every_batch", stage) for stage in (2, 3)),
        *(("skips", stage) for stage in (2, 3)),
        ("rising_loss_scale",),
        ("full_weights",),
        *(("resumed", name) for name in RESUMED),
        *(("as_release", release) for release in ("0.17.6", "0.20.99", "0.21.0+abc123", "1.0.0")),
        *(("as_release", "0.18.0", fault) for fault in FAULTS),
        *(("without_attribute", *gone) for gone in GONE),
    ],
)


class CountsPerGroup(torch.optim.Optimizer):
    """Keeps its count in the parameter group and raises it at each call, as fused Adams do."""

    def __init__(self, groups):
        super().__init__(groups, {"calls": 0})

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            group["calls"] += bool(group["params"])
            for parameter in group["params"]:
                parameter.sub_(parameter.grad, alpha=group["lr"] / group["calls"])


def counted_steps(stage):
    class Counting(Awkward):
        def configure_optimizers(self):
            return CountsPerGroup(self.parameter_groups())

    def kept(trainer):
        return working_weights(trainer), [group["calls"] for group in trainer.optimizers[0].optimizer.param_groups]

    def without_grad(trainer, _):
        """On its own, DeepSpeed 0.18.9 cannot gather on gloo otherwise."""
        trainer.optimizers[0].step = torch.no_grad()(trainer.optimizers[0].step)

    alone = pl.callbacks.LambdaCallback(on_train_start=without_grad)
    options = {"keep": kept, "precision": "bf16-true", "max_epochs": 1}
    no_penalty = ls.SparsityCallback(ls.ProxSG(0.0), groups="elements", verbose=False)
    settings = STAGES[stage] | {"gradient_clipping": 0.5}
    return [fit(settings, added, module=Counting(), **options) for added in (alone, no_penalty)]


@pytest.mark.parametrize("stage", STAGES)
def test_the_optimizer_is_called_as_deepspeed_alone_calls_it(result, stage):
    (alone, calls_alone), (with_us, calls) = result("counted_steps", stage)
    assert calls == calls_alone
    problem.assert_same_weights(with_us, alone)


WIDTH, LAYERS = 100, 8


def bytes_at_a_step():
    def live_bytes():
        tensors = [found for found in gc.get_objects() if type(found) is torch.Tensor and found.dtype == torch.float32]
        return sum({t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}.values())

    def peak(*callbacks):
        module, seen = problem.Regression(), []
        layers = [nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(LAYERS)]
        module.net = nn.Sequential(nn.Linear(problem.FEATURES, WIDTH), *layers, nn.Linear(WIDTH, 1))
        optimizer = torch.optim.SGD(module.parameters())
        optimizer.register_step_pre_hook(lambda *_: seen.append(live_bytes()))
        module.configure_optimizers = lambda: optimizer
        before = pl.callbacks.LambdaCallback(on_before_optimizer_step=lambda *_: seen.append(live_bytes()))
        gc.collect()
        fit(config(3), *callbacks, before, module=module, max_steps=1, precision="bf16-true")
        return max(seen[1:]) - seen[0]

    return peak(ls.SparsityCallback(ls.ProxSG(0.01), groups="rows", verbose=False))


def test_a_step_holds_one_sub_group_s_gradient_in_fp32(result):
    one_layer = 4 * WIDTH * WIDTH / 2
    assert one_layer <= result("bytes_at_a_step") < 1.5 * one_layer


def read_at_every_batch(stage):
    differences = []

    def state(module):
        return [(p.shape, p.data_ptr(), getattr(p, "ds_status", None)) for p in module.parameters()]

    def read(trainer, module, *_):
        engine, before = engine_for(trainer.model, None), state(module)
        for reader in [engine, placement_of(module)] if stage == 3 else [engine]:
            seen = {name: weight.clone() for name, weight in reader.whole_weights(engine.shapes)}
            differences.append(state(module) != before)
        read.last = seen
        engine.publish()

    settings, reading = (
        config(stage, {"round_robin_gradients": True}),
        pl.callbacks.LambdaCallback(on_train_batch_end=read),
    )
    return fit(settings, callback("hspg")), fit(settings, callback("hspg"), reading), read.last, differences


@pytest.mark.parametrize("stage", [2, 3])
def test_reading_and_publishing_whole_weights_disturbs_nothing(result, stage):
    undisturbed, final, read, differences = result("read_at_every_batch", stage, rank=1)
    problem.assert_same_weights(final, undisturbed)
    problem.assert_same_weights(read, final)
    assert differences
    assert not any(differences)


def in_fp16(scaling, *callbacks, stage=2, **options):
    with pytest.MonkeyPatch.context() as patch:
        allow_fp16(patch)
        return fit(config(stage, fp16={"enabled": True, **scaling}), *callbacks, precision="16-true", **options)


def skips(stage):
    """The scale starts too high, so the first steps are skipped. The timetable needs every step of the run."""
    sparsity = ls.SparsityCallback(
        target_sparsity=0.5, groups=FAMILIES, prune_after=0, prune_for=9, rounds=3, verbose=False
    )

    def kept(trainer):
        return working_weights(trainer), trainer.model.skipped_steps

    return in_fp16({"initial_scale_power": 18, "hysteresis": 1}, sparsity, stage=stage, keep=kept, max_epochs=3)


@pytest.mark.parametrize("stage", [2, 3])
def test_a_target_is_met_though_fp16_skips_steps(result, stage):
    weights, skipped = result("skips", stage)
    assert 0 < skipped < 9
    zero = [
        (weights["conv.weight"] == 0).transpose(0, 1).flatten(1).all(1),
        (weights["hidden.weight"] == 0).all(1),
        (weights["shared.weight"] == 0).all(0),
    ]
    assert torch.cat(zero).sum() in (8, 9), "half of the 17 groups"


def rising_loss_scale():
    return in_fp16({"initial_scale_power": 4, "loss_scale_window": 2}, callback("prox_svrg"))


def test_a_snapshot_is_right_while_the_loss_scale_rises(result):
    problem.assert_same_weights(result("rising_loss_scale"), one_process("prox_svrg"), 0.005)


def full_weights():
    """Go on under ZeRO-3 from the single file that DDP wrote after one epoch."""
    trainer = distributed_trainer(
        "ddp", callback("hspg"), max_epochs=1, strategy_options={"find_unused_parameters": True}
    )
    trainer.fit(Awkward(), share_of(problem.loader(SAMPLES), trainer))
    trainer.save_checkpoint("whole.ckpt")
    return fit(config(3), callback("hspg"), ckpt_path="whole.ckpt", strategy={"load_full_weights": True})


def test_training_goes_on_from_the_weights_that_load_full_weights_loaded(result):
    problem.assert_same_weights(result("full_weights"), one_process("hspg"), 1e-5)


class WithStepInGroups(Awkward):
    """DeepSpeed resumes an elastic checkpoint only if the groups have a step count, as fused Adams' do."""

    def parameter_groups(self):
        return [group | {"step": 0} for group in super().parameter_groups()]


def resumed(name):
    def run(**options):
        return fit(RESUMED[name], callback("hspg"), module=WithStepInGroups(), **options)

    run(max_epochs=1, keep=lambda trainer: trainer.save_checkpoint(name))
    return run(ckpt_path=name)


@pytest.mark.parametrize("name", RESUMED)
def test_a_run_resumes_from_another_layout_of_checkpoint(result, name):
    problem.assert_same_weights(result("resumed", name), one_process("hspg"), 1e-5)


def as_release(release, fault=None):
    settings, options = FAULTS[fault][:2] if fault else (config(2), {})
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr("deepspeed.__version__", release)
        weights = fit(settings, callback("hspg"), **options)
    return weights, [str(warning.message) for warning in caught if warning.category is ls.SparsityWarning]


@pytest.mark.parametrize(("release", "warns"), [("0.20.99", False), ("0.21.0+abc123", True), ("1.0.0", True)])
def test_a_newer_release_trains_with_a_warning(result, release, warns):
    weights, messages = result("as_release", release)
    problem.assert_same_weights(weights, one_process("hspg"), 1e-5)
    assert any(f"DeepSpeed {release} is newer" in message for message in messages) == warns


def test_an_older_release_is_refused(result):
    assert "DeepSpeed 0.17.6 is too old" in str(result("as_release", "0.17.6"))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_setting_is_refused_under_a_release_that_loses_gradients_with_it(result, fault):
    assert fault in str(result("as_release", "0.18.0", fault))
    assert f"Install DeepSpeed {FAULTS[fault][2]}" in str(result("as_release", "0.18.0", fault))


def without_attribute(stage, name):
    drop = pl.callbacks.LambdaCallback(on_fit_start=lambda trainer, _: delattr(trainer.optimizers[0], name))
    return fit(config(stage), drop, callback("hspg"))


@pytest.mark.parametrize(("stage", "name"), GONE)
def test_a_private_attribute_that_has_gone_is_an_error_that_names_the_release(result, stage, name):
    error = result("without_attribute", stage, name)
    assert isinstance(error, ls.SparsityError)
    assert f"DeepSpeed {version('deepspeed')}" in str(error)
    assert name in str(error)


def round_robin():
    return fit(config(2, {"round_robin_gradients": True}), callback("hspg"))


def test_a_reordered_buffer_on_three_ranks_equals_one_process(tmp_path):
    for weights in launch(f"{__name__}:round_robin", 3, tmp_path):
        problem.assert_same_weights(weights, one_process("hspg"), 1e-5)
