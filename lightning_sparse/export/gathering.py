"""Puts a sharded model together on the first rank, as an ordinary module in host memory."""

import copy
from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from lightning_sparse.engines import placement_of
from lightning_sparse.groups.names import first_names, plain_name
from lightning_sparse.support.lightning_internals import forget_compiler

_ENGINES = ("deepspeed.", "torch.distributed.")


def gather_weights(model: nn.Module) -> dict[str, Tensor]:
    """Every rank calls this. The first gets all parameters on the CPU, and no device holds more than one layer."""
    placement, is_first = placement_of(model), dist.get_rank() == 0
    wholes = placement.whole_weights(list(placement.shapes))
    return {name: weight.detach().to("cpu", copy=True) for name, weight in wholes if is_first}


def whole_copy(module: nn.Module, weights: Mapping[str, Tensor]) -> nn.Module:
    """A copy of a sharded module that has these parameters, and none of the engine's wrappers, hooks or state."""
    layers = {id(layer): object.__new__(_own_class(layer)) for layer in module.modules() if _inner(layer) is layer}
    # What ``deepcopy`` finds here it uses in place of a copy, wherever the module refers to it.
    memo: dict[int, Any] = {id(layer): layers[id(_inner(layer))] for layer in module.modules()}
    first, parameters = first_names(module), dict[str, nn.Parameter]()
    for path, sharded in module.named_parameters(remove_duplicate=False):
        name = first[plain_name(path)]
        memo[id(sharded)] = parameters.setdefault(name, nn.Parameter(weights[name], sharded.requires_grad))
    # FSDP's mixed precision rounds buffers, and leaves the parameters as they were.
    dtypes = {weight.dtype for weight in weights.values() if weight.is_floating_point()}
    narrowest = min(dtypes, key=lambda dtype: dtype.itemsize)
    for buffer in module.buffers():
        dtype = torch.promote_types(buffer.dtype, narrowest) if buffer.is_floating_point() else buffer.dtype
        memo[id(buffer)] = buffer.detach().to("cpu", dtype, copy=True)
    states = {id(layer): _own_state(layer) for layer in module.modules() if id(layer) in layers}
    for key, state in states.items():
        for value in state.values():
            if isinstance(value, Tensor):  # A stored loss, say, which is on the device and may have a graph.
                memo.setdefault(id(value), value.detach().to("cpu", copy=True))
        vars(layers[key]).update(copy.deepcopy(state, memo))
    forget_compiler(memo[id(module)])
    return memo[id(module)].cpu()  # A LightningModule notes its device.


def _inner(layer: nn.Module) -> nn.Module:
    """The layer inside any wrappers of FSDP, activation checkpointing and ``torch.compile``."""
    return next((_inner(child) for name, child in layer.named_children() if not plain_name(name)), layer)


def _own_class(layer: nn.Module) -> Any:
    """``fully_shard`` gives a layer a new class, derived from one of its own and from the layer's."""
    return type(layer).__bases__[-1] if isinstance(layer, FSDPModule) else type(layer)


def _own_state(layer: nn.Module) -> dict[str, Any]:
    state: dict[str, Any] = {}
    for name, value in layer.__getstate__().items():
        if isinstance(value, dict):
            # ZeRO-3 swaps the dictionary of parameters for a class of its own. Hooks and FSDP2's state lie in others.
            kept = {key: item for key, item in value.items() if not _is_engines(item)}
            state[name] = kept if _is_engines(value) else value if len(kept) == len(value) else OrderedDict(kept)
        elif not _is_engines(value):
            state[name] = value
        elif not hasattr(type(layer), name):
            state[name] = None
    return state


def _is_engines(value: Any) -> bool:
    """Whether an engine defined this class, function or object."""
    if isinstance(value, nn.Module | Tensor):
        return False
    return str(getattr(value.func if isinstance(value, partial) else value, "__module__", "")).startswith(_ENGINES)
