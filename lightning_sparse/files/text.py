"""Open data files as people save them: compressed, with a byte-order mark, in UTF-16, with any line ending."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from lightning_sparse.errors import SparsityError

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def open_binary(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    """Open a file for reading. gzip, bzip2 and xz are recognized by content and undone on the fly.

    Raises:
        SparsityError: If the file is missing, unreadable, damaged or cut off.
    """
    with ExitStack() as stack:
        try:
            stream = stack.enter_context(Path(path).expanduser().open("rb"))
        except OSError as error:
            raise SparsityError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
        head = stream.peek(6)
        decompress = next((opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic)), None)
        if decompress is None:
            yield stream
            return
        yield stack.enter_context(io.BufferedReader(_Decompressed(decompress(stream), path)))


@contextmanager
def open_text(path: str | os.PathLike[str]) -> Iterator[IO[str]]:
    """Open UTF-8, UTF-16 or UTF-32 text, compressed or not. The byte-order mark is dropped and lines end in ``\\n``.

    Raises:
        SparsityError: As :func:`open_binary` does, and if the text is in another encoding.
    """
    with open_binary(path) as stream:
        encoding = _encoding(stream.peek(4)[:4])
        try:
            yield io.TextIOWrapper(stream, encoding=encoding)
        except UnicodeDecodeError as error:
            before = error.object[max(0, error.start - 30) : error.start].decode(error.encoding, "ignore")
            raise SparsityError(
                f"{path} is not valid {error.encoding.upper()} after {before!r} ({error.reason}). "
                "If it is whole, save it as UTF-8; if it is cut off, copy it again."
            ) from error


def _encoding(head: bytes) -> str:
    for mark, encoding in _ENCODINGS.items():
        if head.startswith(mark):
            return encoding
    # UTF-8 text holds no NUL, so one in the first character is UTF-16 without its mark.
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


class _Decompressed(io.RawIOBase):
    """A decompressor's output, with its many kinds of failure turned into one that names the file."""

    def __init__(self, source: io.BufferedIOBase, path: str | os.PathLike[str]) -> None:
        self._source, self._path = source, path

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._source.readinto(buffer)
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise SparsityError(f"{self._path} is cut off or damaged ({error}). Copy or download it again.") from error

    def close(self) -> None:
        self._source.close()
        super().close()
