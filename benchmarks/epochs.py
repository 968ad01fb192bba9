"""Train a classifier on images that are in memory, by any method, in a plain loop."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

import lightning_sparse as ls
from lightning_sparse.recipes.batching import Batch


def train_epoch(network: nn.Module, optimizer: ls.SparseOptimizer, data: Batch, batch_size: int) -> None:
    def loss(batch: Batch) -> Tensor:
        return functional.cross_entropy(network(batch[0]), batch[1])

    def closure(batch: Batch) -> None:
        optimizer.zero_grad()
        loss(batch).backward()

    images, labels = data
    batches = [(images[rows], labels[rows]) for rows in torch.randperm(len(labels)).split(batch_size)]
    optimizer.begin_epoch(batches, loss)
    for batch in batches:
        optimizer.step(partial(closure, batch))


@torch.no_grad()
def accuracy(network: nn.Module, data: Batch) -> float:
    return float((network.eval()(data[0]).argmax(1) == data[1]).float().mean())


def zero_share(blocks: list[list[Tensor]]) -> float:
    """The share of channels that are zero in every tensor of their block, apart from the package's bookkeeping."""
    channels = [torch.column_stack([each.reshape(len(each), -1) for each in block]) for block in blocks]
    return float(torch.cat([~block.any(1) for block in channels]).float().mean())
