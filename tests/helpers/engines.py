"""Runs the small problem under each engine, on real ranks, and brings back whole weights."""

import importlib
import inspect
import os
from datetime import timedelta
from importlib.metadata import version
from typing import NamedTuple

import pytest
import torch
from packaging.version import Version
from pytorch_lightning.strategies import DDPStrategy, FSDPStrategy, ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard

import lightning_sparse as ls
from lightning_sparse.groups.names import plain_name
from tests.helpers import problem

ZERO = ["zero1", "zero2", "zero3", "zero1_offload", "zero2_offload", "zero3_offload"]
SHARDED = [*ZERO, "fsdp1", "fsdp2"]
TIMEOUT = timedelta(seconds=120)


def deepspeed_is_before(release):
    return Version(version("deepspeed")) < Version(release)


class Job(NamedTuple):
    engine: str
    case: str
    optimizer: str = "sgd"
    accumulation: int = 1
    clip: float | None = None

    def __str__(self):
        return "-".join(str(part) for part in self if part is not None)


def strategy(engine, accelerator="cpu", **options):
    if engine.startswith("zero"):
        from pytorch_lightning.strategies import DeepSpeedStrategy

        offload = engine.endswith("offload")
        made = (ls.CPUDeepSpeedStrategy if accelerator == "cpu" else DeepSpeedStrategy)(
            stage=int(engine[4]),
            offload_optimizer=offload,
            offload_parameters=offload and engine[4] == "3",
            # Small enough that stage 3 has several sub-groups, and small buffers start quickly.
            **{"sub_group_size": 20, "reduce_bucket_size": 1000, "allgather_bucket_size": 1000, **options},
            # Lightning 2.4 has no such argument.
            **({"timeout": TIMEOUT} if "timeout" in inspect.signature(DeepSpeedStrategy).parameters else {}),
        )
        made.config["zero_force_ds_cpu_optimizer"] = False
        made.config["zero_optimization"] |= {"stage3_param_persistence_threshold": 10}
        return made
    if engine == "fsdp1":
        kind = CPUFSDPStrategy if accelerator == "cpu" else FSDPStrategy
        return kind(**{"auto_wrap_policy": {nn.Linear}, "state_dict_type": "sharded", "timeout": TIMEOUT, **options})
    if engine == "fsdp2":
        sizes = {"data_parallel_size": int(os.environ["WORLD_SIZE"]), "tensor_parallel_size": 1}
        return ModelParallelStrategy(timeout=TIMEOUT, **{**sizes, **options})
    return DDPStrategy(timeout=TIMEOUT, **options)


class CPUFSDPStrategy(FSDPStrategy):
    """Lightning gives FSDP a device index, which can only mean a GPU."""

    def _setup_model(self, model):
        init = FullyShardedDataParallel.__init__

        def on_cpu(wrapper, *arguments, **options):
            init(wrapper, *arguments, **{**options, "device_id": torch.device("cpu")})

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(FullyShardedDataParallel, "__init__", on_cpu)
            return super()._setup_model(model)


class FullyShards:
    """A mixin that applies FSDP2 when the strategy is for it."""

    def configure_model(self):
        if isinstance(self.trainer.strategy, ModelParallelStrategy):
            policy = MixedPrecisionPolicy(param_dtype=getattr(self, "compute_dtype", None))
            mesh = self.device_mesh["data_parallel"]
            for layer in [m for m in self.net.modules() if isinstance(m, nn.Linear | nn.Conv2d)][:-1]:
                fully_shard(layer, mesh=mesh, mp_policy=policy)
            fully_shard(self.net, mesh=mesh, mp_policy=policy)


class Fsdp2Regression(FullyShards, problem.Regression):
    pass


def module_for(engine, optimizer="sgd"):
    return (Fsdp2Regression if engine == "fsdp2" else problem.Regression)(optimizer)


def whole_weights(trainer, master=True):
    """Gathered through each engine's own public functions."""
    module = trainer.lightning_module
    if hasattr(trainer.strategy, "deepspeed_engine"):
        import deepspeed

        if master:
            full = {name: deepspeed.utils.safe_get_full_fp32_param(p) for name, p in module.named_parameters()}
            return {name: weight.detach().cpu().clone() for name, weight in full.items()}
        with deepspeed.zero.GatheredParameters(list(module.parameters())):
            return {name: p.detach().cpu().clone() for name, p in module.named_parameters()}
    if isinstance(trainer.model, FullyShardedDataParallel):
        with FullyShardedDataParallel.summon_full_params(trainer.model, writeback=False):
            return {plain_name(name): p.detach().cpu().clone() for name, p in module.named_parameters()}
    return {
        name: (p.full_tensor() if hasattr(p, "full_tensor") else p).detach().cpu().clone()
        for name, p in module.named_parameters()
    }


class AtEnd(problem.pl.Callback):
    """Keeps what a function of the Trainer returns at the end, before the strategy is torn down."""

    def __init__(self, function=whole_weights):
        self.function = function

    def on_train_end(self, trainer, module):
        self.result = self.function(trainer)


def distributed_trainer(engine, *callbacks, accelerator="cpu", strategy_options=None, **options):
    devices = int(os.environ["LOCAL_WORLD_SIZE"])
    return problem.trainer(
        *callbacks,
        strategy=strategy(engine, accelerator, **(strategy_options or {})),
        accelerator=accelerator,
        devices=devices,
        num_nodes=int(os.environ["WORLD_SIZE"]) // devices,
        use_distributed_sampler=False,
        **options,
    )


def share_of(batches, trainer):
    return problem.Batches([[rows[trainer.global_rank :: trainer.world_size] for rows in batch] for batch in batches])


def run_jobs(jobs, accelerator="cpu"):
    results = {}
    for job in jobs:
        print("running", job, flush=True)
        end = AtEnd()
        trainer = distributed_trainer(
            job.engine,
            problem.callback(job.case),
            end,
            accelerator=accelerator,
            accumulate_grad_batches=job.accumulation,
            gradient_clip_val=job.clip,
        )
        trainer.fit(module_for(job.engine, job.optimizer), share_of(problem.loader(), trainer))
        results[job] = end.result
    return results


def one_process(job):
    module = problem.Regression(job.optimizer)
    if job.engine in ZERO and job.accumulation > 1:
        return _accumulating_as_deepspeed_does(module, job)
    trainer = problem.trainer(
        problem.callback(job.case), accumulate_grad_batches=job.accumulation, gradient_clip_val=job.clip
    )
    trainer.fit(module, problem.loader())
    return problem.weights(module)


def _accumulating_as_deepspeed_does(module, job):
    """The loss is divided by the window twice, and a window runs on over an epoch's end.

    Lightning still clears gradients at the start of its own windows, which only stage 2 ignores.
    """
    batches, window = list(problem.loader()), job.accumulation
    module.example_input_array = batches[0][0]
    base = problem.base_optimizer(job.optimizer, module.named_parameters())
    optimizer = ls.SparseOptimizer(base, module, **problem.OPTIONS[job.case], total_steps=4 * len(batches) // window)
    stream = [(epoch, index) for epoch in range(4) for index in range(len(batches))]
    begun = None

    def set_rate(epoch):
        for group in base.param_groups:
            group["lr"] = base.defaults["lr"] * module.decay**epoch

    def loss(batch):
        return module.loss(batch) / window

    for start in range(0, len(stream) - window + 1, window):
        epochs, indices = zip(*stream[start : start + window], strict=True)
        cleared_at = max([0] + [at for at, index in enumerate(indices) if index % window == 0 and job.engine[4] != "2"])
        window_batches = [batches[index] for index in indices[cleared_at:]]
        if epochs[0] != begun:
            set_rate(begun := epochs[0])
            optimizer.begin_epoch(batches, loss)
        set_rate(epochs[-1])

        def closure(window_batches=window_batches):
            optimizer.zero_grad()
            (sum(map(loss, window_batches)) / window).backward()

        optimizer.step(closure)
    return problem.weights(module)


def run_checks(module, names):
    """Run several functions of a test module in one launch. A refusal is returned as a result."""
    results = {}
    for name, *args in names:
        print("running", name, args, flush=True)
        try:
            results[name, *args] = getattr(importlib.import_module(module), name)(*args)
        except ls.SparsityError as error:
            results[name, *args] = error
    return results
