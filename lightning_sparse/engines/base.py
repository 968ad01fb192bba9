"""What the methods need from a way of distributing a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_sparse.engines.patching import signals_deferred
from lightning_sparse.engines.torch_internals import backend_device_types
from lightning_sparse.errors import SparsityError

BaseStep = Callable[[], object]
Update = Callable[[BaseStep], None]
Pass = Callable[[], Tensor | None]
"""Runs the model once. It returns the loss to differentiate, or ``None`` if there is nothing left to do."""

_LOSS_SCALE_ATTEMPTS = 40


@dataclass(frozen=True)
class Shard:
    """The part of a parameter that this rank owns: ``numel`` consecutive entries from ``offset``. It may be empty.

    Entries are counted in memory order, and ``order`` lists the dimensions from the slowest to the fastest.
    ``weight()`` is a flat view that can be written. It is fetched anew each time, because engines move tensors.
    """

    name: str
    shape: tuple[int, ...]
    order: tuple[int, ...]
    offset: int
    numel: int
    param_group: int
    weight: Callable[[], Tensor]
    gradient: Callable[[], Tensor | None]

    def part_of(self, whole: Tensor) -> Tensor:
        """This shard's entries of a tensor in the parameter's shape."""
        return whole.permute(self.order).reshape(-1)[self.offset : self.offset + self.numel]


def memory_order(strides: Sequence[int]) -> tuple[int, ...]:
    return tuple(sorted(range(len(strides)), key=strides.__getitem__, reverse=True))


class PerShard(dict[str, Tensor]):
    """Flat tensors laid out like this rank's shards, by parameter name. All ranks hold the same names."""


class Placement:
    """Where a model's entries live. Every rank lists the same parameters in the same order.

    Args:
        shards: This rank's part of each parameter that is trained.
        shapes: The full shape of every parameter, trained or not.
        shard_group: The ranks that together hold one copy of the model, or ``None`` if this rank holds it all.
        device: Where tensors must be for a collective.
    """

    name = "one process"
    """The engine and its version, for messages."""
    has_replicas = False
    """Whether every rank holds the whole model, and all must be equal."""

    def __init__(
        self,
        shards: Iterable[Shard],
        shapes: Mapping[str, Sequence[int]],
        shard_group: "dist.ProcessGroup | None",
        device: torch.device,
    ) -> None:
        self.shards = {shard.name: shard for shard in shards}
        self.shapes = shapes
        self.shard_group = shard_group
        self.device = device
        self.ranks = dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1

    def whole_weights(self, names: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        """Each parameter as ``forward`` reads it, gathered by the engine itself and not through ``shards``.

        Collective. A tensor is valid until the next is asked for, and the engine chooses the order.
        """
        raise NotImplementedError

    def publish(self) -> None:
        """Let ``forward`` read what has been written to the shards outside an update."""

    def sum_over_shards(self, partial: Tensor) -> Tensor:
        """Complete a sum over entries. This costs nothing where the model is whole."""
        return partial if self.shard_group is None else self._sum(partial, self.shard_group)

    def sum_over_ranks(self, local: Tensor) -> Tensor:
        return local if self.ranks == 1 else self._sum(local, None)

    def agree(self, value: Any) -> Any:
        """The first rank's value, so that rounding can never make ranks take different decisions."""
        if self.ranks == 1:
            return value
        box = [value]
        dist.broadcast_object_list(box, src=0)
        return box[0]

    def _sum(self, tensor: Tensor, group: "dist.ProcessGroup | None") -> Tensor:
        total = tensor.to(collective_device(group, tensor.device if tensor.device.type != "cpu" else self.device))
        dist.all_reduce(total, group=group)
        return total.to(tensor.device)


class Engine(Placement, ABC):
    """A placement that is being trained: it lends its optimizer's step, and takes extra gradients."""

    optimizer: torch.optim.Optimizer
    gradient_scale = 1.0
    """A factor that the engine puts on every gradient, beyond the mean over the update's batches."""
    zero_grad_drops_batches = True
    """Whether ``zero_grad`` discards what a window has accumulated so far."""

    def rate(self, param_group: int) -> float | Tensor:
        if (rate := self.optimizer.param_groups[param_group].get("lr")) is None:
            raise SparsityError(
                f"{type(self.optimizer).__name__} has no learning rate, and a method shrinks groups by lr * lam. "
                "Give the optimizer an lr, or use target_sparsity with no method."
            )
        return rate

    @abstractmethod
    def attach(self, update: Update) -> None:
        """From now on, let ``update`` make each update. It gets the base step, with all gradients in place."""

    @abstractmethod
    def detach(self) -> None:
        """Leave the optimizer as it was found."""

    def is_stale(self) -> bool:
        """Whether parameters have become trainable since the engine was made."""
        return False

    def batches_since_update(self) -> int | None:
        """The batches accumulated so far, if the engine counts them itself and not the training loop."""
        return None

    @abstractmethod
    def take_gradients(self) -> PerShard:
        """Take the coming update's gradients, unscaled and unclipped. There are none if it will be skipped."""

    @abstractmethod
    def give_gradients(self, gradients: PerShard) -> None:
        """Make these the coming update's gradients."""

    def gradient(self, passes: Iterable[Pass]) -> PerShard:
        """The gradient of the sum of the passes' losses, averaged over ranks. Training is not disturbed."""
        total = PerShard()
        with self._extra_passes():
            for run in passes:
                for _ in range(_LOSS_SCALE_ATTEMPTS):
                    if self._add_gradient(total, run):
                        break
                else:
                    raise non_finite_gradient()
        return total

    @contextmanager
    def weights_at(self, point: PerShard) -> Iterator[None]:
        """Let the model compute with other weights for a while."""
        current = PerShard({name: self.shards[name].weight().clone() for name in point})
        # SLURM's requeue signal saves a checkpoint from its handler, which must not see these weights.
        with signals_deferred():
            self._load(point)
            try:
                yield
            finally:
                self._load(current)

    @contextmanager
    def between_updates(self) -> Iterator[None]:
        """Rewrite the shards when no step is being taken. They show no gradient meanwhile."""
        with self._extra_passes():
            yield
        self.publish()

    def _load(self, point: PerShard) -> None:
        for name, weight in point.items():
            self.shards[name].weight().copy_(weight)
        self.publish()

    @abstractmethod
    def _extra_passes(self) -> Any:
        """A context in which passes leave the run's gradients and loss scale alone."""

    @abstractmethod
    def _add_gradient(self, total: PerShard, run: Pass) -> bool:
        """Add one pass's gradient. On an overflow, lower the loss scale and return ``False``."""


def collective_device(group: "dist.ProcessGroup | None", preferred: torch.device | None = None) -> torch.device:
    """A device that the group's backend serves. NCCL serves no CPU, where weights lie after a fit or under offload."""
    served = backend_device_types(group) or ["cpu"]
    if preferred is not None and preferred.type in served:
        return preferred
    if "cpu" in served:
        return torch.device("cpu")
    return torch.device(served[0], torch.get_device_module(served[0]).current_device())


def accumulate(total: PerShard, name: str, gradient: Tensor) -> None:
    """Add a gradient in at least single precision: a long sum in bf16 would stop growing."""
    if name in total:
        total[name].add_(gradient)
    else:
        total[name] = gradient.to(working_dtype(gradient.dtype), copy=True)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def non_finite_gradient() -> SparsityError:
    return SparsityError(
        "A gradient was not finite while the method took a snapshot. Check the data and the loss, or lower the "
        "learning rate, then resume from the last checkpoint."
    )
