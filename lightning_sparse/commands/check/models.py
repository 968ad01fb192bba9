"""Two tiny models and their data.

Every second head, neuron and channel starts far weaker than the rest. So the groups that must go are known
beforehand, and no rounding can tip a choice between them.
"""

from collections.abc import Iterator
from typing import Any

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.strategies import ModelParallelStrategy
from torch import Tensor, nn
from torch.nn import functional

from lightning_sparse.groups.discovery import Heads, Neurons, register_block

ADAM: dict[str, Any] = {"lr": 0.02, "betas": (0.8, 0.9), "eps": 0.03, "weight_decay": 0.0}
EPOCHS, BATCHES = 3, 4
_SAMPLES_PER_RANK = 4
_WEAK = 0.02
_TOKENS, _WIDTH, _OUTPUTS = 11, 20, 3


class Layer(nn.Module):
    """What FSDP wraps."""


class _Block(Layer):
    def __init__(self) -> None:
        super().__init__()
        self.heads, self.head_size = 4, _WIDTH // 4
        self.first_norm, self.second_norm = nn.LayerNorm(_WIDTH), nn.LayerNorm(_WIDTH)
        self.qkv, self.out = nn.Linear(_WIDTH, 3 * _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.up, self.down = nn.Linear(_WIDTH, 14), nn.Linear(14, _WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(self.first_norm(x)).unflatten(-1, (3, self.heads, self.head_size)).permute(2, 0, 3, 1, 4)
        x = x + self.out(functional.scaled_dot_product_attention(q, k, v).transpose(1, 2).flatten(2))
        return x + self.down(functional.gelu(self.up(self.second_norm(x))))


register_block(_Block, Heads("qkv", "qkv", "qkv", "out", head_size="head_size", sizes=["heads"]), Neurons("up", "down"))


class _Convolution(Layer):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, 3)

    def forward(self, x: Tensor) -> Tensor:
        # The weights' dtype may be set in a DeepSpeed config, of which Lightning's inputs know nothing.
        return functional.gelu(self.conv(x.to(self.conv.weight.dtype)))


class TinyModel(LightningModule):
    """A regression. Nothing is random in training and no layer mixes samples, so ranks add up to one process."""

    uses_adam = False

    def __init__(self) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.net = self.build()
        for weak in (*self.weak_groups(), *self.weak_readers()):
            weak.mul_(_WEAK)
        self.example_input_array = self.samples(2, torch.Generator().manual_seed(1))[0]
        self.dtypes: set[torch.dtype] = set()
        """Those that the training steps have computed in."""

    def build(self) -> nn.Sequential:
        raise NotImplementedError

    def weak_groups(self) -> Iterator[Tensor]:
        """Views of the entries that must end as zeros."""
        raise NotImplementedError

    def weak_readers(self) -> Iterator[Tensor]:
        """Views of the columns that read the weak groups."""
        raise NotImplementedError

    @staticmethod
    def samples(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @classmethod
    def expected_zeros(cls) -> dict[str, Tensor]:
        model = cls()
        for parameter in model.parameters():
            parameter.detach().fill_(1)
        for weak in model.weak_groups():
            weak.zero_()
        return {name: parameter == 0 for name, parameter in model.named_parameters()}

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        output = self(batch[0])
        self.dtypes.add(output.dtype)
        return (output - batch[1]).square().mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # A row and its bias are in different parameter groups, as they are in most real runs.
        named = list(self.named_parameters())
        groups = [{"params": [p for name, p in named if name.endswith(kind)]} for kind in ("weight", "bias")]
        return torch.optim.AdamW(groups, **ADAM) if self.uses_adam else torch.optim.SGD(groups, lr=0.1, momentum=0.5)

    def configure_model(self) -> None:
        if isinstance(self.trainer.strategy, ModelParallelStrategy):
            from torch.distributed.fsdp import fully_shard

            mesh = self.trainer.strategy.device_mesh["data_parallel"]
            for module in (*(layer for layer in self.net if isinstance(layer, Layer)), self.net):
                fully_shard(module, mesh=mesh)


class Transformer(TinyModel):
    uses_adam = True

    def build(self) -> nn.Sequential:
        embedding = nn.Embedding(_TOKENS, _WIDTH)
        nn.init.normal_(embedding.weight, std=0.3)
        return nn.Sequential(embedding, _Block(), _Block(), nn.Linear(_WIDTH, _OUTPUTS))

    def _blocks(self) -> list[_Block]:
        return [layer for layer in self.net if isinstance(layer, _Block)]

    def weak_groups(self) -> Iterator[Tensor]:
        for block in self._blocks():
            yield from (p.detach().unflatten(0, (3, block.heads, -1))[:, 1::2] for p in block.qkv.parameters())
            yield from (p.detach()[1::2] for p in block.up.parameters())

    def weak_readers(self) -> Iterator[Tensor]:
        for block in self._blocks():
            yield block.out.weight.detach().unflatten(1, (block.heads, -1))[:, 1::2]
            yield block.down.weight.detach()[:, 1::2]

    @staticmethod
    def samples(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        tokens = torch.randint(_TOKENS, (count, 6), generator=generator)
        waves = (tokens[..., None] * torch.arange(1.0, _OUTPUTS + 1)).sin()
        return tokens, waves + waves.mean(1, keepdim=True)


class CNN(TinyModel):
    def build(self) -> nn.Sequential:
        return nn.Sequential(_Convolution(_OUTPUTS, 6), _Convolution(6, 10), nn.Flatten(), nn.Linear(40, _OUTPUTS))

    def weak_groups(self) -> Iterator[Tensor]:
        return (p.detach()[1::2] for p in self.net[:2].parameters())

    def weak_readers(self) -> Iterator[Tensor]:
        yield self.net.get_parameter("1.conv.weight").detach()[:, 1::2]
        yield self.net.get_parameter("3.weight").detach().unflatten(1, (10, -1))[:, 1::2]

    @staticmethod
    def samples(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        colours = torch.randn(count, _OUTPUTS, generator=generator)
        return colours[..., None, None] + torch.randn(count, _OUTPUTS, 6, 6, generator=generator), 0.5 * colours + 0.5


class Batches:
    """One rank's share of each batch or, with no rank, the joint batches. A checkpoint resumes at the one in hand."""

    def __init__(self, model: type[TinyModel], ranks: int, rank: int | None = None) -> None:
        generator = torch.Generator().manual_seed(2)
        share = slice(None) if rank is None else slice(rank, None, ranks)
        joint = (model.samples(_SAMPLES_PER_RANK * ranks, generator) for _ in range(BATCHES))
        self._batches = [(x[share].clone(), y[share].clone()) for x, y in joint]
        self._first = self._in_hand = 0

    def __len__(self) -> int:
        return BATCHES

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        first, self._first = self._first, 0
        return self._serve(first)

    def _serve(self, first: int) -> Iterator[tuple[Tensor, Tensor]]:
        for index in range(first, BATCHES):
            self._in_hand = index
            yield self._batches[index]

    def state_dict(self) -> dict[str, int]:
        return {"in_hand": self._in_hand}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._first = state["in_hand"]
