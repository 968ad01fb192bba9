"""The training loop that every contender on Fashion-MNIST shares."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader
from torch.utils.flop_counter import FlopCounterMode

from lightning_sparse.recipes.batching import Batch
from lightning_sparse.recipes.images import ImageData, SmallCNN

EXAMPLE = torch.zeros(1, 1, 28, 28)


@dataclass
class Task:
    """The first ``images`` training images, for ``epochs`` epochs. Settings are chosen on the last 10,000."""

    path: str
    images: int
    epochs: int
    batch_size: int = 128

    def __post_init__(self) -> None:
        self.data = ImageData(
            self.path, batch_size=self.batch_size, augment=False, holdout=10_000, train_size=self.images
        )
        self.loader = self.data.train_dataloader()
        self.data.batch_size = 128  # For scoring.
        self.steps = self.epochs * len(self.loader)

    def batches(self) -> Iterator[Batch]:
        return (batch for _ in count() for batch in self.loader)

    def score(self, network: nn.Module) -> dict[str, float]:
        network.eval()
        with FlopCounterMode(display=False) as counter:
            network(EXAMPLE)
        return {
            "held_out": accuracy(network, self.data.val_dataloader()),
            "test": accuracy(network, self.data.test_dataloader()),
            "parameters": parameters(network),
            "flops": counter.get_total_flops(),
        }


def new_network(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return SmallCNN(channels=1).to(memory_format=torch.channels_last)


def parameters(network: nn.Module) -> int:
    return sum(parameter.numel() for parameter in network.parameters())


def scores(network: nn.Module, images: Tensor) -> Tensor:
    with torch.autocast("cpu", torch.bfloat16):
        return network(images).float()


def loss(network: nn.Module, batch: Batch) -> Tensor:
    return functional.cross_entropy(scores(network, batch[0]), batch[1])


@torch.no_grad()
def accuracy(network: nn.Module, loader: DataLoader[Batch]) -> float:
    right = sum(int((scores(network, images).argmax(1) == labels).sum()) for images, labels in loader)
    return right / len(loader.dataset)


def take_step(network: nn.Module, optimizer: torch.optim.Optimizer, batch: Batch, lr: float) -> None:
    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss(network, batch)
        value.backward()
        return value

    for group in optimizer.param_groups:
        group["lr"] = lr
    optimizer.step(closure)
