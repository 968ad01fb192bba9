"""Tells a run's batches apart by their contents, and whether they come again in the next epoch."""

import hashlib
import pickle
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_sparse.errors import SparsityError
from lightning_sparse.passes.isolation import undisturbed
from lightning_sparse.passes.loaders import Batches, copy_of, shuffled_as_next_epoch
from lightning_sparse.sharding.placement import Placement


@dataclass(frozen=True)
class Epochs:
    """``batches`` starts a whole pass over this rank's ``loaders``, and an update takes ``per_update`` of them."""

    batches: Callable[[], Batches]
    loaders: Callable[[], Sequence[Any]]
    per_update: int = 1
    shows_batches: bool = False
    """Whether the driver sees each update's batches. If not, they come in the order of a pass that starts now."""

    def keys(self, model: nn.Module, placement: Placement) -> list[str]:
        """The key of each update in the coming epoch. Collective."""
        with undisturbed(model, placement.device):
            return self._read(placement)

    def first(self, model: nn.Module, placement: Placement) -> Any:
        """The batch that the coming epoch starts with."""
        with undisturbed(model, placement.device), closing(self.batches()) as batches:
            return copy_of(next(batches, None))

    def repeated(self, model: nn.Module, placement: Placement) -> Counter[str] | None:
        """How often each update comes in an epoch, unless the next epoch has others. Collective."""
        with undisturbed(model, placement.device):
            now = Counter(self._read(placement))
            with shuffled_as_next_epoch(self.loaders()):
                return now if now == Counter(self._read(placement)) else None

    def _read(self, placement: Placement) -> list[str]:
        with closing(self.batches()) as batches:
            own = list(self._fingerprints(batches))
        return [_joined(parts) for parts in zip(*placement.from_all(own), strict=False)]

    def _fingerprints(self, batches: Batches) -> Iterator[str]:
        each = [fingerprint(batch) for batch in batches]
        return (_joined(each[first : first + self.per_update]) for first in range(0, len(each), self.per_update))


def key_of(batches: Sequence[Any], placement: Placement) -> str:
    """One name, on all ranks, for the batches that they have in an update. Collective."""
    return _joined(placement.from_all(_joined([fingerprint(batch) for batch in batches])))


def fingerprint(batch: Any) -> str:
    digest = hashlib.blake2b(digest_size=16)
    pickler = _ByValue(SimpleNamespace(write=digest.update), protocol=4)
    pickler.fast = True  # No memo: equal values give equal bytes, whether or not they are one object.
    try:
        pickler.dump(batch)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError) as error:
        raise SparsityError(
            f"This method knows a batch by its contents, and those of a {type(batch).__name__} cannot be read "
            f"({error}). Let batches hold only tensors, arrays and plain data."
        ) from error
    return digest.hexdigest()


class _ByValue(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        """A tensor's own pickle holds its address, and all of the storage that it is a view of."""
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.shape, value.tobytes()
        if not isinstance(value, Tensor):
            return None
        if value.is_nested:
            return list(value.unbind())
        if value.layout != torch.strided:
            entries = value.to_sparse_coo().coalesce()
            return entries.indices(), entries.values()
        flat = value.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
        return tuple(value.shape), flat.view(torch.uint8).numpy().tobytes()


def _joined(fingerprints: Sequence[str]) -> str:
    return hashlib.blake2b("".join(sorted(fingerprints)).encode(), digest_size=16).hexdigest()
