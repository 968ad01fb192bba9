"""Each of DeepSpeed's options that touches layout, gradient scale or stepping equals one process, or is refused."""

import re
from typing import NamedTuple

import pytest
import torch
from torch import nn

import lightning_sparse as ls
from tests.helpers import ROOT, problem
from tests.helpers.deepspeed_problem import (
    Awkward,
    allow_fp16,
    callback,
    config,
    fit,
    one_process,
    results_of,
    working_weights,
)
from tests.helpers.engines import deepspeed_is_before

pytestmark = pytest.mark.filterwarnings("ignore::lightning_sparse.SparsityWarning")


class Setting(NamedTuple):
    config: dict
    precision: str = "32-true"
    tolerance: float = 1e-5
    since: str = "0.18"
    module: type = Awkward


class HalfTheLoss(Awkward):
    """Its gradients, summed over two ranks, are the mean."""

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) / 2


def in_bf16(settings, since="0.18"):
    return Setting(settings, "bf16-true", 0.03, since)


CPU, NVME = {"device": "cpu"}, {"device": "nvme", "nvme_path": "nvme"}
FOR_STAGE_3 = {"offload_param": NVME, "offload_optimizer": {**NVME, "super_offload": True}}
FOR_STAGE_3 |= {f"zero_quantized_{what}": True for what in ("weights", "nontrainable_weights", "gradients")}
TINY_BUCKETS = {"reduce_bucket_size": 8, "allgather_bucket_size": 8}
UNFUSED = {"contiguous_gradients": False, "reduce_scatter": False, "overlap_comm": False, "allgather_partitions": False}
LOW_MASTER = {"enabled": True, "bf16_master_weights_and_grads": True, "bf16_optimizer_states": True}
FP16 = {"enabled": True, "initial_scale_power": 8}
# Options that do not meet in DeepSpeed's code share a run.
SETTINGS = {
    "round_robin_1": Setting(config(1, {"round_robin_gradients": True})),
    "round_robin_2": Setting(config(2, {"round_robin_gradients": True, "overlap_comm": True, **TINY_BUCKETS})),
    "round_robin_offload": Setting(config(2, {"round_robin_gradients": True, "offload_optimizer": CPU})),
    "alignment": Setting(config(2, {"parameter_alignment": True, "compute_grad_norm": False}), since="0.20"),
    "aligned_round_robin": Setting(
        config(1, {"parameter_alignment": True, "round_robin_gradients": True}), since="0.20"
    ),
    "retained_gradients": Setting(
        config(2, {"offload_optimizer": CPU, "retain_gpu_grad_partition_until_step": True}), since="0.20"
    ),
    "predivided_1": Setting(config(1, UNFUSED, gradient_predivide_factor=4.0), since="0.19.9"),
    "predivided_2": Setting(config(2, UNFUSED, gradient_predivide_factor=4.0), since="0.19.9"),
    "predivided_3": Setting(config(3, UNFUSED, gradient_predivide_factor=4.0)),
    "prescaled_1": Setting(config(1, {"use_multi_rank_bucket_allreduce": False}, prescale_gradients=True)),
    "prescaled_2": Setting(config(2, UNFUSED, prescale_gradients=True), since="0.19.9"),
    "prescaled_3": Setting(config(3, {"reduce_scatter": False}, prescale_gradients=True)),
    "summed": Setting(config(2, gradient_allreduce_op="sum"), since="0.20", module=HalfTheLoss),
    "left_from_stage_3": Setting(
        config(2, FOR_STAGE_3, weight_quantization={"quantized_initialization": {"num_bits": 8}})
    ),
    "nothing_to_act_on": Setting(
        config(
            3,
            {"offload_optimizer": {"device": "none", "ratio": 0.5}},
            sequence_parallel_size=2,
            expert_parallel={"enabled": True},
            compile={"deepcompile": True},
        ),
        since="0.20",
    ),
    "clipped_2": Setting(config(2, gradient_clipping=0.5)),
    "clipped_3": Setting(config(3, {"stage3_param_persistence_threshold": 10**6}, gradient_clipping=0.5)),
    "clipped_offload": Setting(config(3, {"offload_optimizer": CPU, "offload_param": CPU}, gradient_clipping=0.5)),
    "nothing_kept": Setting(
        config(
            3,
            {"stage3_model_persistence_threshold": 0, "stage3_max_live_parameters": 0, **TINY_BUCKETS}
            | {"stage3_max_reuse_distance": 0, "stage3_prefetch_bucket_size": 0, "sub_group_size": 1},
        )
    ),
    "other_fetches": Setting(
        config(
            3,
            {"stage3_use_all_reduce_for_fetch_params": True, "memory_efficient_linear": False, "sub_group_size": 10**9},
        )
    ),
    "leaves": Setting(config(3, {"stage3_module_granularity_threshold": 10, "leaf_module": {"names": ["hidden"]}})),
    "sequential_gather": Setting(config(3, {"stage3_allgather_sequential": True}), since="0.18.9"),
    "secondary_partition": Setting(config(3, {"zero_hpz_partition_size": 2})),
    "bf16_communication": Setting(config(2, communication_data_type="bf16"), tolerance=0.01),
    "autocast": Setting(config(3, torch_autocast={"enabled": True, "dtype": "bfloat16"}), tolerance=0.03),
    "default_autocast": Setting(config(2, torch_autocast={"enabled": True}), tolerance=0.03, since="0.20"),
    "quantized_products": Setting(
        config(2, quantization={"subchannel": {"enabled": True}}), tolerance=0.03, since="0.20"
    ),
    "fp32_accumulation_1": in_bf16(config(1, data_types={"grad_accum_dtype": "fp32"}), since="0.19.9"),
    "fp32_accumulation_2": in_bf16(config(2, data_types={"grad_accum_dtype": "fp32"})),
    "fp32_accumulation_3": in_bf16(config(3, data_types={"grad_accum_dtype": "fp32"})),
    "immediate_update": in_bf16(
        config(1, data_types={"grad_accum_dtype": "fp32"}, bf16={"enabled": True, "immediate_grad_update": True}),
        since="0.19.9",
    ),
    "kept_in_fp32": in_bf16(config(3, data_types={"keep_in_fp32_modules": ["unused"]}), since="0.20"),
    "bf16_master_2": in_bf16(config(2, bf16=LOW_MASTER), since="0.18.9"),
    "bf16_master_3": in_bf16(config(3, bf16=LOW_MASTER), since="0.18.9"),
    "fp16_dynamic": Setting(config(2, fp16=FP16), "16-true", 0.005),
    "fp16_static": Setting(config(3, fp16={"enabled": True, "loss_scale": 128}), "16-true", 0.005),
}
AVAILABLE = [name for name, setting in SETTINGS.items() if not deepspeed_is_before(setting.since)]
METHODS = ["hspg", "prox_svrg"]
CONSOLIDATED = ["round_robin_2", "alignment", "nothing_kept"]

REFUSED = {
    "stage": config(0),
    "offload_optimizer.device='nvme'": config(3, {"offload_optimizer": NVME}),
    "offload_param.device='nvme'": config(3, {"offload_param": NVME}),
    "ratio": config(3, {"offload_optimizer": {**CPU, "ratio": 0.5}}),
    "autotp_size": config(2, tensor_parallel={"autotp_size": 2}),
    "sequence_parallel_size": config(2, sequence_parallel_size=2, data_parallel_size=1),
    "mics_shard_size": config(3, {"mics_shard_size": 2}),
    "zero_quantized_weights": config(3, {"zero_quantized_weights": True}),
    "quantize_training": config(2, quantize_training={"enabled": True}),
    "compression_training": config(2, compression_training={"row_pruning": {"shared_parameters": {"enabled": True}}}),
    "sparse_gradients": config(1, sparse_gradients=True),
    "amp": config(1, amp={"enabled": True}),
    "zenflow": config(2, {"zenflow": {}}),
    "reflow": config(3, {"reflow": {}}),
    "super_offload": config(3, {"offload_optimizer": {**CPU, "super_offload": True}}),
    "Muon": config(2, optimizer={"type": "Muon", "params": {}}),
    "managed_gradient_accumulation": config(2, managed_gradient_accumulation=False),
    "elasticity": config(2, elasticity={"enabled": True}),
    "graph_harvesting": config(1, graph_harvesting=True),
    "decoupled": config(2, checkpoint={"writer": {"type": "python", "decoupled": True}}),
    "torch_autocast": config(2, torch_autocast={"enabled": True, "dtype": "float16"}),
}
OTHERS_REFUSED = {
    "nvme_arguments": "NVMe offload",
    "pipeline_module": "pipeline parallelism",
    "experts": "expert parallelism",
    "compiled": "DeepCompile",
    "through_the_wrapper": "ZeRO stage 0",
    "moved_after_set_up": "not in the flat buffer",
    "channels_last": "'conv.weight' is not contiguous",
}

result = results_of(
    __name__,
    [
        *(("trained", name, method) for name in AVAILABLE for method in METHODS),
        *(("refused", name) for name in REFUSED),
        *((name,) for name in OTHERS_REFUSED),
    ],
)


def trained(name, method):
    from deepspeed.utils.zero_to_fp32 import get_fp32_state_dict_from_zero_checkpoint

    def weights(trainer):
        if name not in CONSOLIDATED or method != "hspg":
            return working_weights(trainer), None
        trainer.save_checkpoint(name)
        return working_weights(trainer), dict(get_fp32_state_dict_from_zero_checkpoint(name))

    with pytest.MonkeyPatch.context() as patch:
        allow_fp16(patch)
        setting = SETTINGS[name]
        return fit(setting.config, callback(method), module=setting.module(), keep=weights, precision=setting.precision)


def needs(name):
    if name not in AVAILABLE:
        pytest.skip(f"tested from DeepSpeed {SETTINGS[name].since}")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_equals_one_process(result, name, method):
    needs(name)
    expected = one_process(method, SETTINGS[name].config.get("gradient_clipping"))
    assert 0 < problem.zeros(expected) < 151, "some groups are zero, and not all"
    for rank in (0, 1):
        problem.assert_same_weights(result("trained", name, method, rank=rank)[0], expected, SETTINGS[name].tolerance)


@pytest.mark.parametrize("name", CONSOLIDATED)
def test_the_checkpoint_of_another_layout_holds_the_same_weights(result, name):
    needs(name)
    working, stored = result("trained", name, "hspg")
    problem.assert_same_weights({key: stored[key] for key in working}, working)


class NeverOptimized(Awkward):
    def configure_optimizers(self):
        raise AssertionError("The refusal must come before DeepSpeed builds anything.")


def refused(name):
    return fit(REFUSED[name], callback("hspg"), module=NeverOptimized())


def nvme_arguments():
    arguments = {"stage": 3, "remote_device": "nvme", "offload_parameters": True, "offload_params_device": "nvme"}
    return fit(None, callback("hspg"), module=NeverOptimized(), strategy=arguments)


def pipeline_module():
    from deepspeed.pipe import PipelineModule

    class Pipelined(NeverOptimized):
        def setup(self, stage):
            self.stages = PipelineModule([nn.Linear(2, 2), nn.Linear(3, 3)], num_stages=2, partition_method="uniform")

    return fit(config(1), callback("hspg"), module=Pipelined())


def experts():
    from deepspeed.moe.layer import MoE

    module = Awkward()
    module.experts = MoE(7, nn.Linear(7, 7))
    module.parameter_groups = lambda: [
        {"params": [p for name, p in module.named_parameters() if "deepspeed_experts" not in name]},
        {"params": list(module.experts.deepspeed_moe.experts.parameters()), "moe": True, "name": "ep_size_1"},
    ]
    return fit(config(2), callback("hspg"), module=module)


def compiled():
    class Compiled(Awkward):
        def on_fit_start(self):
            self.trainer.model._is_compiled = True  # DeepCompile itself builds only for a GPU.

    return fit(config(2, compile={"deepcompile": True}), callback("hspg"), module=Compiled())


def through_the_wrapper():
    class Wrapped(problem.Regression):
        def configure_optimizers(self):
            return ls.SparseOptimizer(torch.optim.SGD(self.parameters()), self, **problem.CASES["hspg"])

    return fit(config(0), module=Wrapped())


def channels_last():
    return fit(config(2), callback("hspg"), module=NeverOptimized().to(memory_format=torch.channels_last))


def moved_after_set_up():
    class Moved(Awkward):
        def on_fit_start(self):
            self.conv.to(memory_format=torch.channels_last)

    return fit(config(2), callback("hspg"), module=Moved())


@pytest.mark.parametrize("name", REFUSED)
def test_a_setting_is_refused_by_its_name_before_anything_is_built(result, name):
    assert isinstance(result("refused", name), ls.SparsityError)
    assert name in str(result("refused", name))


@pytest.mark.parametrize(("name", "message"), OTHERS_REFUSED.items())
def test_what_no_config_shows_is_refused_too(result, name, message):
    for rank in (0, 1):
        assert isinstance(result(name, rank=rank), ls.SparsityError)
        assert message in str(result(name, rank=rank))


def keys_of(settings):
    return {name for key, value in settings.items() for name in (keys_of(value) if isinstance(value, dict) else ())} | {
        key for key, value in settings.items() if not isinstance(value, dict)
    }


def test_the_manual_names_every_option_that_is_tested_or_refused():
    from lightning_sparse.engines.deepspeed.refusals import REFUSALS

    named = set(re.findall(r"\w+", (ROOT / "docs" / "deepspeed.md").read_text()))
    tested = {key for setting in SETTINGS.values() for key in keys_of(setting.config)} - {"enabled", "names"}
    tested -= {"nvme_path", "num_bits"}
    refusals = {part for refusal in REFUSALS for part in refusal.key.split(".")} - {"enabled"}
    assert (tested | refusals) - named == set()
