"""Makes a checkpoint appear under its name only once every rank has written its part."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_sparse.engines.patching import replaced


@contextmanager
def atomic_checkpoints(strategy: Any) -> Iterator[None]:
    """Sharded strategies overwrite a folder file by file, so a rank that dies leaves neither the old nor the new."""
    save = strategy.save_checkpoint

    def save_then_rename(checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        name = str(strategy.broadcast(filepath))
        if "://" in name or not _writes_local_files_at_once(strategy):
            save(checkpoint, filepath, storage_options=storage_options)
            return
        path = Path(name)
        if strategy.local_rank == 0:
            _remove(_beside(path, "partial"))
            _remove(_beside(path, "whole"))
        strategy.barrier()
        save(checkpoint, str(_beside(path, "partial")), storage_options=storage_options)
        strategy.barrier()
        if strategy.local_rank == 0:
            _commit(path)

    with replaced(strategy, "save_checkpoint", save_then_rename):
        yield


def _writes_local_files_at_once(strategy: Any) -> bool:
    """A user's own CheckpointIO may write later, or elsewhere."""
    return strategy._checkpoint_io is None or type(strategy._checkpoint_io).__name__ == "TorchCheckpointIO"


def _commit(path: Path) -> None:
    whole, old = _beside(path, "whole"), _beside(path, "old")
    try:
        _beside(path, "partial").rename(whole)
    except FileNotFoundError:
        return  # This node wrote nothing, or shares its disk with one that was quicker.
    if path.is_dir() or (whole.is_dir() and path.exists()):
        _remove(old)
        path.rename(old)
    whole.replace(path)
    _remove(old)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
