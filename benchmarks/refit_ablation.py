"""What a refit inside a fit depends on: its data, the gradient that it reads, and the training that follows it.

    python benchmarks/refit_ablation.py --data data/fashion_mnist

A trained CNN is fine-tuned, and loses 90% of its parameters in three rounds. Accuracy is on held-out training images:
at the step at which the last groups have become zero, and at the end.
"""

import argparse
import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import torch
from fashion_training import EXAMPLE, Task, loss, scores, sgd, take_step
from records import Records, Result, print_table, spread
from torch import Tensor, nn

import lightning_sparse as ls
from lightning_sparse.recipes.batching import Batch
from lightning_sparse.recipes.images.classifier import one_cycle

LR = 0.02
ROUNDS = 3


def usual(network: nn.Module, _: nn.Module, batch: Batch) -> Tensor:
    return loss(network, batch)


# A refit replaces the gradient of torch's own losses by a draw from their curvature. These two keep theirs.
def written_out(network: nn.Module, _: nn.Module, batch: Batch) -> Tensor:
    return -scores(network, batch[0]).log_softmax(1).gather(1, batch[1][:, None]).mean()


def distilled(network: nn.Module, teacher: nn.Module, batch: Batch) -> Tensor:
    with torch.no_grad():
        wanted = scores(teacher, batch[0]).softmax(1)
    return -(wanted * scores(network, batch[0]).log_softmax(1)).sum(1).mean()


@dataclass(frozen=True)
class Variant:
    """``images`` and ``loss`` are for calibration alone: every variant trains alike. No images means no refit."""

    images: int
    loss: Callable[[nn.Module, nn.Module, Batch], Tensor] = usual


VARIANTS = {
    "no refit": Variant(0),
    "refit": Variant(512),
    "one batch": Variant(128),
    "8 images": Variant(8),
    "labels' gradient": Variant(512, written_out),
    "distillation's gradient": Variant(512, distilled),
    "8 images, distillation's gradient": Variant(8, distilled),
}


def run(task: Task, folder: Path, variant: Variant, steps: int, seed: int) -> Result:
    network = task.trained(folder, task.steps // 3, seed)
    teacher, round_steps = copy.deepcopy(network).eval(), steps // (2 * ROUNDS)
    optimizer = ls.SparseOptimizer(
        sgd(network),
        network,
        target_sparsity=0.9,
        target_unit="parameters",
        prune_after=round_steps,
        prune_for=ROUNDS * round_steps,
        rounds=ROUNDS,
        refit=variant.images > 0,
        example_input=EXAMPLE,
        total_steps=steps,
    )
    batches = task.sample(-(-variant.images // task.batch_size))
    if batches:
        batches = [(images[: variant.images], labels[: variant.images]) for images, labels in batches]
        optimizer.begin_epoch(batches, partial(variant.loss, network, teacher))
    # A refit removes a round's groups as it begins. Without one, they fade until it ends.
    last_removal, result = (ROUNDS if batches else ROUNDS + 1) * round_steps, {}
    for step, batch in enumerate(islice(task.batches(), steps)):
        take_step(network.train(), optimizer, batch, LR * one_cycle(step, steps))
        if step + 1 == last_removal:
            with torch.random.fork_rng(devices=[]):
                small = ls.compact(network, EXAMPLE)
                result = {"pruned": task.held_out(small), "parameters": sum(p.numel() for p in small.parameters())}
    return result | {"end": task.held_out(ls.compact(network, EXAMPLE))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="the folder of Fashion-MNIST's IDX files")
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/refit_ablation.jsonl"))
    parser.add_argument("--short", type=int, default=30, help="the steps of the fit that every variant runs")
    parser.add_argument("--long", type=int, default=150, help="the steps of a second fit, for the first two variants")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    task, records = Task(args.data, images=20_000, epochs=6), Records(args.records)

    def row(name: str, steps: int) -> list[object]:
        runs = [
            records.get(f"{name}/{steps}/{seed}", run, task, args.records.parent, VARIANTS[name], steps, seed)
            for seed in range(args.seeds)
        ]
        return [steps, name, spread(runs, "parameters", 0), spread(runs, "pruned", 1, 100), spread(runs, "end", 1, 100)]

    cases = [(name, args.short) for name in VARIANTS] + [(name, args.long) for name in islice(VARIANTS, 2)]
    header = ["Steps", "Variant", "Parameters", "After the last removal, %", "At the end, %"]
    print_table(header, (row(*case) for case in cases))


if __name__ == "__main__":
    main()
