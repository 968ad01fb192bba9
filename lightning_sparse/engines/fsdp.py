"""FSDP: version 1, which cuts flat buffers, and version 2 (``fully_shard``), which cuts DTensors along their rows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed import tensor as dtensor
from torch.distributed.fsdp import FlatParameter, FSDPModule, FullyShardedDataParallel
from torch.optim import Optimizer

from lightning_sparse.engines.base import Placement, Shard
from lightning_sparse.engines.replicated import whole_shard
from lightning_sparse.engines.stepping import SteppingEngine, Trained, trained_parameters
from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.names import named_parameters

_Layout = tuple[list[Shard], dict[str, tuple[int, ...]], "dist.ProcessGroup | None", torch.device]


class FSDPEngine(SteppingEngine):
    """FSDP reduces every backward pass itself, so extra gradients arrive already sharded."""

    def __init__(self, model: nn.Module, optimizer: Optimizer, scaler: Any = None) -> None:
        trained, layout = _describe(model, optimizer)
        super().__init__(*layout)
        self._bind(model, optimizer, trained, scaler)
        self._parameters = [entry.parameter for entry in trained.values()]

    def _parameters_with_gradients(self) -> list[nn.Parameter]:
        return self._parameters  # After a forward pass alone, the modules hold gathered stand-ins.


def is_distributed(model: nn.Module) -> bool:
    return (
        any(isinstance(module, FSDPModule | FullyShardedDataParallel) for module in model.modules())
        or any(isinstance(parameter, dtensor.DTensor) for parameter in model.parameters())
        or any(_flat_parameters(model))
    )


def fsdp_placement(model: nn.Module) -> Placement:
    return Placement(*_describe(model, None)[1])


def _describe(model: nn.Module, optimizer: Optimizer | None) -> tuple[dict[str, Trained], _Layout]:
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()
    parameters = named_parameters(model)
    if any(isinstance(parameter, FlatParameter) for parameter in parameters.values()):
        raise SparsityError("FSDP with use_orig_params=False hides the parameters' shapes. Set use_orig_params=True.")
    flat_of = {id(p): (flat, index) for (flat,) in _flat_parameters(model) for index, p in enumerate(flat._params)}
    process_groups = {
        id(module._flat_param): module.process_group if module._handle.uses_sharded_strategy else None
        for module in FullyShardedDataParallel.fsdp_modules(model)
        if module._handle is not None
    }
    trained = trained_parameters(parameters, optimizer)
    shards, shard_groups = [], []
    for name, entry in trained.items():
        if isinstance(entry.parameter, dtensor.DTensor):
            shard, group = _row_shard(model, name, entry)
        elif id(entry.parameter) in flat_of:
            flat, index = flat_of[id(entry.parameter)]
            shard = _flat_shard(name, entry, flat, index)
            # Handed a module inside the root wrapper, we cannot see the root's process group.
            group = process_groups.get(id(flat), next(iter(process_groups.values()), dist.group.WORLD))
        else:
            shard, group = whole_shard(name, entry), None
        shards.append(shard)
        shard_groups.append(group)

    shard_group = next(filter(None, shard_groups), None)
    if shard_group is not None:
        shards = [
            shard if _same_ranks(group, shard_group) else _refused_when_used(shard)
            for shard, group in zip(shards, shard_groups, strict=True)
        ]
    shapes = {
        name: tuple(flat_of[id(p)][0]._shapes[flat_of[id(p)][1]] if id(p) in flat_of else p.shape)
        for name, p in parameters.items()
    }
    on_accelerator = dist.get_backend() != "gloo" and torch.accelerator.is_available()
    device = torch.device(torch.accelerator.current_device_index() if on_accelerator else "cpu")
    return trained, (shards, shapes, shard_group, device)


def _flat_parameters(model: nn.Module) -> Iterator[tuple[Any]]:
    """Version 1's flat buffers. Each is in a tuple, so that it has a truth value."""
    for module in model.modules():
        if isinstance(flat := vars(module).get("_flat_param"), FlatParameter):
            yield (flat,)


def _flat_shard(name: str, entry: Trained, flat: Any, index: int) -> Shard:
    info, shape = flat._shard_param_infos[index], tuple(flat._shapes[index])
    start, numel = (info.offset_in_shard, info.numel_in_shard) if info.in_shard else (0, 0)

    def weight() -> Tensor:
        # After a forward pass alone, the parameter points at gathered weights. The local shard never moves.
        return getattr(flat, "_local_shard", flat).detach()[start : start + numel]

    def gradient() -> Tensor | None:
        return None if entry.parameter.grad is None else entry.parameter.grad.detach().view(-1)

    offset = info.intra_param_start_idx if info.in_shard else 0
    return Shard(name, shape, tuple(range(len(shape))), offset, numel, entry.param_group, weight, gradient)


def _row_shard(model: nn.Module, name: str, entry: Trained) -> tuple[Shard, "dist.ProcessGroup"]:
    parameter: Any = entry.parameter
    *outer, last = parameter.placements
    mesh, shape = parameter.device_mesh, tuple(parameter.shape)
    is_row_sharded = last == dtensor.Shard(0) and all(placement.is_replicate() for placement in outer)
    has_fsdp = any(isinstance(module, FSDPModule) for module in model.modules())
    if not is_row_sharded or not has_fsdp or "tensor_parallel" in (mesh.mesh_dim_names or ()):
        raise SparsityError(
            f"{name!r} is placed as {parameter.placements}: tensor parallelism, and FSDP along another dimension than "
            "the first, are not supported. Use fully_shard with its default placement, and tensor_parallel_size=1."
        )

    def local(tensor: Any) -> Tensor:
        with torch.no_grad():
            return tensor.to_local().detach().view(-1)

    rows_per_rank = math.ceil(shape[0] / mesh.size(-1))
    offset = min(rows_per_rank * mesh.get_local_rank(mesh.ndim - 1), shape[0]) * math.prod(shape[1:])
    shard = Shard(
        name,
        shape,
        tuple(range(len(shape))),
        offset,
        local(parameter).numel(),
        entry.param_group,
        weight=lambda: local(parameter),
        gradient=lambda: None if parameter.grad is None else local(parameter.grad),
    )
    return shard, mesh.get_group(mesh.ndim - 1)


def _same_ranks(group: "dist.ProcessGroup | None", other: "dist.ProcessGroup") -> bool:
    return group is not None and dist.get_process_group_ranks(group) == dist.get_process_group_ranks(other)


def _refused_when_used(shard: Shard) -> Shard:
    def weight() -> Tensor:
        raise SparsityError(
            f"{shard.name!r} is trained but is not sharded as the rest of the model is. "
            "Apply FSDP to the root module too, with one mesh for all layers, or freeze this parameter."
        )

    return replace(shard, weight=weight)
