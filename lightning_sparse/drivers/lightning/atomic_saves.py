"""Makes a checkpoint appear under its name only once every rank has written its part."""

import hashlib
import os
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_sparse.errors import SparsityWarning
from lightning_sparse.support.lightning_internals import writes_local_files_at_once
from lightning_sparse.support.lightning_packages import shards_parameters
from lightning_sparse.support.patching import replaced

_WRITING, _WRITTEN, _REPLACED = "writing", "written", "replaced"
_REQUEUE_SAVE = re.compile(r"hpc_ckpt_(\d+)\.ckpt")


@contextmanager
def atomic_checkpoints(strategy: Any) -> Iterator[None]:
    """Sharded strategies overwrite a folder file by file, so a rank that dies leaves neither the old nor the new."""
    save, is_sharded = strategy.save_checkpoint, shards_parameters(strategy)
    # Otherwise the first rank writes alone, and may be the only one to call: after an error, for instance.
    wait_for_all = strategy.barrier if is_sharded else lambda: None

    def save_then_rename(checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        name = str(strategy.broadcast(filepath) if is_sharded else filepath).removeprefix("file://")
        if "://" in name or not writes_local_files_at_once(strategy):
            save(checkpoint, filepath, storage_options=storage_options)
            return
        path = Path(name).expanduser().absolute()
        renames = strategy.local_rank == 0 if is_sharded else strategy.is_global_zero
        if renames:
            _remove(_hidden(path, _WRITING))
            _remove(_hidden(path, _WRITTEN))
        wait_for_all()
        save(checkpoint, str(_hidden(path, _WRITING)), storage_options=storage_options)
        wait_for_all()
        if renames:
            _commit(path)

    with replaced(strategy, "save_checkpoint", save_then_rename):
        yield


def last_whole_save(path: Any) -> Any:
    """What to resume from in place of ``path``, if Lightning took that name from a save that never finished.

    An earlier release wrote ``NAME.partial``, and Lightning reads the number out of any name with ``hpc_ckpt_`` in it.
    """
    if path is None or not _REQUEUE_SAVE.fullmatch((chosen := Path(path)).name) or chosen.exists():
        return path
    if not any(chosen.parent.glob(f"{chosen.name}.partial*")):
        return path
    whole = [*chosen.parent.glob("hpc_ckpt_*.ckpt"), *chosen.parent.glob("hpc_ckpt_*.ckpt.partial-whole")]
    numbered = {int(match[1]): str(entry) for entry in whole if (match := _REQUEUE_SAVE.match(entry.name))}
    newest = numbered[max(numbered)] if numbered else None
    outcome = f"resumes from {newest}" if newest else "starts afresh, as there is no earlier one"
    warnings.warn(f"The save of {chosen} never finished, so this run {outcome}.", SparsityWarning, stacklevel=2)
    return newest


def _commit(path: Path) -> None:
    written = _hidden(path, _WRITTEN)
    try:
        _hidden(path, _WRITING).rename(written)
    except FileNotFoundError:
        return  # This node wrote nothing, or shares its disk with one that was quicker.
    _put_in_place(written, path)
    _discard(_stand_in(path), path)


def _put_in_place(new: Path, path: Path) -> None:
    if not (new.is_dir() and path.is_dir()):
        new.replace(path)  # Refuses to put a file in the place of a folder.
    elif path.is_symlink() or not _names(path) <= _names(new):
        # The folder holds something else too, which must stay.
        for name in _names(new):
            _put_in_place(new / name, path / name)
        shutil.rmtree(new, ignore_errors=True)
    else:
        # No rename swaps two folders. While the name is free, ckpt_path="last" finds the stand-in.
        _discard(_stand_in(path), path)
        new.rename(_stand_in(path))
        _remove(old := _hidden(path, _REPLACED))
        path.rename(old)
        _stand_in(path).rename(path)
        _remove(old)


def _discard(folder: Path, path: Path) -> None:
    """Hide a folder before emptying it, so that half of it is never on show."""
    if folder.is_dir():
        _remove(old := _hidden(path, _REPLACED))
        folder.rename(old)
        _remove(old)


def _names(folder: Path) -> set[str]:
    return {entry.name for entry in folder.iterdir()}


def _hidden(path: Path, state: str) -> Path:
    """Lightning finds checkpoints by parts of their names, so this one has no part of the checkpoint's."""
    digest = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    return path.with_name(f".unfinished-{digest}.{state}")


def _stand_in(path: Path) -> Path:
    return path.with_name(f"{path.stem}.just-saved{path.suffix}")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
