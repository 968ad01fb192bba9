"""The papers' methods on Fashion-MNIST, in the form of their tables, with a network and a run that suit a CPU.

    python benchmarks/fashion_methods.py --data data/fashion_mnist

As in the papers, the base optimizer is plain SGD, and its step size falls to a tenth late in the run.
"""

import argparse
from functools import partial
from itertools import pairwise
from pathlib import Path

import torch
from fashion_training import EXAMPLE, Task, loss, new_network, take_step
from records import Records, Result, print_table, spread
from torch import Tensor, nn

import lightning_sparse as ls

LR = 0.5
GROUP_LAM, ELEMENT_LAM = 6e-3, 1e-4
METHODS = {
    "auto": {
        "Prox-SG": ls.ProxSG(GROUP_LAM),
        "Prox-SVRG": ls.ProxSVRG(GROUP_LAM),
        "HSPG": ls.HSPG(GROUP_LAM, prox_for=0.5, epsilon=0.02),
        "AdaHSPG+": ls.AdaHSPG(GROUP_LAM),
    },
    "elements": {
        "Prox-SG": ls.ProxSG(ELEMENT_LAM),
        "RDA": ls.RDA(ELEMENT_LAM, gamma=0.1),
        "OBProx-SG+": ls.OBProxSG(ELEMENT_LAM, prox_for=0.5),
    },
}


def group_norms(network: nn.Module, groups: str) -> Tensor:
    """Counted from the weights, apart from the package's own bookkeeping."""
    if groups == "elements":
        layers = [layer for layer in network.modules() if isinstance(layer, nn.Conv2d | nn.Linear)]
        return torch.cat([layer.weight.abs().flatten() for layer in layers])
    channels = [
        torch.column_stack([conv.weight.flatten(1), norm.weight, norm.bias])
        for conv, norm in pairwise(network.features)
        if isinstance(conv, nn.Conv2d)
    ]
    return torch.cat([layer.norm(dim=1) for layer in channels])


def run(task: Task, method: ls.Method, groups: str, seed: int) -> Result:
    network = new_network(seed)
    network.features[0].stride = (2, 2)  # A quarter of the work, since snapshots triple it.
    sgd = torch.optim.SGD(network.parameters(), LR)
    optimizer = ls.SparseOptimizer(sgd, network, method, groups=groups, example_input=EXAMPLE, total_steps=task.steps)
    for epoch in range(task.epochs):
        optimizer.begin_epoch(task.loader, partial(loss, network))
        for batch in task.loader:
            take_step(network, optimizer, batch, LR if epoch < 0.75 * task.epochs else LR / 10)
    result = task.score(network)
    with torch.no_grad():
        mean_loss = sum(float(loss(network, batch)) * len(batch[1]) for batch in task.loader) / task.images
        norms = group_norms(network, groups)
    return result | {
        "objective": mean_loss + method.lam * float(norms.sum()),
        "zero": float(norms.eq(0).float().mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="the folder of Fashion-MNIST's IDX files")
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/fashion_methods.jsonl"))
    args = parser.parse_args()
    task, records = Task(args.data, images=5000, epochs=8, batch_size=32), Records(args.records)

    def row(groups: str, name: str, method: ls.Method) -> list[str]:
        runs = [records.get(f"{groups}/{method}/{seed}", run, task, method, groups, seed) for seed in range(3)]
        return [name, spread(runs, "objective", 3), spread(runs, "zero", 1, 100), spread(runs, "test", 1, 100)]

    for groups, methods in METHODS.items():
        header = [f'groups="{groups}"', "Objective", "Zero, %", "Test accuracy, %"]
        print_table(header, (row(groups, name, method) for name, method in methods.items()))


if __name__ == "__main__":
    main()
