"""Networks in which half of each layer's channels are multiples of the other half, so that half can go at no cost."""

import torch
from torch import nn
from torch.nn import functional as F


@torch.no_grad()
def twinned(layer, dim=0):
    weight = layer.weight.movedim(dim, 0)
    half = len(weight) // 2
    weight[half:] = 1.5 * weight[:half]
    if layer.bias is not None:
        layer.bias[half:] = 1.5 * layer.bias[:half]
    return layer


def conv(inputs, outputs, **options):
    return twinned(nn.Conv2d(inputs, outputs, **{"kernel_size": 3, "padding": 1, **options}))


def norm(channels):
    """It keeps twins twins, and gives them a mean that their follower must account for."""
    made, half = nn.BatchNorm2d(channels), channels // 2
    made.bias.data = torch.rand(half).repeat(2) * torch.tensor([1.0, 1.5]).repeat_interleave(half)
    return made


def head(channels):
    return nn.Sequential(nn.ReLU(), nn.Conv2d(channels, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten())


class Residual(nn.Module):
    """The sum's channels have two followers."""

    def __init__(self):
        super().__init__()
        self.stem, self.inner, self.outer, self.head = conv(3, 8), conv(8, 8), conv(8, 8), head(8)

    def forward(self, x):
        x = self.stem(x)
        return self.head(x + self.outer(self.inner(x.relu()).relu()))


class Concatenated(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right, self.head = conv(3, 8), conv(3, 8, kernel_size=1, padding=0), head(24)

    def forward(self, x):
        left = self.left(x)
        return self.head(torch.cat([left, self.right(x), -left], 1))


def grouped():
    first = nn.Conv2d(3, 16, 3)
    with torch.no_grad():
        for tensor in (first.weight, first.bias):
            parts = tensor.unflatten(0, (2, 2, 4))
            parts[:, 1] = 1.5 * parts[:, 0]
    return nn.Sequential(first, nn.ReLU(), nn.Conv2d(16, 4, 3, groups=2), nn.AdaptiveAvgPool2d(1), nn.Flatten())


def depthwise():
    middle = nn.Conv2d(8, 8, 3, groups=8, bias=False)
    middle.weight.data[4:] = middle.weight.data[:4]
    return nn.Sequential(conv(3, 8), nn.ReLU(), middle, head(8))


def linear():
    layers = [twinned(nn.Linear(108, 16)), nn.ReLU(), twinned(nn.Linear(16, 8, bias=False)), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *layers, nn.Linear(8, 4))


NETWORKS = {
    "linear": linear,
    "flattened": lambda: nn.Sequential(conv(3, 8, stride=2), nn.ReLU(), nn.Flatten(), nn.Linear(72, 4)),
    "normalized": lambda: nn.Sequential(
        conv(3, 8, bias=False), norm(8), nn.ReLU(), conv(8, 8, bias=False), norm(8), head(8)
    ),
    "residual": Residual,
    "concatenated": Concatenated,
    "grouped": grouped,
    "depthwise": depthwise,
    "transposed": lambda: nn.Sequential(
        conv(3, 8), nn.ReLU(), twinned(nn.ConvTranspose2d(8, 8, 3, 2, 1, 1), 1), head(8)
    ),
}


def batches(count=4, size=64, seed=1):
    generator = torch.Generator().manual_seed(seed)
    return [
        (torch.randn(size, 3, 6, 6, generator=generator), torch.randint(4, (size,), generator=generator))
        for _ in range(count)
    ]


def loss(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


@torch.no_grad()
def error(model, other):
    """How far two models' outputs are apart on new inputs, as a share of how much the first one's vary."""
    x = batches(1, 256, seed=2)[0][0]
    wanted, got = (m.eval()(x.to(next(m.parameters()))).float().cpu() for m in (model, other))
    return float((wanted - got).norm() / (wanted - wanted.mean(0)).norm())


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())
