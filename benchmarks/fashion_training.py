"""The training loop that every contender on Fashion-MNIST shares."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader
from torch.utils.flop_counter import FlopCounterMode

from lightning_sparse.recipes.batching import Batch
from lightning_sparse.recipes.images import ImageData, SmallCNN
from lightning_sparse.recipes.images.classifier import one_cycle

EXAMPLE = torch.zeros(1, 1, 28, 28)
LR = 0.1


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

    def sample(self, batches: int) -> list[Batch]:
        """Some training batches, drawn without a change to the order in which training will see them."""
        with torch.random.fork_rng(devices=[]):
            return list(islice(self.loader, batches))

    def score(self, network: nn.Module) -> dict[str, float]:
        test = accuracy(network, self.data.test_dataloader())
        return {"held_out": self.held_out(network), "test": test, **size(network)}

    def held_out(self, network: nn.Module) -> float:
        return accuracy(network, self.data.val_dataloader())

    def train(self, network: nn.Module, optimizer: torch.optim.Optimizer, steps: int) -> None:
        """One cycle of the learning rate."""
        network.train()
        for step, batch in enumerate(islice(self.batches(), steps)):
            take_step(network, optimizer, batch, LR * one_cycle(step, steps))

    def trained(self, folder: Path, steps: int, seed: int, width: float = 1.0) -> nn.Module:
        """A dense network, trained once and kept in ``folder``. The random generator is left as training left it."""
        network = new_network(seed, width)
        path = folder / f"cnn_{width}_{self.images}_{self.batch_size}_{steps}_{seed}.pt"
        if not path.exists():
            self.train(network, sgd(network), steps)
            torch.save((network.state_dict(), torch.get_rng_state()), path)
        weights, random_state = torch.load(path)
        network.load_state_dict(weights)
        torch.set_rng_state(random_state)
        return network


def new_network(seed: int, width: float = 1.0) -> nn.Module:
    torch.manual_seed(seed)
    return SmallCNN(channels=1, width=width).to(memory_format=torch.channels_last)


def sgd(network: nn.Module) -> torch.optim.SGD:
    return torch.optim.SGD(network.parameters(), LR, momentum=0.9, weight_decay=5e-4)


def size(network: nn.Module) -> dict[str, int]:
    """Counted by torch, apart from the package's own bookkeeping."""
    with FlopCounterMode(display=False) as counter:
        network.eval()(EXAMPLE)
    return {"parameters": parameters(network), "flops": counter.get_total_flops()}


def parameters(network: nn.Module) -> int:
    return sum(parameter.numel() for parameter in network.parameters())


def scores(network: nn.Module, images: Tensor) -> Tensor:
    with torch.autocast("cpu", torch.bfloat16):
        return network(images).float()


def loss(network: nn.Module, batch: Batch) -> Tensor:
    return functional.cross_entropy(scores(network, batch[0]), batch[1])


@torch.no_grad()
def accuracy(network: nn.Module, loader: DataLoader[Batch]) -> float:
    network.eval()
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
