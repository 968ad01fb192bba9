"""FSDP: version 1, which cuts flat buffers, and version 2 (``fully_shard``), which cuts DTensors along their rows."""

import math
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
    return any(isinstance(module, FSDPModule | FullyShardedDataParallel) for module in model.modules()) or any(
        isinstance(parameter, dtensor.DTensor) or _is_flattened(parameter) for parameter in model.parameters()
    )


def fsdp_placement(model: nn.Module) -> Placement:
    return Placement(*_describe(model, None)[1])


def _describe(model: nn.Module, optimizer: Optimizer | None) -> tuple[dict[str, Trained], _Layout]:
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()
    parameters = named_parameters(model)
    places = _places_in_flat_buffers(model, parameters)
    trained = trained_parameters(parameters, optimizer)
    located = [_locate(model, name, entry, places.get(name)) for name, entry in trained.items()]
    shard_group = next((group for _, group in located if group is not None), None)
    shards = [
        shard if shard_group is None or _same_ranks(group, shard_group) else _refused_when_used(shard)
        for shard, group in located
    ]
    shapes = {name: tuple(parameter.shape) for name, parameter in parameters.items()}
    shapes |= {name: tuple(handle.flat_param._shapes[index]) for name, (handle, index) in places.items()}
    on_accelerator = dist.get_backend() != "gloo" and torch.accelerator.is_available()
    device = torch.device(torch.accelerator.current_device_index() if on_accelerator else "cpu")
    return trained, (shards, shapes, shard_group, device)


def _locate(
    model: nn.Module, name: str, entry: Trained, place: tuple[Any, int] | None
) -> tuple[Shard, "dist.ProcessGroup | None"]:
    if isinstance(entry.parameter, dtensor.DTensor):
        return _row_shard(model, name, entry)
    if place is None:
        return whole_shard(name, entry), None
    handle, index = place
    return _flat_shard(name, entry, handle.flat_param, index), (
        handle.process_group if handle.uses_sharded_strategy else None
    )


def _is_flattened(parameter: nn.Parameter) -> bool:
    return getattr(parameter, "_fsdp_flattened", False)


def _places_in_flat_buffers(model: nn.Module, parameters: dict[str, nn.Parameter]) -> dict[str, tuple[Any, int]]:
    """Version 1's handle of each parameter, and its index there."""
    if any(isinstance(parameter, FlatParameter) for parameter in parameters.values()):
        raise SparsityError("FSDP with use_orig_params=False hides the parameters' shapes. Set use_orig_params=True.")
    # A LightningModule lies inside the root wrapper, which its Trainer holds.
    trainer = getattr(model, "_trainer", None)
    wrappers = FullyShardedDataParallel.fsdp_modules(model if trainer is None else trainer.model)
    handles: list[Any] = [wrapper._handle for wrapper in wrappers if wrapper._handle is not None]
    by_id = {id(p): (handle, index) for handle in handles for index, p in enumerate(handle.flat_param._params)}
    if any(_is_flattened(parameter) and id(parameter) not in by_id for parameter in parameters.values()):
        raise SparsityError("This module is part of an FSDP wrapper. Pass the wrapper, or the LightningModule.")
    return {name: by_id[id(parameter)] for name, parameter in parameters.items() if id(parameter) in by_id}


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
