"""The pictures of one run or several. They use no pyplot, so they need no screen and leave the user's figures alone."""

import io
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from lightning_sparse.methods.phase import Phase
from lightning_sparse.reporting import keys
from lightning_sparse.reporting.logged_run import Run

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "savefig.dpi": 130,
}
_WIDTH = 10.5
_PHASES = {
    Phase.BASE: ("base optimizer", "#f1f1f1"),
    Phase.PROXIMAL: ("proximal", "#e0ecf8"),
    Phase.SVRG: ("Prox-SVRG", "#e0f2e0"),
    Phase.ORTHANT: ("orthant", "#efe3f5"),
    Phase.HALF_SPACE: ("half-space", "#fdebd3"),
    Phase.DUAL_AVERAGING: ("dual averaging", "#fbe1e1"),
}
_OTHER_STYLES = ("--", ":")
_MAX_LABELS = 60
_MAX_COLUMNS = 600


@dataclass(frozen=True)
class _Panel:
    title: str
    key: str
    others: Mapping[str, str] = field(default_factory=dict)
    """The labels of further curves, by their keys."""
    scale: str = "linear"


_TARGET_LEFT = "what a target in parameters or FLOPs leaves"
_PANELS = (
    _Panel("Objective", keys.OBJECTIVE, {keys.LOSS: "loss"}),
    _Panel("Group sparsity", keys.GROUP_SPARSITY, {keys.TARGET: "target"}, "share"),
    _Panel("Score", keys.SCORE),
    _Panel("Density", keys.DENSITY, scale="share"),
    _Panel("Parameters left", keys.PARAMETERS_LEFT, {keys.FLOPS_LEFT: "FLOPs left", _TARGET_LEFT: "target"}, "share"),
    _Panel("Groups newly zeroed", keys.NEWLY_ZEROED, {keys.REVIVED: "revived"}),
    _Panel("Penalty", keys.PENALTY),
    _Panel("Epsilon", keys.EPSILON),
    _Panel("Optimality, half-space", keys.CHI_HALF_SPACE, {keys.CHI_PROXIMAL: "proximal"}, "log"),
)


@dataclass(frozen=True)
class SizedScore:
    score: float
    parameters: int
    flops_left: float
    speed_up: float


def curves(runs: Sequence[Run]) -> bytes | None:
    """Each logged curve over time. One run's phases are shaded; with several runs, a diamond marks each switch."""
    return _png(lambda: _curves(runs))


def score_against_sparsity(runs: Sequence[Run]) -> bytes | None:
    """The path of each run's validation score as its sparsity grows, with a dot where it ended."""
    return _png(lambda: _score_against_sparsity(runs))


def layers_over_time(run: Run) -> bytes | None:
    """A heat map of each layer's share of zero groups."""
    return _png(lambda: _layers_over_time(run))


def surviving_heads(run: Run) -> bytes | None:
    """Which attention heads are left in each layer."""
    return _png(lambda: _surviving_heads(run))


def score_against_size(metric: str, dense: SizedScore, series: Mapping[str, Sequence[SizedScore]]) -> bytes | None:
    """Compact models' scores against their parameters, FLOPs and speed, under a line for the dense model."""
    return _png(lambda: _score_against_size(metric, dense, series))


def _png(draw: Callable[[], Figure | None]) -> bytes | None:
    """The picture, or ``None`` if the runs hold nothing for it."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = draw()
        if figure is None:
            return None
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _curves(runs: Sequence[Run]) -> Figure | None:
    runs = [_with_target_in_its_unit(run) for run in runs]
    panels = [panel for panel in _PANELS if any(panel.key in run.curves for run in runs)]
    if not panels:
        return None
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(_WIDTH, 2.3 * rows + 0.6))
    first = None
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place, sharex=first)
        first = first or axes
        _draw_panel(axes, panel, runs)
        if place > len(panels) - columns:
            axes.set_xlabel("step")
    handles: list[Artist] = []
    if len(runs) == 1 and len(_phase_spans(runs[0])) > 1:
        phases = sorted({Phase(int(phase)) for phase in runs[0].points(keys.PHASE)[1]})
        handles += [Patch(fc=_PHASES[phase][1], ec="0.7", label=f"{_PHASES[phase][0]} steps") for phase in phases]
    elif len(runs) > 1:
        handles += [Line2D([], [], color=_color(index), label=_text(run.name)) for index, run in enumerate(runs)]
        if any(len(_phase_spans(run)) > 1 for run in runs):
            handles.append(Line2D([], [], ls="", marker="D", ms=4, color="0.3", mfc="white", label="phase switch"))
    if handles:
        figure.legend(handles=handles, loc="outside upper center", ncols=min(4, len(handles)))
    return figure


def _with_target_in_its_unit(run: Run) -> Run:
    """A share of the parameters or FLOPs would look missed beside the share of zero groups."""
    if keys.TARGET not in run.curves or run.config.get("target_unit", "groups") == "groups":
        return run
    moved = dict(run.curves)
    moved[_TARGET_LEFT] = {step: 1 - share for step, share in moved.pop(keys.TARGET).items()}
    return replace(run, curves=moved)


def _draw_panel(axes: Axes, panel: _Panel, runs: Sequence[Run]) -> None:
    for index, run in enumerate(runs):
        steps, values = run.points(panel.key)
        color = _color(index)
        # Earlier runs are drawn wider, so that they show where later ones coincide with them.
        width = 1.4 if len(runs) == 1 else 2.6 - 1.6 * index / (len(runs) - 1)
        axes.plot(steps, values, color=color, lw=width, marker="." if len(steps) < 12 else "")
        for key, style in zip(panel.others, _OTHER_STYLES, strict=False):
            axes.plot(*run.points(key), color="0.15" if len(runs) == 1 else color, ls=style, lw=1)
        spans = _phase_spans(run)
        if len(runs) == 1 and len(spans) > 1:
            for phase, start, stop in spans:
                axes.axvspan(start, stop, color=_PHASES[phase][1], lw=0, zorder=0)
        elif steps:
            switches = [start for _, start, _ in spans[1:]]
            axes.plot(switches, np.interp(switches, steps, values), "D", ms=4, color=color, mfc="white", zorder=3)
    others = [
        Line2D([], [], color="0.15", ls=style, lw=1, label=label)
        for (key, label), style in zip(panel.others.items(), _OTHER_STYLES, strict=False)
        if any(key in run.curves for run in runs)
    ]
    if others:
        axes.legend(handles=others, loc="best", fontsize=8)
    if panel.scale == "share":
        axes.yaxis.set_major_formatter(FuncFormatter(_percent))
    elif panel.scale == "log" and any(value > 0 for run in runs for value in run.points(panel.key)[1]):
        axes.set_yscale("log", nonpositive="mask")
    axes.set_title(_score_title(runs) if panel.key == keys.SCORE else panel.title)
    axes.grid(axis="y")
    _step_axis(axes)


def _phase_spans(run: Run) -> list[tuple[Phase, int, int]]:
    """A reading names the kind of step that led to it, so a phase starts at the reading before its first."""
    spans: list[tuple[Phase, int, int]] = []
    for phase, points in groupby(zip(*run.points(keys.PHASE), strict=True), key=lambda point: point[1]):
        steps = [step for step, _ in points]
        spans.append((Phase(int(phase)), spans[-1][2] if spans else steps[0], steps[-1]))
    return spans


def _score_against_sparsity(runs: Sequence[Run]) -> Figure | None:
    if not any(keys.SCORE in run.curves and keys.GROUP_SPARSITY in run.curves for run in runs):
        return None
    figure = Figure(figsize=(_WIDTH if len(runs) > 1 else 6, max(3.4, 0.2 * len(runs))))
    axes = figure.add_subplot()
    handles = []
    for index, run in enumerate(runs):
        steps, scores = run.points(keys.SCORE)
        if not steps:
            continue
        color, label = _color(index), _text(run.name)
        if keys.GROUP_SPARSITY in run.curves:
            sparsity = _held(run, keys.GROUP_SPARSITY, np.array(steps))
            axes.plot(sparsity, scores, ".-" if len(runs) == 1 else ".", color=color, alpha=0.4, lw=1)
            size = 8 + 5 * (len(runs) - 1 - index) / len(runs)
            handles += axes.plot(sparsity[-1], scores[-1], "o", color=color, ms=size, label=label, zorder=3)
        else:
            handles.append(axes.axhline(scores[-1], color=color, ls=":", label=label))
    axes.set(title=f"{_score_title(runs)} against sparsity (large dot: the last validation)", xlabel="group sparsity")
    axes.xaxis.set_major_formatter(FuncFormatter(_percent))
    axes.grid()
    if len(runs) > 1:
        figure.legend(handles=handles, loc="outside right upper")
    return figure


def _score_against_size(metric: str, dense: SizedScore, series: Mapping[str, Sequence[SizedScore]]) -> Figure:
    figure = Figure(figsize=(_WIDTH, 3.4))
    panels = [
        ("parameters", "parameters", EngFormatter(sep="")),
        ("flops_left", "FLOPs left", FuncFormatter(_percent)),
        ("speed_up", "measured speed-up", FuncFormatter(lambda ratio, _: f"{ratio:g}x")),
    ]
    for axes, (key, label, formatter) in zip(figure.subplots(1, len(panels), sharey=True), panels, strict=True):
        axes.axhline(dense.score, color="0.3", ls="--", lw=1)
        axes.plot(getattr(dense, key), dense.score, "s--", color="0.3", lw=1, label="dense")
        for index, (name, points) in enumerate(series.items()):
            sizes, scores = zip(*sorted((getattr(point, key), point.score) for point in points), strict=True)
            axes.plot(sizes, scores, "o-", color=_color(index), label=name)
        axes.set_xlabel(label)
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.xaxis.set_major_formatter(formatter)
        axes.grid()
    figure.axes[0].set_ylabel(_text(metric))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=1 + len(series))
    return figure


def _layers_over_time(run: Run) -> Figure | None:
    names = run.layer_names()
    if not names:
        return None
    steps = np.array(run.points(keys.LAYER + names[0])[0])
    if len(steps) > _MAX_COLUMNS:
        steps = steps[np.linspace(0, len(steps) - 1, _MAX_COLUMNS).round().astype(int)]
    edges = np.concatenate([[steps[0] - (steps[1] - steps[0] if len(steps) > 1 else 1)], steps])
    shares = np.array([_held(run, keys.LAYER + name, steps) for name in names])
    figure, axes = _figure_with_rows(names, _WIDTH)
    mesh = axes.pcolormesh(edges, np.arange(len(names) + 1) - 0.5, shares, cmap="YlGnBu", vmin=0, vmax=1)
    figure.colorbar(mesh, format=FuncFormatter(_percent), pad=0.01, aspect=5 * figure.get_figheight())
    axes.set(title="Zero groups in each layer", xlabel="step")
    _step_axis(axes)
    return figure


def _surviving_heads(run: Run) -> Figure | None:
    layers = {layer.name: layer.alive for layer in run.layers if layer.alive}
    if not layers:
        return None
    alive = np.full((len(layers), max(map(len, layers.values()))), np.nan)
    for row, heads in zip(alive, layers.values(), strict=True):
        row[: len(heads)] = heads
    figure, axes = _figure_with_rows(list(layers), min(_WIDTH, 4.5 + 0.25 * alive.shape[1]))
    rows, columns = (np.arange(size + 1) - 0.5 for size in alive.shape)
    axes.pcolormesh(columns, rows, alive, cmap=ListedColormap(["#e8e8e8", "#225ea8"]), vmin=0, vmax=1, ec="white")
    axes.set(title=f"Surviving heads (blue): {np.nansum(alive):.0f} of {np.isfinite(alive).sum()}", xlabel="head")
    axes.xaxis.set_major_locator(MaxNLocator(16, integer=True))
    axes.spines[:].set_visible(False)
    return figure


def _figure_with_rows(names: Sequence[str], width: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, max(2.0, 1 + 0.17 * min(len(names), _MAX_LABELS))))
    axes = figure.add_subplot()
    labelled = range(0, len(names), math.ceil(len(names) / _MAX_LABELS))
    axes.set_yticks(labelled, [_text(names[row]) for row in labelled], fontsize=8)
    axes.set_ylim(len(names) - 0.5, -0.5)
    return figure, axes


def _held(run: Run, key: str, steps: np.ndarray) -> np.ndarray:
    """The curve's latest value at each of ``steps``: NaN before its first point."""
    known, values = run.points(key)
    return np.array([math.nan, *values])[np.searchsorted(known, steps, side="right")]


def _step_axis(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _percent(share: float, _position: int) -> str:
    return f"{round(100 * share, 6):g}%"


def _score_title(runs: Sequence[Run]) -> str:
    names = dict.fromkeys(run.score_name for run in runs if run.score_name)
    return _text(", ".join(names)) or "Validation score"


def _color(index: int) -> tuple[float, float, float, float]:
    # The ten strong colors first, then their pale twins.
    return matplotlib.colormaps["tab20"](2 * index % 20 + index // 10 % 2)


def _text(name: str, limit: int = 44) -> str:
    """A user's name as a label: on one line, cut from the front, and never read as a formula."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return (name if len(name) <= limit else "…" + name[1 - limit :]).replace("$", r"\$")
