"""Finds out before any long work whether its result can be written."""

from pathlib import Path
from tempfile import TemporaryFile

from lightning_sparse.errors import SparsityError


def require_writable(folder: Path, option: str) -> None:
    """Make the folder, or name the option that chose it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise SparsityError(f"Cannot write to {folder}: {error.strerror}. Give another {option}.") from error
