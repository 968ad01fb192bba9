"""Keeps the size attributes of layers and transformer blocks in step with their tensors."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from lightning_sparse.groups.discovery.blocks import attribute
from lightning_sparse.groups.discovery.registry import registered_blocks
from lightning_sparse.groups.discovery.rules.layers import loses_whole_groups
from lightning_sparse.groups.discovery.running import BATCH_NORMS, INSTANCE_NORMS
from lightning_sparse.groups.layer_kinds import CONVOLUTIONS, is_transposed_linear

_UNBATCHED_DIMS = {nn.InstanceNorm1d: 2, nn.InstanceNorm2d: 3, nn.InstanceNorm3d: 4}
_NORMS = (*BATCH_NORMS, *INSTANCE_NORMS)


def size_attributes(model: nn.Module) -> dict[str, int]:
    """The value of every attribute that compaction may change, by its dotted path."""
    paths = [_join(path, name) for path, module in model.named_modules() for name in _size_names(module)]
    paths += [_join(path, name) for path, _, part in registered_blocks(model) for name in part.sizes]
    return {path: int(attribute(model, path)) for path in paths}


def set_size_attributes(model: nn.Module, sizes: Mapping[str, int]) -> None:
    for path, size in sizes.items():
        owner, _, name = path.rpartition(".")
        if attribute(model, path) != size:
            setattr(attribute(model, owner) if owner else model, name, size)


def sizes_after_cut(dense: nn.Module, cut: Mapping[int, Tensor]) -> dict[str, int]:
    """The attributes that change when tensors of ``dense``, given by their ``id``, are replaced by smaller ones."""
    by_layer = {
        id(module): _layer_sizes(module, cut[id(tensor)])
        for module in dense.modules()
        if _size_names(module) and id(tensor := _defining_tensor(module)) in cut
    }
    sizes = {
        _join(path, name): size
        for path, module in dense.named_modules()
        for name, size in by_layer.get(id(module), {}).items()
    }
    for path, block, part in registered_blocks(dense):
        output = attribute(block, part.output)
        if id(output) in by_layer:
            inputs = _size_names(output)[0]
            for name in part.sizes:
                kept = by_layer[id(output)][inputs]
                sizes[_join(path, name)] = attribute(block, name) * kept // getattr(output, inputs)
    return sizes


@contextmanager
def measuring_bare_norms(model: nn.Module) -> Iterator[None]:
    """A norm with no weight or statistics has no tensor to take its size from, so take it from its next input."""
    with ExitStack() as hooks:
        for module in model.modules():
            if isinstance(module, _NORMS) and _defining_tensor(module) is None:
                hooks.enter_context(module.register_forward_pre_hook(_measure_input))
        yield


def _measure_input(norm: Any, inputs: tuple[Tensor, ...]) -> None:
    unbatched = any(isinstance(norm, kind) and inputs[0].ndim == dims for kind, dims in _UNBATCHED_DIMS.items())
    norm.num_features = inputs[0].shape[0 if unbatched else 1]


def _size_names(module: nn.Module) -> tuple[str, ...]:
    if isinstance(module, nn.Linear):
        return "in_features", "out_features"
    if is_transposed_linear(module) and hasattr(module, "nx"):
        return "nx", "nf"
    if isinstance(module, CONVOLUTIONS):
        return "in_channels", "out_channels", "groups"
    if isinstance(module, nn.GroupNorm):
        return "num_channels", "num_groups"
    if isinstance(module, nn.PReLU):
        return ("num_parameters",)
    return ("num_features",) if isinstance(module, _NORMS) else ()


def _defining_tensor(module: nn.Module) -> Tensor | None:
    held = dict([*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)])
    return held.get("weight", held.get("running_mean"))


def _layer_sizes(layer: Any, tensor: Tensor) -> dict[str, int]:
    """A layer's sizes once its defining tensor is replaced by this one."""
    rows = len(tensor)
    sizes = tuple(tensor.shape)
    if isinstance(layer, nn.Linear):
        sizes = sizes[::-1]
    elif isinstance(layer, nn.GroupNorm):
        sizes = rows, layer.num_groups * rows // layer.num_channels
    elif isinstance(layer, CONVOLUTIONS):
        whole = loses_whole_groups(layer.groups, layer.in_channels)
        groups = layer.groups * rows // len(layer.weight) if whole else layer.groups
        columns = tensor.shape[1] * groups
        sizes = (rows, columns, groups) if layer.transposed else (columns, rows, groups)
    return dict(zip(_size_names(layer), sizes, strict=True))


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name
