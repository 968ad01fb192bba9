"""Whole weights from sharded runs: read from their checkpoints, and gathered while they run."""

import shutil
import warnings

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import lightning_sparse as ls
from lightning_sparse.export.checkpoints import read_checkpoint
from lightning_sparse.export.gathering import gather_weights, whole_copy
from tests.helpers import engines, problem
from tests.helpers.engines import deepspeed_is_before
from tests.helpers.launching import launch
from tests.helpers.squad_samples import FSDPOnCPU

IMAGES = torch.randn(8, 3, 4, 4, generator=torch.Generator().manual_seed(0))
# The engine, its precision, and additions to DeepSpeed's config and to the ZeRO section of that.
RUNS = {
    "bf16_optimizer": ("zero1", "bf16-true", {"data_types": {"grad_accum_dtype": "fp32"}}, {}),
    "zero1": ("zero1", "bf16-true", {}, {}),
    "round_robin": ("zero2", "bf16-true", {}, {"round_robin_gradients": True}),
    "zero3": ("zero3", "bf16-true", {}, {}),
    "fsdp1": ("fsdp1", "32-true", {}, {}),
    "fsdp2": ("fsdp2", "32-true", {}, {}),
}
if deepspeed_is_before("0.19.9"):  # The callback refuses that setting there.
    del RUNS["bf16_optimizer"]
ZERO_RUNS = [name for name, (engine, *_) in RUNS.items() if engine.startswith("zero")]


class Awkward(pl.LightningModule):
    """It has channels-last, frozen and tied weights, buffers, a hook, and sizes that two ranks cannot share evenly."""

    def __init__(self, channels_last=True):
        super().__init__()
        torch.manual_seed(0)
        convolutions = [nn.Conv2d(3, 5, 3), nn.BatchNorm2d(5), nn.ReLU(), nn.Conv2d(5, 7, 2), nn.Flatten()]
        self.net = nn.Sequential(*convolutions, nn.Linear(7, 3), nn.Tanh(), nn.Linear(3, 3, False), nn.Linear(3, 3))
        self.net[8].weight = self.net[7].weight
        self.net[5].weight.requires_grad_(False)
        self.net[6].register_forward_hook(lambda layer, inputs, output: 2 * output)
        if channels_last:
            self.to(memory_format=torch.channels_last)

    def configure_model(self):
        if self._trainer and isinstance(self.trainer.strategy, engines.ModelParallelStrategy):
            for layer in (self.net[0], self.net[5], self.net):
                engines.fully_shard(layer, mesh=self.device_mesh["data_parallel"])

    def forward(self, images):
        return self.net(images)

    def training_step(self, images):
        return (self(images) - 1).square().mean()

    def validation_step(self, images):
        self.scores = self(images)

    def configure_optimizers(self):
        return problem.base_optimizer("adamw", ((n, p) for n, p in self.named_parameters() if p.requires_grad))


def takes_channels_last(engine):
    """FSDP2 refuses that layout. Newer DeepSpeeds fail on it as they start, when they view the weights as bytes."""
    from deepspeed.runtime import utils

    return not hasattr(utils, "view_as_uint8") if engine.startswith("zero") else engine == "fsdp1"


def fit_and_gather(name):
    engine, precision, config, zero = RUNS[name]
    module = Awkward(channels_last=takes_channels_last(engine))

    def at_end(trainer):
        trainer.save_checkpoint(f"{name}.ckpt")
        result = {"scores": module.scores}
        if name in ZERO_RUNS:
            from deepspeed.utils import safe_get_full_fp32_param

            trained = ((n, p) for n, p in module.named_parameters() if p.requires_grad)
            result["master"] = {n: safe_get_full_fp32_param(p).detach().clone() for n, p in trained}
            result["optimizer"] = type(trainer.model.optimizer).__name__
        if engine in ("zero3", "fsdp1", "fsdp2"):
            result["gathered"] = weights = gather_weights(trainer.model)
            if trainer.is_global_zero:  # Any trace of the engine in the copy would wait for the other rank.
                copy = whole_copy(module, weights).eval()
                result["copy"] = copy(IMAGES.to(copy.net[0].weight.dtype)).detach()
                ls.save_compact(copy, f"{name}-copy")
        return result

    end = engines.AtEnd(at_end)
    # Tied layers must lie in one unit of FSDP, whose sharded state dict refuses channels-last weights.
    strategy = FSDPOnCPU(auto_wrap_policy={nn.Conv2d}) if engine == "fsdp1" else engines.strategy(engine)
    options = {"precision": precision, "max_epochs": 1, "use_distributed_sampler": False}
    trainer = problem.trainer(end, strategy=strategy, devices=2, **options)
    if name in ZERO_RUNS:
        trainer.strategy.config |= config
        trainer.strategy.config["zero_optimization"] |= zero
    trainer.fit(module, problem.Batches([IMAGES] * 3), problem.Batches([IMAGES]))
    return end.result


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    ranks = launch("tests.helpers.engines:run_checks", 2, folder, __name__, [("fit_and_gather", name) for name in RUNS])
    return folder, *({name: result for (_, name), result in results.items()} for results in ranks)


def assert_computes(model, scores):
    tolerance = 1e-5 if scores.dtype == torch.float32 else 2e-2
    torch.testing.assert_close(model.to(scores.dtype).eval()(IMAGES.to(scores.dtype)), scores, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_computes_what_the_run_did(runs, name):
    with warnings.catch_warnings(action="error", category=ls.SparsityWarning):
        model = ls.load_weights(runs[0] / f"{name}.ckpt", Awkward())
    assert_computes(model, runs[1][name]["scores"])


@pytest.mark.parametrize("name", ZERO_RUNS)
def test_a_zero_checkpoint_gives_the_master_weights_exactly(runs, name):
    result, loaded = runs[1][name], read_checkpoint(runs[0] / f"{name}.ckpt")["state_dict"]
    assert (result["optimizer"] == "BF16_Optimizer") == (name == "bf16_optimizer")
    # DeepSpeed's own accessor misreads the round-robin order, which changes no number.
    master = runs[1]["zero1" if name == "round_robin" else name]["master"]
    problem.assert_same_weights({key: loaded[key] for key in master}, master)
    assert not torch.equal(loaded["net.0.weight"], loaded["net.0.weight"].bfloat16().float())
    assert torch.equal(loaded["net.8.weight"], loaded["net.7.weight"])
    assert torch.equal(loaded["net.5.weight"].bfloat16(), Awkward().net[5].weight.bfloat16())


@pytest.mark.parametrize("name", [name for name in ZERO_RUNS if name != "zero3"])
def test_master_weights_in_an_unknown_order_are_not_believed(runs, name, tmp_path):
    checkpoint = shutil.copytree(runs[0] / f"{name}.ckpt", tmp_path / "copy")
    (file,) = checkpoint.rglob("*model_states.pt")
    content = torch.load(file, weights_only=False)
    content["param_shapes"][0] = dict(reversed(content["param_shapes"][0].items()))
    torch.save(content, file)
    with pytest.warns(ls.SparsityWarning, match="is not the model's"):
        assert_computes(ls.load_weights(checkpoint, Awkward()), runs[1][name]["scores"])


@pytest.mark.skipif("bf16_optimizer" not in RUNS, reason="needs a newer DeepSpeed")
def test_a_bf16_optimizers_folder_without_one_ranks_file_is_refused(runs, tmp_path):
    checkpoint = shutil.copytree(runs[0] / "bf16_optimizer.ckpt", tmp_path / "copy")
    min(checkpoint.rglob("*optim_states.pt")).unlink()
    with pytest.raises(ls.SparsityError, match="1 of 2 ranks"):
        ls.load_weights(checkpoint, Awkward())


@pytest.mark.parametrize("name", ["zero3", "fsdp1", "fsdp2"])
def test_the_first_rank_alone_gets_an_ordinary_copy(runs, name):
    folder, first, second = runs
    assert second[name]["gathered"] == {}
    torch.testing.assert_close(first[name]["copy"], first[name]["scores"])
    copy = ls.load_compact(folder / f"{name}-copy", Awkward())
    assert_computes(copy, first[name]["scores"])
    assert copy.net[8].weight is copy.net[7].weight
    assert [key for key, parameter in copy.named_parameters() if not parameter.requires_grad] == ["net.5.weight"]
