"""One self-contained HTML page for a set of runs."""

import base64
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from lightning_sparse.reporting import figures, keys
from lightning_sparse.reporting.logged_run import Run, layer_sparsity

PAGE_NAME = "report.html"
_SHOWN_SIZE = 0.8

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Sparsity report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; }
body { max-width: 1100px; margin: 2em auto; padding: 0 1em; }
h2 { margin-top: 1.8em; padding-top: .8em; border-top: 1px solid #ddd; overflow-wrap: anywhere; }
img { display: block; max-width: 100%; margin: 1.2em 0; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5em 0; }
th, td { padding: .25em .8em; border-bottom: 1px solid #e4e4e4; text-align: right; }
th:first-child, td:first-child, .settings td, .settings th { text-align: left; }
summary { cursor: pointer; font-weight: 600; margin: .5em 0; }
</style>
<h1>Sparsity report</h1>"""

_FINAL_FIGURES = (
    ("Group sparsity", keys.GROUP_SPARSITY, ".1%"),
    ("Density", keys.DENSITY, ".1%"),
    ("Parameters left", keys.PARAMETERS_LEFT, ".1%"),
    ("FLOPs left", keys.FLOPS_LEFT, ".1%"),
    ("Objective", keys.OBJECTIVE, "#.4g"),
    ("Score", keys.SCORE, "#.4g"),
)


def write_report(runs: Sequence[Run], folder: Path) -> Path:
    """Write the page, and each of its pictures as a PNG, into ``folder``. Returns the page's path."""
    folder.mkdir(parents=True, exist_ok=True)

    def picture(name: str, description: str, png: bytes | None) -> str:
        if png is None:
            return ""
        _write_whole(folder / f"{name}.png", png)
        width = round(_SHOWN_SIZE * int.from_bytes(png[16:20]))  # The width in the PNG's header.
        return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'

    parts = [
        _HEAD,
        _final_figures(runs),
        picture("curves", "The curves over time", figures.curves(runs)),
        picture("score_against_sparsity", "Validation score against sparsity", figures.score_against_sparsity(runs)),
    ]
    # Files are numbered, since a run's name may be anything.
    for number, run in enumerate(runs, 1):
        details = [
            picture(f"layers_{number}", "Zero groups in each layer over time", figures.layers_over_time(run)),
            picture(f"heads_{number}", "Surviving attention heads", figures.surviving_heads(run)),
            _layers(run),
            _settings(run),
        ]
        if any(details):
            parts += [f"<h2>{escape(run.name)}</h2>", *details]
    _write_whole(folder / PAGE_NAME, "\n".join([*filter(None, parts), "</html>\n"]).encode(errors="replace"))
    return folder / PAGE_NAME


def _final_figures(runs: Sequence[Run]) -> str:
    columns = [column for column in _FINAL_FIGURES if any(column[1] in run.curves for run in runs)]
    score = ", ".join(dict.fromkeys(run.score_name for run in runs if run.score_name))
    header = [score if key == keys.SCORE and score else title for title, key, _ in columns]
    rows = [
        [
            run.name,
            f"{max((max(curve) for curve in run.curves.values()), default=0):,}",
            *("" if (value := run.last(key)) is None else format(value, spec) for _, key, spec in columns),
        ]
        for run in runs
    ]
    return _table(["Run", "Last step", *header], rows)


def _layers(run: Run) -> str:
    header = ["Layer", "Kind", "Groups", "Zero", "Group sparsity", "Entries", "Not zero"]
    rows = [
        [
            layer.name,
            layer.kind,
            f"{layer.groups:,}",
            f"{layer.zero_groups:,}",
            f"{layer_sparsity(layer):.1%}",
            f"{layer.entries:,}",
            f"{layer.nonzero_entries:,}",
        ]
        for layer in run.layers
    ]
    state = " open" if len(rows) <= 16 else ""
    return f"<details{state}><summary>Layers</summary>{_table(header, rows)}</details>" if rows else ""


def _settings(run: Run) -> str:
    if not run.config:
        return ""
    table = _table(["Setting", "Value"], _flatten(run.config))
    return f'<details class="settings"><summary>Settings</summary>{table}</details>'


def _flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    return f'<div class="table"><table>\n{row(header, "th")}{"".join(row(cells, "td") for cells in rows)}</table></div>'


def _write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_bytes(content)
    partial.replace(path)
