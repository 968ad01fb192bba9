"""AdaHSPG+ beside Prox-SG on a small CNN with BatchNorm, which learns scikit-learn's 8 x 8 digits in seconds.

    python benchmarks/digits_methods.py

As in the papers, the base optimizer is plain SGD, and its step size falls to a tenth late in the run.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import torch
from epochs import accuracy, train_epoch, zero_share
from records import Records, Result, print_table, spread
from sklearn.datasets import load_digits
from torch import nn

import lightning_sparse as ls

LR, BATCH, TRAINING_IMAGES = 0.5, 64, 1024
METHODS = {
    "Prox-SG": ls.ProxSG,
    "AdaHSPG+": ls.AdaHSPG,
    "AdaHSPG+, literal": partial(ls.AdaHSPG, epsilon="paper", step="paper"),
}


def run(method: ls.Method, epochs: int, seed: int) -> Result:
    pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    images = pixels.float().view(-1, 1, 8, 8) / 8 - 1
    torch.manual_seed(seed)
    train, test = torch.randperm(len(labels)).tensor_split([TRAINING_IMAGES])
    blocks = [
        nn.Sequential(nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())
        for inputs, outputs in [(1, 32), (32, 64)]
    ]
    network = nn.Sequential(*blocks, nn.Flatten(), nn.Linear(256, 10))
    steps = epochs * TRAINING_IMAGES // BATCH
    optimizer = ls.SparseOptimizer(torch.optim.SGD(network.parameters(), LR), network, method, total_steps=steps)
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [round(0.75 * epochs)])
    for _ in range(epochs):
        train_epoch(network, optimizer, (images[train], labels[train]), BATCH)
        scheduler.step()
    return {
        "zero": zero_share([[conv.weight, norm.weight, norm.bias] for conv, norm, _ in blocks]),
        "accuracy": accuracy(network, (images[test], labels[test])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/digits_methods.jsonl"))
    records = Records(parser.parse_args().records)
    warnings.simplefilter("ignore", ls.SparsityWarning)

    def cell(method: ls.Method, epochs: int) -> str:
        runs = [records.get(f"{method}/{epochs}/{seed}", run, method, epochs, seed) for seed in range(3)]
        return f"{spread(runs, 'zero', 1, 100)} / {spread(runs, 'accuracy', 1, 100)}"

    settings = [(15, 0.03), (40, 0.015)]
    print_table(
        ["Zero channels / test accuracy, %", *(f"{epochs} epochs, `lam` {lam}" for epochs, lam in settings)],
        ([name, *(cell(method(lam), epochs) for epochs, lam in settings)] for name, method in METHODS.items()),
    )


if __name__ == "__main__":
    main()
