"""Extra passes over a training loader that leave the run's own pass alone."""

import copy
import itertools
import math
from collections.abc import Generator, Iterable, Iterator, MutableMapping, Sequence, Sized
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_sparse.errors import SparsityError

Batches = Generator[Any, None, None]


def independent(loader: Iterable[Any]) -> Iterable[Any]:
    """The same data, through an object whose iterator is its own."""
    if isinstance(loader, Iterator):
        raise SparsityError(
            "The training data is an iterator, which can be read only once, and an extra pass over it is needed. "
            "Use a DataLoader, or anything else that starts again each time it is iterated."
        )
    if not isinstance(loader, DataLoader) and not hasattr(loader, "state_dict"):
        return loader
    # A resumable loader remembers its place, and one with persistent workers has a single iterator to hand out.
    loader = copy.copy(loader)
    if isinstance(loader, DataLoader):
        vars(loader).update(persistent_workers=False, _iterator=None)
    return loader


@contextmanager
def generators_kept(loaders: Iterable[Any]) -> Iterator[None]:
    """Put back the generators that shuffle these loaders, so that the epoch's order is what it would have been."""
    generators = _generators(loaders)
    states = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


@contextmanager
def shuffled_as_next_epoch(loaders: Sequence[Any]) -> Iterator[None]:
    """Move on the loaders' own generators and their samplers' epochs, for a while."""
    with generators_kept(loaders), ExitStack() as undo:
        for generator in _generators(loaders):
            torch.rand(64, generator=generator, device=generator.device)
        for owner in _shufflers(loaders):
            if hasattr(owner, "set_epoch") and isinstance(epoch := getattr(owner, "epoch", None), int):
                undo.callback(owner.set_epoch, epoch)
                owner.set_epoch(epoch + 1)
        yield


def _shufflers(loaders: Iterable[Any]) -> list[Any]:
    """Whatever may decide the order of these loaders' samples."""
    owners = {
        id(owner): owner
        for loader in loaders
        for holder in (loader, getattr(loader, "batch_sampler", None))
        for owner in (holder, getattr(holder, "sampler", None), getattr(holder, "dataset", None))
    }
    return list(owners.values())


def _generators(loaders: Iterable[Any]) -> list[torch.Generator]:
    return [g for owner in _shufflers(loaders) if isinstance(g := getattr(owner, "generator", None), torch.Generator)]


def snapshot_length(snapshot_batches: int | float | None, available: float) -> int | None:
    """How many batches a snapshot reads, or ``None`` for as many as come."""
    if isinstance(snapshot_batches, float):
        if math.isinf(available):
            raise SparsityError(
                f"snapshot_batches={snapshot_batches} is a share of a loader whose length is unknown. "
                "Give a number of batches, as an int."
            )
        return math.ceil(snapshot_batches * available)
    length = available if snapshot_batches is None else min(snapshot_batches, available)
    return None if math.isinf(length) else int(length)


def snapshot_pass(loader: Iterable[Any], snapshot_batches: int | float | None) -> Batches:
    length = snapshot_length(snapshot_batches, len(loader) if isinstance(loader, Sized) else math.inf)
    with generators_kept([loader]):
        yield from itertools.islice(independent(loader), length)


def coming_pass(loader: Iterable[Any]) -> Batches:
    """The batches in the order that the loader's own next pass will have."""
    with generators_kept([loader]):
        fresh = independent(loader)
        if isinstance(fresh, DataLoader) and getattr(loader, "_iterator", None) is not None:
            # Workers that persist are seeded once, so the copy's seed must not come from the stream that shuffles.
            fresh.generator = torch.Generator()
            fresh.generator.seed()
        yield from fresh


def copy_of(batch: Any) -> Any:
    """A batch that stays as it is when ``training_step`` pops keys from the original or changes it in place."""

    def copied(item: Any) -> Any:
        if isinstance(item, Tensor):
            return item.clone()
        # Copying keeps a mapping's class and attributes, which rebuilding it from its items may not.
        duplicate = copy.copy(item)
        for key, value in item.items():
            duplicate[key] = copy_of(value)
        return duplicate

    return apply_to_collection(batch, (Tensor, MutableMapping), copied, allow_frozen=True)
