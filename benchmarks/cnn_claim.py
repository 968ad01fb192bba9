"""The papers' claim on CNNs: half-space steps find far more zero groups than proximal ones, at the same accuracy.

    python benchmarks/cnn_claim.py --data data/fashion_mnist

A narrow VGG learns Fashion-MNIST, shrunk to 8 x 8, by plain SGD whose step falls to a tenth after each quarter of the
run, as in the papers. Every method gets the same grid of ``lam``, batch size and step, and no other tuning.
"""

import argparse
import itertools
import warnings
from functools import cache, partial
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import torch
from epochs import accuracy, train_epoch, zero_share
from matplotlib.figure import Figure
from records import Records, Result, print_table, spread
from torch import nn
from torch.nn import functional

import lightning_sparse as ls
from lightning_sparse.recipes.batching import Batch
from lightning_sparse.recipes.images.formats import read_images

STEPS, TRAINING_IMAGES, SEEDS = 2048, 4096, range(3)
PULLS = (0.004, 0.006, 0.009)
"""The values of ``lr * lam``, which decides how far a run can shrink a group."""
METHODS = {"Prox-SG": ls.ProxSG, "HSPG": partial(ls.HSPG, prox_for=0.5, epsilon=0.03), "AdaHSPG+": ls.AdaHSPG}


class Setting(NamedTuple):
    groups: str
    activation: str
    batch_size: int
    lr: float

    def __str__(self) -> str:
        return f"{self.groups}, {self.activation}, batch {self.batch_size}, step {self.lr:g}"


NETWORKS = [("rows", "ReLU"), ("auto", "ReLU"), ("auto", "SiLU")]
NOISES = [(64, 0.4), (16, 0.4), (16, 1.0)]
SETTINGS = [Setting(*network, *noise) for network in NETWORKS for noise in NOISES]
Runs = dict[tuple[Setting, float, str], list[Result]]


@cache
def shrunk(path: str, split: str) -> Batch:
    source = read_images(path, split)
    images = torch.tensor(source.images).float().view(-1, 1, 28, 28) / 128 - 1
    return functional.adaptive_avg_pool2d(images, 8), torch.tensor(source.labels).long()


def run(path: str, method: ls.Method, setting: Setting, seed: int) -> Result:
    torch.manual_seed(seed)
    images, labels = shrunk(path, "train")
    chosen = torch.randperm(len(labels))[:TRAINING_IMAGES]
    activation = getattr(nn, setting.activation)
    blocks = [
        nn.Sequential(
            nn.Conv2d(*sizes, 3, padding=1, bias=False), nn.BatchNorm2d(sizes[1]), activation(), nn.MaxPool2d(2)
        )
        for sizes in itertools.pairwise([1, 16, 32, 32])
    ]
    network = nn.Sequential(*blocks, nn.Flatten(), nn.Linear(32, 10)).to(memory_format=torch.channels_last)
    sgd = torch.optim.SGD(network.parameters(), setting.lr)
    # So short a run needs up to twenty times the papers' lam, which would take whole classes from the last layer.
    options = {"groups": setting.groups, "exclude": [str(len(network) - 1)], "total_steps": STEPS}
    optimizer = ls.SparseOptimizer(sgd, network, method, example_input=images[:2], **options)
    epochs = STEPS * setting.batch_size // TRAINING_IMAGES
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, epochs // 4)
    for _ in range(epochs):
        train_epoch(network, optimizer, (images[chosen], labels[chosen]), setting.batch_size)
        scheduler.step()
    filters = zero_share([[conv.weight] for conv, *_ in blocks])
    channels = zero_share([[conv.weight, norm.weight, norm.bias] for conv, norm, *_ in blocks])
    return {
        "zero": filters if setting.groups == "rows" else channels,
        "zero_filters": filters,
        "accuracy": accuracy(network, shrunk(path, "test")),
    }


def draw(runs: Runs, path: Path) -> None:
    figure = Figure((10.5, 7.5), layout="constrained")
    panels = figure.subplots(len(NETWORKS), len(NOISES))
    for panel, setting in zip(panels.flat, SETTINGS, strict=True):
        for name, (marker, size) in zip(METHODS, [("o", 9), ("x", 6), ("s", 4)], strict=True):
            by_pull = [runs[setting, pull, name] for pull in PULLS]
            zeros, accuracies = (
                [[100 * run[key] for run in seeds] for seeds in by_pull] for key in ("zero", "accuracy")
            )
            (line,) = panel.plot([*map(mean, zeros)], [*map(mean, accuracies)], marker=marker, ms=size, label=name)
            panel.scatter(zeros, accuracies, size**2 / 2, color=line.get_color(), marker=marker, alpha=0.25)
        panel.set(title=str(setting))
    figure.supxlabel("Zero groups, %")
    figure.supylabel("Test accuracy, %")
    panels[0, 0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="data/fashion_mnist", help="the folder with Fashion-MNIST")
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/cnn_claim.jsonl"))
    parser.add_argument("--figure", type=Path, default=Path("runs/benchmarks/cnn_claim.png"))
    args = parser.parse_args()
    records = Records(args.records)
    warnings.simplefilter("ignore", ls.SparsityWarning)
    runs: Runs = {}
    for setting, pull, name in itertools.product(SETTINGS, PULLS, METHODS):
        method = METHODS[name](pull / setting.lr)
        measure = partial(run, args.data, method, setting)
        runs[setting, pull, name] = [records.get(f"{setting}/{method}/{seed}", measure, seed) for seed in SEEDS]

    def cell(setting: Setting, name: str) -> str:
        """The mean over ``lam``, and its spread over seeds."""
        by_seed = zip(*(runs[setting, pull, name] for pull in PULLS), strict=True)
        means = [{key: mean(run[key] for run in each) for key in ("zero", "accuracy")} for each in by_seed]
        return f"{spread(means, 'zero', 1, 100)} / {spread(means, 'accuracy', 1, 100)}"

    rows = ([setting, *(cell(setting, name) for name in METHODS)] for setting in SETTINGS)
    print_table(["Zero groups / test accuracy, %", *METHODS], rows)
    smooth = [setting for setting in SETTINGS if setting.activation == "SiLU"]
    under_prox = ([setting, [run for pull in PULLS for run in runs[setting, pull, "Prox-SG"]]] for setting in smooth)
    rows = ([setting, f"{100 * mean(run['zero_filters'] for run in each):.1f}"] for setting, each in under_prox)
    print_table(["Prox-SG", "Zero filters, %, whatever their BatchNorm"], rows)
    draw(runs, args.figure)


if __name__ == "__main__":
    main()
