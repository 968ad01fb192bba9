"""Reads the ``.wandb`` file that every W&B run, offline or not, leaves on disk. wandb ships no reader in Python."""

import json
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning_sparse.errors import SparsityError, SparsityWarning, import_extra

# A LevelDB log: a record is cut into chunks, and no chunk crosses the end of a block.
_FILE_HEADER = b":W&B\xe1\xbe\x00"
_BLOCK_SIZE = 32 * 1024
_CHUNK_HEADER = struct.Struct("<IHB")
_WHOLE, _LAST = 1, 4


def read_records(path: Path) -> Iterator[Any]:
    """The file's ``Record`` messages. A run that was killed, or is still going, is read as far as it is whole."""
    record_type = import_extra("wandb.proto.wandb_internal_pb2", "wandb").Record
    pending = b""
    for kind, chunk in _chunks(path):
        pending += chunk
        if kind in (_WHOLE, _LAST):
            yield record_type.FromString(pending)
            pending = b""


def values_of(items: Any) -> dict[str, Any]:
    """The items of a history, config or summary record. The parts of a nested key are joined by dots."""
    return {item.key or ".".join(item.nested_key): _value(item) for item in items}


def _value(item: Any) -> Any:
    if item.value_json:
        return json.loads(item.value_json)
    for field, value in item.ListFields():
        if field.containing_oneof and field.name != "none":
            return json.loads(value) if field.name == "json" else value
    return None


def _chunks(path: Path) -> Iterator[tuple[int, bytes]]:
    with path.open("rb") as file:
        header = file.read(len(_FILE_HEADER))
        if not _FILE_HEADER.startswith(header):
            raise SparsityError(f"{path} is not a W&B run file of a known version. Pass the run's own folder.")
        while block := file.read(_BLOCK_SIZE - file.tell() % _BLOCK_SIZE):
            start = 0
            while start + _CHUNK_HEADER.size <= len(block):
                checksum, length, kind = _CHUNK_HEADER.unpack_from(block, start)
                if not (kind or length):
                    break  # Padding to the end of the block.
                start += _CHUNK_HEADER.size + length
                chunk = block[start - length : start]
                if zlib.crc32(bytes([kind]) + chunk) != checksum:
                    message = f"{path} is cut off or damaged near byte {file.tell()}. It is read up to there."
                    warnings.warn(message, SparsityWarning, stacklevel=2)
                    return
                yield kind, chunk
