"""Accuracy against parameters on Fashion-MNIST: a sparsity target beside Torch-Pruning, with the same steps.

    python benchmarks/fashion_target.py --data data/fashion_mnist

Our side runs with its defaults. Torch-Pruning's variants are first compared on held-out training images, and the best
of those that come within 2% of the wanted size goes on. It is never cut below that size.
"""

import argparse
import copy
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

import torch
import torch_pruning as tp
from fashion_training import EXAMPLE, Task, loss, new_network, parameters, take_step
from records import Records, Result, print_table, spread
from torch import nn

import lightning_sparse as ls
from lightning_sparse.recipes.images.classifier import one_cycle

LR = 0.1
CRITERIA = {"magnitude": tp.importance.GroupMagnitudeImportance, "Taylor": tp.importance.GroupTaylorImportance}


@dataclass(frozen=True)
class Variant:
    """A way to use Torch-Pruning.

    ``gradual`` prunes in five shrinking rounds between 10% and 50% of one learning-rate cycle. Otherwise it trains for
    a third of the steps, prunes once, and fine-tunes with a second cycle.
    """

    criterion: str
    across_layers: bool
    gradual: bool

    def __str__(self) -> str:
        ranking = "global" if self.across_layers else "per layer"
        return f"Torch-Pruning: {self.criterion}, {ranking}, {'gradual' if self.gradual else 'once'}"


def sgd(network: nn.Module) -> torch.optim.SGD:
    return torch.optim.SGD(network.parameters(), LR, momentum=0.9, weight_decay=5e-4)


def run_target(task: Task, removed: float, seed: int) -> Result:
    network = new_network(seed)
    optimizer = sgd(network)
    if removed:
        optimizer = ls.SparseOptimizer(
            optimizer,
            network,
            groups=ls.find_groups(network, EXAMPLE),
            target_sparsity=removed,
            target_unit="parameters",
            total_steps=task.steps,
        )
    for step, batch in enumerate(islice(task.batches(), task.steps)):
        take_step(network, optimizer, batch, LR * one_cycle(step, task.steps))
    return task.score(ls.compact(network, EXAMPLE) if removed else network)


def run_torch_pruning(task: Task, variant: Variant, removed: float, seed: int) -> Result:
    network = new_network(seed)
    optimizer, dense = sgd(network), parameters(network)
    if variant.gradual:
        cuts = {round(task.steps * k / 10): removed * (1 - (1 - k / 5) ** 3) for k in range(1, 6)}
        cycles = [task.steps]
    else:
        cuts = {task.steps // 3: removed}
        cycles = [task.steps // 3, task.steps - task.steps // 3]
    rates = [LR * one_cycle(step, steps) for steps in cycles for step in range(steps)]
    for step, (lr, batch) in enumerate(zip(rates, task.batches(), strict=False)):
        if step in cuts:
            network.zero_grad()
            # Gradients for the Taylor criterion. They are not counted against its steps.
            for extra in islice(task.loader, 10 if variant.criterion == "Taylor" else 0):
                loss(network, extra).backward()
            network = prune_to(network, variant, (1 - cuts[step]) * dense)
            optimizer = sgd(network)
        take_step(network, optimizer, batch, lr)
    return task.score(network)


def prune_to(network: nn.Module, variant: Variant, size: float) -> nn.Module:
    """The smallest network of at least ``size`` parameters, by bisection on Torch-Pruning's ratio of channels."""
    best, low, high = network, 0.0, 1.0
    for _ in range(9):
        ratio, trial = (low + high) / 2, copy.deepcopy(network)
        for copied, original in zip(trial.parameters(), network.parameters(), strict=True):
            copied.grad = original.grad
        tp.pruner.BasePruner(
            trial,
            EXAMPLE,
            CRITERIA[variant.criterion](),
            global_pruning=variant.across_layers,
            pruning_ratio=ratio,
            ignored_layers=[trial.classifier],
        ).step()
        if parameters(trial) >= size:
            best, low = min(best, trial, key=parameters), ratio
        else:
            high = ratio
    return best.to(memory_format=torch.channels_last).train()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="the folder of Fashion-MNIST's IDX files")
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/fashion_target.jsonl"))
    args = parser.parse_args()
    task, records, seeds = Task(args.data, images=20_000, epochs=6), Records(args.records), range(3)

    def theirs(variant: Variant, removed: float, seed: int) -> Result:
        return records.get(f"{variant}/{removed}/{seed}", run_torch_pruning, task, variant, removed, seed)

    def ours(removed: float, seed: int) -> Result:
        return records.get(f"target/{removed}/{seed}", run_target, task, removed, seed)

    variants = [Variant(*options) for options in product(CRITERIA, [False, True], [False, True])]
    trials = {variant: theirs(variant, 0.9, 0) for variant in variants}
    print_table(
        ["Variant, 90% removed", "Parameters", "Held-out accuracy"],
        [(variant, trial["parameters"], f"{trial['held_out']:.1%}") for variant, trial in trials.items()],
    )
    largest = 1.02 * 0.1 * parameters(new_network(0))
    best = max((v for v in variants if trials[v]["parameters"] <= largest), key=lambda v: trials[v]["held_out"])

    contenders = [("0%", "Dense, one seed", [ours(0, 0)])]
    for removed in (0.75, 0.9):
        contenders += [(f"{removed:.0%}", "target_sparsity", [ours(removed, seed) for seed in seeds])]
        contenders += [(f"{removed:.0%}", best, [theirs(best, removed, seed) for seed in seeds])]
    columns = [("parameters", 0, 1), ("flops", 1, 1e-6), ("test", 2, 100)]
    print_table(
        ["Removed", "Method", "Parameters", "MFLOPs", "Test accuracy, %"],
        [(removed, name, *(spread(runs, *column) for column in columns)) for removed, name, runs in contenders],
    )


if __name__ == "__main__":
    main()
