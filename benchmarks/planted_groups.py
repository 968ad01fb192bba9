"""Recovery of planted zero groups in least squares, as in appendix D.1 of the HSPG paper.

    python benchmarks/planted_groups.py

Each cell is the intersection over union of the zero groups found and those planted. Fat matrices are also solved
exactly, by skglm, and by HSPG as the paper tunes it: the best epsilon for each problem.
"""

import argparse
from pathlib import Path

import numpy as np
from convex_runs import Experiment, be_quiet, method
from matplotlib.figure import Figure
from records import Records, Result, print_table
from skglm import GroupLasso

SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
SLIM_FEATURES = (1000, 2000, 3000, 4000)
FAT = ((200, 0.9), (300, 0.8), (400, 0.7), (500, 0.6))
METHODS = {
    "AdaHSPG+": [],
    "HSPG, both auto": method("HSPG", prox_for="auto", epsilon="auto"),
    "HSPG, epsilon 0": method("HSPG", prox_for="30 epochs", epsilon=0),
}
TUNED = {f"HSPG, epsilon {e}": method("HSPG", prox_for="30 epochs", epsilon=e) for e in (0.5, 0.8, 0.9, 0.95)}
BEST = "HSPG, best epsilon"
EXACT = {"Exact": 1.0, "Exact, `lam` / 100": 0.01}
"""Factors on the paper's ``lam``."""


def solve_exactly(experiment: Experiment, factor: float) -> Result:
    table = experiment.data.tables[0]
    width = table.rows.shape[1] // experiment.group_count
    solver = GroupLasso(width, factor * experiment.lam, fit_intercept=False, tol=1e-8)
    return experiment.score(solver.fit(table.rows.astype(np.float64), table.targets.astype(np.float64)).coef_, 0.0)


def recover(name: str, samples: int, features: int, share: float) -> Result:
    problem = [f"--data.samples={samples}", f"--data.features={features}", f"--data.zero_share={share}"]
    # SGD diverges once lr * trace(Hessian) / batch size passes 2, as it does for the paper's 0.1 at 4000 features.
    problem.append(f"--model.lr={0.1 if features < 4000 else 0.05}")
    if samples < features:
        problem.append("--trainer.max_epochs=600")  # An epoch is only four to eight steps.
    experiment = Experiment("planted.yaml", problem + (METHODS | TUNED).get(name, []))
    result = solve_exactly(experiment, EXACT[name]) if name in EXACT else experiment.loop()
    found, planted = set(result["zero_groups"]), experiment.data.zero_groups
    return result | {"iou": len(found & planted) / len(found | planted), "planted": sorted(planted)}


def draw(problems: dict[str, dict[str, Result]], path: Path) -> None:
    """Each solution's group norms. The scale is linear near zero, so that a small group differs from none."""
    figure = Figure((10.5, 3.2), layout="constrained")
    panels = figure.subplots(1, len(problems), sharey=True)
    for panel, (title, results) in zip(panels, problems.items(), strict=True):
        for group in results["Exact"]["planted"]:
            panel.axvspan(group - 0.5, group + 0.5, color="0.92", linewidth=0)
        for name, (marker, size) in {"Exact": ("o", 9), "AdaHSPG+": ("s", 4), BEST: ("x", 6)}.items():
            panel.plot(results[name]["norms"], marker, ms=size, label=name)
        panel.set_yscale("symlog", linthresh=0.01)
        panel.set(title=title, xticks=range(10), ylim=(-0.002, 10))
    panels[0].set(ylabel="Norm")
    figure.supxlabel("Group (grey: planted as zero)", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/planted_groups.jsonl"))
    parser.add_argument("--figure", type=Path, default=Path("runs/benchmarks/planted_groups.png"))
    args = parser.parse_args()
    records = Records(args.records)
    be_quiet()

    def result(*case: object) -> Result:
        return records.get("/".join(map(str, case)), recover, *case)

    def iou(*case: object) -> str:
        return f"{result(*case)['iou']:.2f}"

    def best(names: list[str], samples: int, share: float) -> Result:
        runs = [result(name, samples, 1000, share) for name in names]
        return max(runs, key=lambda run: (run["iou"], -run["objective"]))

    rows = {name: [name] for name in METHODS} | {BEST: list(TUNED)} | {name: [name] for name in EXACT}
    fat = {
        f"{samples} x 1000, {share:.0%} zero": {row: best(names, samples, share) for row, names in rows.items()}
        for samples, share in FAT
    }
    print_table(
        ["Method", *fat],
        ((row, *("{iou:.2f} / {objective:.3f}".format(**each[row]) for each in fat.values())) for row in rows),
    )
    draw(fat, args.figure)
    slim = [("AdaHSPG+", features) for features in SLIM_FEATURES] + [(name, 1000) for name in list(METHODS)[1:]]
    print_table(
        ["Method", "Matrix", *(f"{share:.0%} zero" for share in SHARES)],
        ((name, f"10000 x {n}", *(iou(name, 10_000, n, share) for share in SHARES)) for name, n in slim),
    )


if __name__ == "__main__":
    main()
