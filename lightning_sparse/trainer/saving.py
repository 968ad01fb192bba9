"""Makes a checkpoint appear under its name only once every rank has written its part."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_sparse.engines.patching import replaced
from lightning_sparse.trainer.compat import shards_parameters

_WRITING, _WRITTEN, _REPLACED = "partial", "partial-whole", "partial-replaced"


@contextmanager
def atomic_checkpoints(strategy: Any) -> Iterator[None]:
    """Sharded strategies overwrite a folder file by file, so a rank that dies leaves neither the old nor the new."""
    save, is_sharded = strategy.save_checkpoint, shards_parameters(strategy)
    # Otherwise the first rank writes alone, and may be the only one to call: after an error, for instance.
    wait_for_all = strategy.barrier if is_sharded else lambda: None

    def save_then_rename(checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        name = str(strategy.broadcast(filepath) if is_sharded else filepath)
        if "://" in name or not _writes_local_files_at_once(strategy):
            save(checkpoint, filepath, storage_options=storage_options)
            return
        path = Path(name).expanduser().absolute()
        renames = strategy.local_rank == 0 if is_sharded else strategy.is_global_zero
        if renames:
            _remove(_beside(path, _WRITING))
            _remove(_beside(path, _WRITTEN))
        wait_for_all()
        save(checkpoint, str(_beside(path, _WRITING)), storage_options=storage_options)
        wait_for_all()
        if renames:
            _commit(path)

    with replaced(strategy, "save_checkpoint", save_then_rename):
        yield


def _writes_local_files_at_once(strategy: Any) -> bool:
    """A user's own CheckpointIO may write later, or elsewhere."""
    return strategy._checkpoint_io is None or type(strategy._checkpoint_io).__name__ == "TorchCheckpointIO"


def _commit(path: Path) -> None:
    written = _beside(path, _WRITTEN)
    try:
        _beside(path, _WRITING).rename(written)
    except FileNotFoundError:
        return  # This node wrote nothing, or shares its disk with one that was quicker.
    _put_in_place(written, path)


def _put_in_place(new: Path, path: Path) -> None:
    if not (new.is_dir() and path.is_dir()):
        new.replace(path)  # Refuses to put a file in the place of a folder.
    elif path.is_symlink() or not _names(path) <= _names(new):
        # The folder holds something else too, which must stay.
        for name in _names(new):
            _put_in_place(new / name, path / name)
        shutil.rmtree(new, ignore_errors=True)
    else:
        old = _beside(path, _REPLACED)
        _remove(old)
        path.rename(old)
        new.rename(path)
        _remove(old)


def _names(folder: Path) -> set[str]:
    return {entry.name for entry in folder.iterdir()}


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
