"""Torch-Pruning on Fashion-MNIST, in each of the ways in which it is commonly used."""

import copy
from dataclasses import dataclass
from itertools import islice

import torch
import torch_pruning as tp
from fashion_training import EXAMPLE, LR, Task, loss, new_network, parameters, sgd, take_step
from records import Result
from torch import nn

from lightning_sparse.recipes.images.classifier import one_cycle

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


BEST = Variant("magnitude", across_layers=True, gradual=False)
"""The winner of ``fashion_target.py --variants``."""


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
