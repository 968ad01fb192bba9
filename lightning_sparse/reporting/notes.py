"""``sparsity.json``: what curves cannot hold, kept beside the files of a CSV or TensorBoard logger."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import fsspec

from lightning_sparse.reading import LayerReading

FILE_NAME = "sparsity.json"
VERSION = 1


def write_notes(
    folder: str, config: Mapping[str, Any], layers: tuple[LayerReading, ...], score_name: str | None
) -> None:
    notes = {"version": VERSION, "config": config, "score_name": score_name, "layers": list(map(asdict, layers))}
    filesystem, root = fsspec.url_to_fs(folder)
    filesystem.makedirs(root, exist_ok=True)
    path = f"{root}/{FILE_NAME}"
    filesystem.pipe_file(f"{path}.part", json.dumps(notes, default=str).encode())
    filesystem.mv(f"{path}.part", path)


def layer_from_row(row: Mapping[str, Any]) -> LayerReading:
    counts = (int(row[column]) for column in ("groups", "zero_groups", "entries", "nonzero_entries"))
    alive = None if row.get("alive") is None else tuple(map(bool, row["alive"]))
    return LayerReading(str(row["name"]), str(row["kind"]), *counts, alive=alive)  # type: ignore[misc, arg-type]
