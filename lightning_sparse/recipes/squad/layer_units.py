"""Shards an encoder one transformer layer at a time, so that a device gathers no more than that."""

from collections.abc import Iterator
from typing import Any

import torch
from pytorch_lightning.strategies import FSDPStrategy, ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.fsdp.wrap import ModuleWrapPolicy

from lightning_sparse.errors import SparsityError


def wrap_by_layer(model: Any, strategy: FSDPStrategy) -> None:
    """Give FSDP a policy, unless the user has. Without one it would gather the whole model in each pass."""
    strategy.kwargs.setdefault("auto_wrap_policy", ModuleWrapPolicy({type(unit) for unit in _units(model)}))


def shard_by_layer(model: Any, strategy: ModelParallelStrategy) -> None:
    """Apply FSDP2, unless an earlier stage has."""
    if isinstance(model, FSDPModule):
        return
    if strategy.device_mesh["tensor_parallel"].size() > 1:
        raise SparsityError(
            "The recipe shards with FSDP2, and has no tensor parallelism. Give ModelParallelStrategy "
            f"tensor_parallel_size=1 and data_parallel_size={strategy.world_size}."
        )
    is_mixed = strategy.precision_plugin.precision == "bf16-mixed"
    policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32) if is_mixed else MixedPrecisionPolicy()
    for unit in [*_units(model), model]:
        fully_shard(unit, mesh=strategy.device_mesh["data_parallel"], mp_policy=policy)


def _units(model: Any) -> list[nn.Module]:
    """The embeddings are a unit too: they are large, and may be frozen."""
    return [model.base_model.embeddings, *_layers(model)]


def _layers(module: nn.Module) -> Iterator[nn.Module]:
    for child in module.children():
        yield from child if isinstance(child, nn.ModuleList) else _layers(child)
