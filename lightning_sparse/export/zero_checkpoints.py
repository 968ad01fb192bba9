"""Reads the folder that DeepSpeed wrote, with the weights in the precision of the optimizer's master copy."""

import math
import pickle
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_sparse.errors import SparsityError, SparsityWarning, import_extra


def read_zero(path: Path) -> dict[str, Any]:
    """What Lightning saved, with whole tensors under ``"state_dict"``."""
    converter = import_extra("deepspeed.utils.zero_to_fp32", "deepspeed")
    try:
        folder = path / (path / "latest").read_text().strip()
        content = _load(converter.get_model_state_files(folder)[0])
        # Mapped, so that the optimizer's moments are never read.
        shards = [_load(file, mmap=True)["optimizer_state_dict"] for file in converter.get_optim_files(folder)]
        if "zero_stage" in shards[0]:
            master = converter.get_fp32_state_dict_from_zero_checkpoint(str(path))
        else:
            master = _bf16_optimizers_weights(content, shards)
    except (OSError, ValueError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError) as error:
        raise SparsityError(
            f"{path} is not a whole DeepSpeed checkpoint ({error}). Copy every rank's files."
        ) from error
    working = content.pop("module")
    # Stage 3 has only placeholders there. The others have the whole weights that the model computed with.
    if shards[0].get("zero_stage") != 3 and (name := _first_difference(master, working)):
        message = (
            f"In {path}, the optimizer's copy of {name!r} is not the model's. The weights were changed after the last "
            "step, or this DeepSpeed lays them out in a new way. The model's own are used, in their own precision."
        )
        warnings.warn(message, SparsityWarning, stacklevel=2)
        master = {}
    return {**content, "state_dict": {**working, **master}}


def _load(file: str, mmap: bool = False) -> dict[str, Any]:
    return torch.load(file, map_location="cpu", weights_only=False, mmap=mmap)


def _bf16_optimizers_weights(content: Mapping[str, Any], shards: Sequence[Mapping[str, Any]]) -> dict[str, Tensor]:
    """DeepSpeed's converter refuses these. Each group's parameters lie end to end, cut evenly among the ranks."""
    if (ranks := max(shards[0]["partition_count"])) != len(shards):
        raise ValueError(f"it has the optimizer's files of {len(shards)} of {ranks} ranks")
    weights = {}
    for group, shapes in enumerate(content["param_shapes"]):
        flat = torch.cat([shard["single_partition_of_fp32_groups"][group].detach() for shard in shards])
        sizes = [math.prod(shape) for shape in shapes.values()]
        for (name, shape), entries in zip(shapes.items(), flat[: sum(sizes)].split(sizes), strict=True):
            weights[name] = entries.view(shape)
    return weights | {name: weights[first] for name, first in content["shared_params"].items() if first in weights}


def _first_difference(master: Mapping[str, Tensor], working: Mapping[str, Any]) -> str | None:
    """The first weight that differs by more than rounding."""
    for name in (name for name in master if name in working and working[name].is_floating_point()):
        precise, rounded = master[name], working[name]
        limits = torch.finfo(rounded.dtype)
        if precise.shape != rounded.shape or not torch.allclose(
            precise.float(), rounded.float(), rtol=limits.eps, atol=limits.tiny, equal_nan=True
        ):
            return name
    return None
