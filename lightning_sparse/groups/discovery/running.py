"""Runs a user's model without leaving a mark on it."""

import dataclasses
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from lightning_sparse.errors import SparsityError

BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Every tensor in nested tuples, lists, mappings and dataclasses."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from tensors_in(item)
    elif isinstance(value, Mapping):
        yield from tensors_in(list(value.values()))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from tensors_in([getattr(value, field.name, None) for field in dataclasses.fields(value)])


def bind_example(model: nn.Module, example: Any) -> Callable[[], Any]:
    """A call of the model on an example: a tuple of arguments, a mapping of keywords, one argument, or a function."""
    if callable(example):
        return lambda: example(model)
    example = _to_model(model, dict(example) if isinstance(example, Mapping) else example)
    args = example if isinstance(example, tuple | list) else () if isinstance(example, dict) else (example,)
    kwargs = example if isinstance(example, dict) else {}
    return lambda: model(*args, **kwargs)


def run_example(model: nn.Module, call: Callable[[], Any]) -> Any:
    """Make a call from :func:`bind_example`, and blame the example if it fails."""
    try:
        return call()
    except Exception as error:
        raise SparsityError(
            f"{type(model).__name__} failed on the example input ({type(error).__name__}: {error}). Give a tensor, a "
            "tuple of arguments, a dict of keyword arguments, or a function such as `lambda model: model.encode(x)`."
        ) from error


@contextmanager
def undisturbed(model: nn.Module) -> Iterator[None]:
    """Run eagerly; then restore modes, buffers, metric states, counters and the random generators."""
    with ExitStack() as stack:
        accelerators = {p.device for p in model.parameters() if p.device.type not in ("cpu", "meta")}
        device_type = next(iter(accelerators)).type if accelerators else "cuda"
        stack.enter_context(torch.random.fork_rng(list(accelerators), device_type=device_type))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        if "torch._dynamo" in sys.modules:  # Otherwise nothing is compiled, and the import would cost seconds.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for module in model.modules():
            _restore_later(module, stack)
        yield


def _restore_later(module: nn.Module, stack: ExitStack) -> None:
    stack.callback(setattr, module, "training", module.training)
    if isinstance(module, LazyModuleMixin):
        return
    for name, value in [*vars(module).items(), *module.named_buffers(recurse=False)]:
        if isinstance(value, Tensor) and not value.requires_grad:
            stack.callback(_refill, value, value.clone())
        elif type(value) is list:
            stack.callback(value.__setitem__, slice(None), list(value))
        elif not isinstance(value, int | float):
            continue
        stack.callback(_rebind, module, name, value)


def _refill(tensor: Tensor, saved: Tensor) -> None:
    # Writing an unchanged tensor could fail: it may be an expanded view, or saved for a backward pass.
    if tensor.layout == torch.strided and not tensor.is_meta and not torch.equal(tensor, saved):
        tensor.copy_(saved)


def _rebind(module: nn.Module, name: str, value: Any) -> None:
    if getattr(module, name, None) is not value:
        setattr(module, name, value)


def _to_model(model: nn.Module, example: Any) -> Any:
    """Move an example to the model's device, and to its precision if it has only one."""
    parameters = list(model.parameters())
    if not parameters:
        return example
    dtypes = {p.dtype for p in parameters}

    def move(tensor: Tensor) -> Tensor:
        cast = tensor.is_floating_point() and len(dtypes) == 1
        return tensor.to(parameters[0].device, parameters[0].dtype if cast else tensor.dtype)

    return apply_to_collection(example, Tensor, move, allow_frozen=True)
