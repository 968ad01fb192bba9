"""Files and folders by path or by fsspec URL, as Lightning names its checkpoints."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, Self

import fsspec
from fsspec.implementations.local import LocalFileSystem

from lightning_sparse.errors import SparsityError


@dataclass(frozen=True)
class Location:
    """A path on one of fsspec's file systems."""

    filesystem: Any
    path: str

    @classmethod
    def of(cls, name: str) -> Self:
        if "://" not in name:
            return cls(LocalFileSystem(), Path(name).expanduser().absolute().as_posix())
        try:
            return cls(*fsspec.core.url_to_fs(name))
        except (ImportError, ValueError, OSError) as error:
            raise SparsityError(f"Cannot open {name} ({error}). Check the URL, or copy it to a local path.") from error

    def __str__(self) -> str:
        return self.path if self._is_local else self.filesystem.unstrip_protocol(self.path)

    def __truediv__(self, name: str) -> "Location":
        return Location(self.filesystem, f"{self.path.rstrip('/')}/{name}")

    def parents(self) -> Iterator["Location"]:
        path = self.path.rstrip("/")
        while "/" in path and not (path := path.rpartition("/")[0]).endswith(":/"):
            yield Location(self.filesystem, path)

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """The path itself if it is local, or else that of a temporary copy."""
        if self._is_local:
            yield Path(self.path)
            return
        with tempfile.TemporaryDirectory(prefix="lightning-sparse-") as folder:
            copy = Path(folder) / "copy"
            self._fetch(copy)
            try:
                yield copy
            except SparsityError as error:
                raise SparsityError(str(error).replace(str(copy), str(self))) from error

    @property
    def _is_local(self) -> bool:
        return isinstance(self.filesystem, LocalFileSystem)

    def _kind(self) -> str | None:
        if self._is_local:  # fsspec's own answer does not follow links in every release.
            return "file" if Path(self.path).is_file() else "directory" if Path(self.path).exists() else None
        with self._reading():
            try:
                return self.filesystem.info(self.path)["type"]
            except FileNotFoundError:
                return None

    def _fetch(self, copy: Path) -> None:
        # File by file: fsspec's recursive copy would read the brackets in a checkpoint's name as a pattern.
        is_file = self.is_file()
        with self._reading():
            for source in [self.path] if is_file else self.filesystem.find(self.path):
                inner = PurePosixPath(source).relative_to(self.path)
                if ".." not in inner.parts:
                    (copy / inner).parent.mkdir(parents=True, exist_ok=True)
                    self.filesystem.get_file(source, str(copy / inner))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except SparsityError:
            raise
        except Exception as error:  # Each store's client has errors of its own.
            raise SparsityError(
                f"Cannot read {self} ({type(error).__name__}: {error}). Check the URL and your access to it, and "
                "that TMPDIR has room for a copy."
            ) from error
