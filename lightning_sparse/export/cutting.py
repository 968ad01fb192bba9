"""Copies a model without its zero groups."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from lightning_sparse.errors import SparsityError
from lightning_sparse.export.sizes import set_size_attributes, sizes_after_cut
from lightning_sparse.groups.family import GroupFamily
from lightning_sparse.groups.whole import group_norms, groups_of_indices

Masks = dict[tuple[str, int], Tensor]
"""For a dimension of a named tensor, which indices stay."""


def indices_to_keep(model: nn.Module, families: Iterable[GroupFamily]) -> Masks:
    """Masks for the tensors that lose something. A family that is all zero keeps one group, so no layer is empty."""
    tensors = named_tensors(model)
    masks: Masks = {}
    for family in families:
        kept = group_norms(model, family) != 0
        kept[0] |= not kept.any()
        if kept.all():
            continue
        for name, span in [*family.member_spans(), *family.follower_spans()]:
            shape = tensors[name].shape
            mask = masks.setdefault((name, span.dim % len(shape)), torch.ones(shape[span.dim], dtype=torch.bool))
            mask[span.start : span.stop] &= kept[groups_of_indices(span, shape, len(kept))]
    return masks


def cut_copy(model: nn.Module, masks: Masks) -> nn.Module:
    """A deep copy with only the masked indices. Ties, frozen weights, devices and memory formats carry over."""
    tensors = named_tensors(model)
    cut: dict[int, Tensor] = {}
    for (name, dim), mask in masks.items():
        tensor = tensors[name]
        cut[id(tensor)] = _select(cut.get(id(tensor), tensor), dim, mask)
    small = _deep_copy(model, cut)
    set_size_attributes(small, sizes_after_cut(model, cut))
    return small


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Parameters and buffers, tied ones under each of their names."""
    return dict([*model.named_parameters(remove_duplicate=False), *model.named_buffers(remove_duplicate=False)])


def _select(tensor: Tensor, dim: int, mask: Tensor) -> Tensor:
    kept = tensor.detach().index_select(dim, mask.nonzero().flatten().to(tensor.device))
    for memory_format in (torch.channels_last, torch.channels_last_3d):
        if not tensor.is_contiguous() and tensor.is_contiguous(memory_format=memory_format):
            kept = kept.contiguous(memory_format=memory_format)
    return nn.Parameter(kept, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else kept


def _deep_copy(model: nn.Module, replacements: dict[int, Tensor]) -> nn.Module:
    memo: dict[int, Any] = dict(replacements)
    for module in model.modules():
        for value in vars(module).values():
            for tensor in value if isinstance(value, list | tuple) else [value]:
                if isinstance(tensor, Tensor) and not tensor.is_leaf:  # A stored loss, which deepcopy refuses.
                    memo[id(tensor)] = tensor.detach().clone()
    try:
        small = copy.deepcopy(model, memo)
    except (TypeError, RuntimeError) as error:
        raise SparsityError(
            f"{type(model).__name__} cannot be copied ({error}). Load its weights into a new one, and compact that."
        ) from error
    if getattr(small, "_compiler_ctx", None):
        # Lightning stores compiled methods on the instance, and their copies would still run the dense model.
        for name in ("forward", "training_step", "validation_step", "test_step", "predict_step"):
            vars(small).pop(name, None)
        vars(small)["_compiler_ctx"] = None
    return small
