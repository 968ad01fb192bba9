"""A linear layer or a convolution, seen as ``y = W x + b`` on rows: tokens, samples or patches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lightning_sparse.groups.layer_kinds import CONVOLUTIONS, is_transposed_linear, output_dim

_ENTRIES_AT_ONCE = 2**24


def is_affine(module: Any) -> bool:
    """Whether the module is known to do nothing but its product. A subclass's own ``forward`` may do anything."""
    forward = type(module).forward
    if "forward" in vars(module) or (getattr(module, "transposed", False) and module.groups > 1):
        return False
    is_torchs = any(forward is kind.forward for kind in (nn.Linear, *CONVOLUTIONS))
    return is_torchs or (is_transposed_linear(module) and forward.__qualname__ == "Conv1D.forward")


@dataclass(frozen=True)
class Affine:
    """A grouped convolution is several such products side by side, so matrices have a leading dimension of *parts*."""

    module: Any
    shape: Sequence[int]
    """The weight's full shape, which a sharded module does not show."""

    @property
    def output_dim(self) -> int:
        return output_dim(self.module) or 0

    @property
    def parts(self) -> int:
        return self.module.groups if self._is_convolution else 1

    @property
    def width(self) -> int:
        """The length of a row of one part's inputs."""
        return math.prod(self.shape) // self.shape[self.output_dim]

    @property
    def height(self) -> int:
        return self.shape[self.output_dim] // self.parts

    @property
    def _is_convolution(self) -> bool:
        return isinstance(self.module, CONVOLUTIONS)

    def matrix(self, weight: Tensor) -> Tensor:
        return weight.movedim(self.output_dim, 0).reshape(self.parts, self.height, self.width)

    def weight(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(self.shape[self.output_dim], -1, *self.shape[2:]).movedim(0, self.output_dim)

    def columns(self, inputs: Tensor) -> Tensor:
        """The matrix's columns for indices along the weight's input dimension. They gain a last dimension."""
        kernel = math.prod(self.shape[2:])
        return inputs[..., None] * kernel + torch.arange(kernel, device=inputs.device)

    def output_rows(self, y: Tensor) -> Tensor:
        """One row for each position, with all the parts' outputs."""
        return (y.movedim(1 - len(self.shape), -1) if self._is_convolution else y).reshape(-1, self.parts * self.height)

    def by_part(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (self.parts, -1)).transpose(0, 1)

    def input_rows(self, x: Tensor, output_shape: Sequence[int], wanted: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The wanted rows' numbers and their inputs, a few at a time: patches take many times their image's memory."""
        if self._is_convolution:
            source = self._patches(x, output_shape[2 - len(self.shape) :])
            positions = source.shape[: len(self.shape) - 1]
        else:
            source = x.reshape(-1, self.width)
            positions = source.shape[:1]
        for numbers in wanted.split(max(_ENTRIES_AT_ONCE // (self.parts * self.width), 1)):
            rows = source[torch.unravel_index(numbers, positions)]
            if self._is_convolution and self.module.transposed:
                rows = rows.flip(list(range(2, rows.ndim)))
            yield numbers, self.by_part(rows.flatten(1))

    def _patches(self, x: Tensor, outputs: Sequence[int]) -> Tensor:
        """A view: samples, positions, channels and the kernel's dimensions."""
        layer, x = self.module, x if x.ndim == len(self.shape) else x.unsqueeze(0)
        reach = [dilation * (size - 1) for dilation, size in zip(layer.dilation, layer.kernel_size, strict=True)]
        if layer.transposed:  # It is a plain convolution, with a flipped kernel, over its input spread out.
            x, strides = _spread_out(x, layer.stride), [1] * len(reach)
            before = [far - padding for far, padding in zip(reach, layer.padding, strict=True)]
            after = [o + far - n - b for o, far, n, b in zip(outputs, reach, x.shape[2:], before, strict=True)]
        else:
            strides = layer.stride
            before, after = _padding(layer.padding, reach)
        amounts = [amount for pair in reversed(list(zip(before, after, strict=True))) for amount in pair]
        x = F.pad(x, amounts, "constant" if layer.padding_mode == "zeros" else layer.padding_mode)
        for dim, (far, stride, dilation) in enumerate(zip(reach, strides, layer.dilation, strict=True), 2):
            x = x.unfold(dim, far + 1, stride)[..., ::dilation]
        return x.movedim(1, len(reach) + 1)


def layer_input(args: Sequence[Any], kwargs: Mapping[str, Any]) -> Tensor:
    """The input of a layer's call, as a hook is given it."""
    return args[0] if args else next(iter(kwargs.values()))


def _padding(padding: str | Sequence[int], reach: list[int]) -> tuple[list[int], list[int]]:
    if not isinstance(padding, str):
        return list(padding), list(padding)
    total = reach if padding == "same" else [0] * len(reach)
    return [amount // 2 for amount in total], [amount - amount // 2 for amount in total]


def _spread_out(x: Tensor, strides: Sequence[int]) -> Tensor:
    spread = x.new_zeros(*x.shape[:2], *((n - 1) * stride + 1 for n, stride in zip(x.shape[2:], strides, strict=True)))
    spread[tuple(slice(None, None, stride) for stride in (1, 1, *strides))] = x
    return spread
