"""Read LIBSVM text into a sparse matrix."""

import io
import os
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from lightning_sparse.errors import SparsityError, import_extra
from lightning_sparse.files.text import open_text

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_LINES_AT_ONCE = 10_000


def read_libsvm(path: str | os.PathLike[str]) -> tuple["csr_matrix", np.ndarray]:
    """Return a file's rows as a float32 matrix, and its labels. Index ``i`` in the file is column ``i``.

    Raises:
        SparsityError: If the file holds no rows, or with the number of the first line that cannot be read.
    """
    chunks = []
    with open_text(path) as text:
        first_line = 1
        while lines := list(islice(text, _LINES_AT_ONCE)):
            try:
                chunks.append(_parse(lines))
            except (ValueError, OverflowError) as error:
                raise _first_fault(path, lines, first_line) from error
            first_line += len(lines)
    if not any(len(labels) for _, labels in chunks):
        raise SparsityError(f"{path} holds no rows. A LIBSVM row looks like '+1 3:1 11:0.5'.")
    width = max(rows.shape[1] for rows, _ in chunks)
    for rows, _ in chunks:
        rows.resize(rows.shape[0], width)
    matrix = import_extra("scipy.sparse", "recipes").vstack([rows for rows, _ in chunks], format="csr")
    return matrix, np.concatenate([labels for _, labels in chunks])


def _parse(lines: list[str]) -> tuple["csr_matrix", np.ndarray]:
    load = import_extra("sklearn.datasets", "recipes").load_svmlight_file
    # Files that were joined with cat keep a byte-order mark where each began.
    content = "".join(lines).replace("\ufeff", "").encode()
    rows, labels = load(io.BytesIO(content), dtype=np.float32, zero_based=True)
    if not (np.isfinite(rows.data).all() and np.isfinite(labels).all()):
        raise ValueError("a number is NaN, infinite or too large for float32")
    return rows, labels


def _first_fault(path: str | os.PathLike[str], lines: list[str], first_line: int) -> SparsityError:
    """Find the place by parsing each line alone, since scikit-learn's errors name none."""
    for number, line in enumerate(lines, first_line):
        try:
            _parse([line])
        except (ValueError, OverflowError) as error:
            cause = "an index is above 2147483647" if isinstance(error, OverflowError) else str(error)[:100].rstrip(".")
            fix = (
                "A row is a label, then index:value pairs with rising indices, as in '+1 3:1 11:0.5'."
                if line.endswith("\n")
                else "The file ends inside this row: if it is cut off, copy it again."
            )
            return SparsityError(f"{path}, line {number}: cannot read {line.strip()[:60]!r} ({cause}). {fix}")
    return SparsityError(f"{path} cannot be read as LIBSVM text from line {first_line} on.")
