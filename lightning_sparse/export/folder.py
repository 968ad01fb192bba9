"""An export folder: a versioned record, ``compact.json``, and the files whose checksums it lists.

Weights are named after their checksum and the record is replaced last, in one rename. So the earlier weights stay
until the new export is whole, and files that are not ours are left alone.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning_sparse.errors import SparsityError

RECORD = "compact.json"
WEIGHTS = "weights.safetensors"
FORMAT = "lightning-sparse compact model"
VERSION = 1


def local_folder(directory: str | os.PathLike[str]) -> Path:
    """As a path, a URL would name a local folder such as ``s3:/bucket``."""
    name = os.fspath(directory).removeprefix("file://")
    if "://" in name:
        raise SparsityError(f"{name} is a URL, and an export is a local folder. Give one, and copy it as a whole.")
    return Path(name)


def write_folder(directory: Path, content: Mapping[str, Any], write_files: Callable[[Path], None]) -> None:
    """Write an export. ``write_files`` puts ``WEIGHTS``, and any other files, into the scratch folder it is given."""
    if directory.exists() and not directory.is_dir():
        raise SparsityError(f"{directory} is a file. Give a folder to export to.")
    directory.mkdir(parents=True, exist_ok=True)
    earlier = []
    with suppress(SparsityError):
        earlier = list(_read_record(directory)["files"])
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=directory) as scratch_name:
        scratch = Path(scratch_name)
        write_files(scratch)
        paths = sorted(path for path in scratch.rglob("*") if path.is_file())
        files = {path.relative_to(scratch).as_posix(): _checksum(path) for path in paths}
        weights = f"weights-{files[WEIGHTS][:12]}.safetensors"
        files[weights] = files.pop(WEIGHTS)
        (scratch / WEIGHTS).rename(scratch / weights)
        record = {"format": FORMAT, "version": VERSION, "weights": weights, "files": files, **content}
        record = json.loads(json.dumps(record))  # As a reader will see it, with text for keys.
        (scratch / RECORD).write_text(json.dumps({**record, "sha256": _seal(record)}, indent=1) + "\n", "utf-8")
        for name in [*files, RECORD]:
            (scratch / name).chmod((scratch / RECORD).stat().st_mode)  # safetensors writes for its owner only.
            _move_durably(scratch / name, directory / name)
    for name in earlier:
        if name not in files:
            (directory / name).unlink(missing_ok=True)


def read_folder(directory: Path) -> dict[str, Any]:
    """The record of an export, once it and every file it lists are found unchanged."""
    record = _read_record(directory)
    for name, checksum in record["files"].items():
        if not (directory / name).is_file():
            raise SparsityError(f"{directory / name} is missing. Copy the whole folder, or export the model again.")
        if _checksum(directory / name) != checksum:
            raise SparsityError(f"{directory / name} was edited or cut off. Copy it again, or export the model again.")
    return record


def _read_record(directory: Path) -> dict[str, Any]:
    path = directory / RECORD
    if not path.is_file():
        raise SparsityError(f"{path} is missing. Give a folder that save_compact or `lightning-sparse export` wrote.")
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise SparsityError(f"{path} is not JSON ({error}). Copy it again, or export the model again.") from error
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise SparsityError(f"{path} is not the record of a compact model. Export the model again.")
    if record.get("version") != VERSION:
        raise SparsityError(
            f"{path} has format version {record.get('version')!r}, and this release reads version {VERSION}. "
            "Upgrade lightning-sparse."
        )
    if record.pop("sha256", None) != _seal(record):
        raise SparsityError(f"{path} was edited. Restore it, or export the model again.")
    files = record.get("files")
    if not isinstance(files, dict) or record.get("weights") not in list(files) or not all(map(_stays_inside, files)):
        raise SparsityError(f"{path} does not list its weights, or lists a file outside its folder. Export it again.")
    return record


def _stays_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts


def _seal(record: Mapping[str, Any]) -> str:
    """A checksum of the record's meaning, which line endings and indentation do not change."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _move_durably(source: Path, target: Path) -> None:
    with source.open("rb+") as file:
        os.fsync(file.fileno())
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)
