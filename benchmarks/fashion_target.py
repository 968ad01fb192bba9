"""Pruning with training on Fashion-MNIST, beside Torch-Pruning, at its size and with the same steps.

    python benchmarks/fashion_target.py --data data/fashion_mnist

On each seed, our target is the parameters, or the FLOPs, that Torch-Pruning's network has. --variants compares its
variants on held-out training images. It is never cut below the wanted size.
"""

import argparse
import time
from functools import partial
from itertools import product
from pathlib import Path

from fashion_baseline import BEST, CRITERIA, Variant, prune_to, run_torch_pruning
from fashion_training import EXAMPLE, Task, loss, new_network, parameters, sgd, size
from records import Records, Result, print_table, spread
from torch import nn

import lightning_sparse as ls

REFIT_BATCHES = 4
PRUNE_BATCHES = 8
MARGIN = 0.99
"""A target stops just short of its share, and our network must not be the larger."""
COLUMNS = [("parameters", 0, 1), ("flops", 2, 1e-6), ("held_out", 2, 100), ("test", 2, 100)]
HEADER = ["Parameters", "MFLOPs", "Held-out accuracy, %", "Test accuracy, %"]


def fit_dense(task: Task, seed: int) -> Result:
    network = new_network(seed)
    task.train(network, sgd(network), task.steps)
    return task.score(network)


def fit_to_target(task: Task, _: Path, share: float, unit: str, seed: int, *, refit: bool) -> nn.Module:
    network = new_network(seed)
    optimizer = ls.SparseOptimizer(
        sgd(network),
        network,
        target_sparsity=share,
        target_unit=unit,
        refit=refit,
        refit_batches=REFIT_BATCHES,
        example_input=EXAMPLE,
        total_steps=task.steps,
    )
    optimizer.begin_epoch(task.loader, partial(loss, network))
    task.train(network, optimizer, task.steps)
    return ls.compact(network, EXAMPLE)


def prune_and_tune(task: Task, folder: Path, share: float, unit: str, seed: int) -> nn.Module:
    """Torch-Pruning's timetable, from the same dense network."""
    first = task.steps // 3
    network, batches = task.trained(folder, first, seed), task.sample(PRUNE_BATCHES)
    small = ls.prune(network, batches, share, target_unit=unit, loss_fn=loss, example_input=EXAMPLE, verbose=False)
    task.train(small, sgd(small), task.steps - first)
    return small


METHODS = {
    "prune": prune_and_tune,
    "refit": partial(fit_to_target, refit=True),
    "target": partial(fit_to_target, refit=False),
}


def run(task: Task, folder: Path, method: str, removed: float, unit: str, seed: int) -> Result:
    # Torch-Pruning's size is settled before it fine-tunes.
    dense = task.trained(folder, task.steps // 3, seed)
    theirs = size(prune_to(dense, BEST, (1 - removed) * parameters(dense)))
    share, start = 1 - MARGIN * theirs[unit] / size(dense)[unit], time.process_time()
    small = METHODS[method](task, folder, share, unit, seed)
    return {"seconds": time.process_time() - start, "goal": theirs[unit], **task.score(small)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="the folder of Fashion-MNIST's IDX files")
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/fashion_target.jsonl"))
    parser.add_argument("--methods", nargs="+", choices=["dense", "torch-pruning", *METHODS])
    parser.add_argument("--removed", nargs="+", type=float, default=[0.75, 0.9], help="Torch-Pruning's shares")
    parser.add_argument("--units", nargs="+", choices=["parameters", "flops"], default=["parameters", "flops"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--variants", action="store_true", help="compare Torch-Pruning's variants instead")
    args = parser.parse_args()
    task, records = Task(args.data, images=20_000, epochs=6), Records(args.records)
    methods, seeds = args.methods or ["dense", "torch-pruning", *METHODS], range(args.seeds)

    def theirs(variant: Variant, removed: float, seed: int) -> Result:
        return records.get(f"{variant}/{removed}/{seed}", run_torch_pruning, task, variant, removed, seed)

    def ours(*case: object) -> Result:
        return records.get("/".join(map(str, case)), run, task, args.records.parent, *case)

    def figures(runs: list[Result]) -> list[str]:
        return [spread(runs, *column) for column in COLUMNS]

    if args.variants:
        variants = [Variant(*options) for options in product(CRITERIA, [False, True], [False, True])]
        print_table(["Variant, 90% removed", *HEADER], ([v, *figures([theirs(v, 0.9, 0)])] for v in variants))
        return

    rows = []
    if "dense" in methods:
        rows += [["0%", "dense, one seed", "", *figures([records.get("dense", fit_dense, task, 0)])]]
    for removed in args.removed:
        if "torch-pruning" in methods:
            rows += [[f"{removed:.0%}", BEST, "", *figures([theirs(BEST, removed, seed) for seed in seeds])]]
        for unit, method in product(args.units, [method for method in methods if method in METHODS]):
            rows += [[f"{removed:.0%}", method, unit, *figures([ours(method, removed, unit, seed) for seed in seeds])]]
    print_table(["Removed", "Method", "Matched in", *HEADER], rows)


if __name__ == "__main__":
    main()
