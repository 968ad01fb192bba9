"""One process, or DDP: every rank holds the whole model, so a group step needs no communication."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from lightning_sparse.engines.base import Pass, PerShard, Placement, Shard, working_dtype
from lightning_sparse.engines.stepping import SteppingEngine, Trained, trained_parameters
from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.names import named_parameters


class ReplicatedEngine(SteppingEngine):
    def __init__(self, model: nn.Module, optimizer: Optimizer, scaler: Any = None) -> None:
        parameters = named_parameters(model)
        trained = trained_parameters(parameters, optimizer)
        super().__init__(*_layout(parameters, trained))
        self._bind(model, optimizer, trained, scaler)

    def gradient(self, passes: Iterable[Pass]) -> PerShard:
        wrapper = self._model if isinstance(self._model, DistributedDataParallel) else None
        if wrapper is not None and wrapper.static_graph:
            raise SparsityError("DDP's static_graph=True allows no extra backward passes. Turn it off for this method.")
        with nullcontext() if wrapper is None else wrapper.no_sync():
            local = super().gradient(passes)
        return local if self.ranks == 1 else self._mean_over_ranks(local)

    def _mean_over_ranks(self, local: PerShard) -> PerShard:
        """One all-reduce. A flag per parameter goes with it, since a rank's batches may leave some unused."""
        dtype = working_dtype(next(iter(self.shards.values())).weight().dtype)
        sizes = [shard.numel for shard in self.shards.values()]
        flat = torch.zeros(sum(sizes) + len(sizes), dtype=dtype, device=self.device)
        *parts, used = flat.split([*sizes, len(sizes)])
        used.copy_(torch.tensor([name in local for name in self.shards]))
        for name, part in zip(self.shards, parts, strict=True):
            if name in local:
                part.copy_(local.pop(name))
        torch.distributed.all_reduce(flat)
        flat /= self.ranks
        rows = zip(self.shards.items(), parts, used.tolist(), strict=True)
        return PerShard({name: part.to(shard.weight().device) for (name, shard), part, flag in rows if flag})


def replicated_placement(model: nn.Module) -> Placement:
    parameters = named_parameters(model)
    return Placement(*_layout(parameters, trained_parameters(parameters, None)))


def whole_shard(name: str, trained: Trained) -> Shard:
    parameter = trained.parameter
    order = tuple(range(parameter.ndim))
    is_permuted = not parameter.is_contiguous()
    if is_permuted:
        order = tuple(sorted(order, key=parameter.stride, reverse=True))

    def in_memory_order(tensor: Tensor) -> Tensor:
        return tensor.data.permute(order) if is_permuted else tensor.data

    def weight() -> Tensor:
        if not (ordered := in_memory_order(parameter)).is_contiguous():
            raise SparsityError(
                f"{name!r} has gaps in memory, or changed its memory format during training. "
                "Make it contiguous or channels-last before the run starts."
            )
        return ordered.ravel()

    def gradient() -> Tensor | None:
        if (grad := parameter.grad) is None:
            return None
        return in_memory_order(grad.to_dense() if grad.is_sparse else grad).ravel()

    return Shard(name, tuple(parameter.shape), order, 0, parameter.numel(), trained.param_group, weight, gradient)


def _layout(
    parameters: dict[str, nn.Parameter], trained: dict[str, Trained]
) -> tuple[list[Shard], dict[str, tuple[int, ...]], None, torch.device]:
    if not parameters:
        raise SparsityError("The model has no parameters. Build its layers in __init__, setup or configure_model.")
    if any(isinstance(parameter, nn.UninitializedParameter) for parameter in parameters.values()):
        raise SparsityError("The model has lazy layers with no shape yet. Run it once on a batch before training.")
    shards = [whole_shard(name, entry) for name, entry in trained.items()]
    shapes = {name: tuple(parameter.shape) for name, parameter in parameters.items()}
    return shards, shapes, None, next(iter(parameters.values())).device
