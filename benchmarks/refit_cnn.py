"""A trained Fashion-MNIST CNN of 157,000 parameters, pruned with no training, beside Torch-Pruning.

    python benchmarks/refit_cnn.py --data data/fashion_mnist

Each seed trains a network of its own, and one calibration gives all its sizes. Torch-Pruning cuts by global magnitude,
and then has its BatchNorm statistics estimated afresh on the same images.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import torch
from fashion_baseline import BEST, prune_to
from fashion_training import EXAMPLE, Task, loss, parameters, scores
from records import Records, Result, print_table, spread
from step_cost import milliseconds_in_turns
from torch import nn

import lightning_sparse as ls

SHARES = [0.5, 0.75, 0.9]
WIDTH = 1.5


def run(task: Task, folder: Path, calibration_batches: int, seed: int) -> Result:
    dense, batches = task.trained(folder, task.steps, seed, WIDTH), task.sample(calibration_batches)
    start = time.process_time()
    ours = ls.prune(
        dense, batches, SHARES, target_unit="parameters", loss_fn=loss, example_input=EXAMPLE, verbose=False
    )
    seconds, before = time.process_time() - start, task.score(dense)

    def measure(small: nn.Module) -> Result:
        after = task.score(small)
        with torch.no_grad():
            times = milliseconds_in_turns(*(partial(scores, model, batches[0][0]) for model in (dense, small)), turns=5)
        return after | {"lost": before["test"] - after["test"], "speed_up": times[0] / times[1]}

    rows = {"0%/dense": before | {"lost": 0, "speed_up": 1}}
    for share, small in zip(SHARES, ours, strict=True):
        theirs = prune_to(dense, BEST, (1 - share) * parameters(dense))
        torch.optim.swa_utils.update_bn(batches, theirs)
        rows |= {f"{share:.0%}/prune": measure(small), f"{share:.0%}/Torch-Pruning": measure(theirs)}
    return {"seconds": seconds, "rows": rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="the folder of Fashion-MNIST's IDX files")
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/refit_cnn.jsonl"))
    parser.add_argument("--batches", type=int, default=8, help="calibration batches of 128 training images")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    task, records = Task(args.data, images=20_000, epochs=3), Records(args.records)
    runs = [
        records.get(f"{args.batches}/{seed}", run, task, args.records.parent, args.batches, seed)
        for seed in range(args.seeds)
    ]
    columns = {
        "Parameters": ("parameters", 0, 1),
        "MFLOPs": ("flops", 1, 1e-6),
        "Held-out accuracy, %": ("held_out", 2, 100),
        "Test accuracy, %": ("test", 2, 100),
        "Points lost": ("lost", 2, 100),
        "Speed-up": ("speed_up", 2, 1),
    }
    print_table(
        ["Removed", "Method", *columns],
        (
            [*name.split("/"), *(spread([run["rows"][name] for run in runs], *column) for column in columns.values())]
            for name in runs[0]["rows"]
        ),
    )
    print(f"\nprune took {spread(runs, 'seconds', 1)} CPU-seconds for all sizes together.")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
