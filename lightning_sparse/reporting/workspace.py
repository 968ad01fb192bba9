"""A W&B workspace with the papers' figures."""

from typing import Any

from lightning_sparse.errors import import_extra
from lightning_sparse.reporting import keys


def build_workspace(entity: str, project: str, name: str, score: str = keys.SCORE) -> Any:
    """The ``wandb_workspaces`` ``Workspace``, not yet saved. Building it contacts no server."""
    ws = import_extra("wandb_workspaces.workspaces", "wandb")
    wr = import_extra("wandb_workspaces.reports.v2", "wandb")
    score_title = "Validation score" if score == keys.SCORE else score

    def over_time(title: str, *curves: str, **options: Any) -> Any:
        return wr.LinePlot(title=title, x=keys.WANDB_STEP, y=list(curves), **options)

    def across_runs(title: str, size: str) -> Any:
        return wr.ScatterPlot(
            title=f"{score_title} against {title}", x=wr.SummaryMetric(size), y=wr.SummaryMetric(score)
        )

    def picture(title: str, key: str) -> Any:
        return wr.MediaBrowser(title=title, media_keys=[key], num_columns=1)

    sections = {
        "Over time": [
            over_time("Objective and loss", keys.OBJECTIVE, keys.LOSS),
            over_time("Group sparsity", keys.GROUP_SPARSITY),
            over_time("Density", keys.DENSITY),
            over_time(score_title, score),
            over_time("Parameters and FLOPs left", keys.PARAMETERS_LEFT, keys.FLOPS_LEFT),
            picture("Phases against the curves", keys.CURVES_PICTURE),
        ],
        "Quality against size": [
            across_runs("group sparsity", keys.GROUP_SPARSITY),
            across_runs("parameters left", keys.PARAMETERS_LEFT),
            wr.LinePlot(title="Validation score as sparsity grows", x=keys.GROUP_SPARSITY, y=[keys.SCORE]),
        ],
        "Layers": [
            picture("Zero groups in each layer", keys.LAYERS_PICTURE),
            picture("Surviving heads", keys.HEADS_PICTURE),
            wr.WeavePanelSummaryTable(table_name=keys.LAYER_TABLE),
        ],
        "Inside the method": [
            over_time("Phase (0 base, 1 proximal, 2 SVRG, 3 orthant, 4 half-space, 5 dual averaging)", keys.PHASE),
            over_time("The target's schedule, in its own unit", keys.TARGET),
            over_time("Penalty", keys.PENALTY),
            over_time("Groups newly zeroed and revived", keys.NEWLY_ZEROED, keys.REVIVED),
            over_time("Refits so far", keys.REFITS),
            over_time(
                "The last refit: rise in loss expected, and share of the error taken back",
                keys.REFIT_COST,
                keys.REFIT_RECOVERED,
            ),
            over_time("Epsilon", keys.EPSILON),
            over_time("Optimality measures", keys.CHI_HALF_SPACE, keys.CHI_PROXIMAL, log_y=True),
        ],
    }
    return ws.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[ws.Section(name=title, panels=panels, is_open=True) for title, panels in sections.items()],
        settings=ws.WorkspaceSettings(x_axis=keys.WANDB_STEP),
    )


def plotted_keys(panel: Any) -> list[str]:
    """The logged keys that a panel of :func:`build_workspace` reads."""
    found = []
    for field in ("y", "x", "media_keys", "table_name"):
        value: Any = getattr(panel, field, [])
        found += [key if isinstance(key, str) else key.name for key in (value if isinstance(value, list) else [value])]
    return found
