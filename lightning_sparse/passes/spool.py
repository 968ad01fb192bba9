"""Keeps batches and activations on disk between passes, so that memory does not grow with the data."""

import itertools
import pickle
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from lightning_sparse.errors import SparsityError
from lightning_sparse.passes.loaders import copy_of


class Spool:
    """Each read gives a copy of its own. What cannot be pickled stays in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._numbers: dict[Hashable, int] = {}
        self._counter = itertools.count()
        self._unpicklable: dict[Hashable, Any] = {}

    def __setitem__(self, key: Hashable, value: Any) -> None:
        self._numbers.setdefault(key, next(self._counter))
        self._unpicklable.pop(key, None)
        value = copy_of(value)  # A slice would be stored with all of its storage.
        try:
            with self._path(key).open("wb") as file:
                torch.save(value, file)
        except (pickle.PicklingError, AttributeError, TypeError):
            self._unpicklable[key] = value
        except (OSError, RuntimeError) as error:
            raise SparsityError(
                f"Calibration data could not be written to {self._folder} ({error}). "
                "Set TMPDIR to a folder with more room, or give fewer batches."
            ) from error

    def __getitem__(self, key: Hashable) -> Any:
        if key in self._unpicklable:
            return copy_of(self._unpicklable[key])
        return torch.load(self._path(key), weights_only=False)  # Only this process can have written it.

    def __delitem__(self, key: Hashable) -> None:
        self._path(key).unlink(missing_ok=True)
        self._unpicklable.pop(key, None)
        del self._numbers[key]

    def _path(self, key: Hashable) -> Path:
        return self._folder / str(self._numbers[key])


@contextmanager
def temporary_spool() -> Iterator[Spool]:
    with tempfile.TemporaryDirectory(prefix="lightning-sparse-") as folder:
        yield Spool(Path(folder))
