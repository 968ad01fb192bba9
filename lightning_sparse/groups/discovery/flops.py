"""Counts the FLOPs of matrix products and convolutions, and says which weight or module each belongs to."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode
from torch.utils.weak import WeakIdKeyDictionary

from lightning_sparse.groups.discovery.observer import Call
from lightning_sparse.groups.structure import Flops

_COMPOSITE = {"einsum", "tensordot", "bilinear", "multi_head_attention_forward", "lstm", "gru", "rnn_tanh", "rnn_relu"}


class _Cost(NamedTuple):
    flops: float
    weight: str | None
    path: str
    with_grad: bool


class FlopCounter:
    """A listener for :func:`observing`. Unlike torch's counter, it prices each weight and sees attention on a CPU."""

    def __init__(self, model: nn.Module) -> None:
        self._names = WeakIdKeyDictionary({parameter: name for name, parameter in model.named_parameters()})
        self._entries: dict[str, int] = {}
        self._costs: list[_Cost] = []

    def __call__(self, call: Call) -> None:
        if call.transposes_a_parameter and call.input in self._names:
            self._names[call.result] = self._names[call.input]
        flops, weight = _price(call)
        if not flops:
            return
        name = None if weight is None else self._names.get(weight)
        if name is not None and weight is not None:
            self._entries[name] = weight.numel()
        self._costs.append(_Cost(flops, name, call.path, call.with_grad))

    def result(self, heads: Mapping[str, int] | None = None) -> Flops:
        """The counts. ``heads`` maps each attention block's path to its number of groups."""
        per_entry: dict[str, float] = defaultdict(float)
        per_group = dict.fromkeys(heads or {}, 0.0)
        costs = self._without_teachers()
        for cost in costs:
            if cost.weight is not None:
                per_entry[cost.weight] += cost.flops / self._entries[cost.weight]
                continue
            for path, count in (heads or {}).items():
                if not path or f"{cost.path}.".startswith(f"{path}."):
                    per_group[path] += cost.flops / count
        return Flops(float(sum(cost.flops for cost in costs)), dict(per_entry), per_group)

    def _without_teachers(self) -> list[_Cost]:
        """Drop each top-level child that ran only under ``no_grad`` while another ran with gradients."""
        if not any(cost.with_grad for cost in self._costs):
            return self._costs
        students = {cost.path.partition(".")[0] for cost in self._costs if cost.with_grad and cost.path}
        return [cost for cost in self._costs if cost.with_grad or cost.path.partition(".")[0] in students]


def _price(call: Call) -> tuple[float, Tensor | None]:
    """An operation's FLOPs, and the operand that may be its weight."""
    match call.name:
        case "linear" | "conv1d" | "conv2d" | "conv3d":
            weight = call.argument(1, "weight")
            return 2 * call.result.numel() * weight.shape[1:].numel(), weight
        case "conv_transpose1d" | "conv_transpose2d" | "conv_transpose3d":
            weight = call.argument(1, "weight")
            return 2 * call.input.numel() * weight.shape[1:].numel(), weight
        case "matmul" | "mm" | "bmm" | "addmm" | "baddbmm" if isinstance(call.result, Tensor):
            left, right = call.tensors[1:3] if "add" in call.name else call.tensors[:2]
            return 2 * call.result.numel() * left.shape[-1], right
        case "scaled_dot_product_attention":
            query, key = call.argument(0, "query"), call.argument(1, "key")
            return 2 * key.shape[-2] * (query.numel() + call.result.numel()), None
        case name if name in _COMPOSITE:
            return _count_again(call), None
    return 0, None


def _count_again(call: Call) -> int:
    """Repeat a composite operation under torch's counter, kept off the fused kernels that it cannot price."""
    unfused = torch.backends.mkldnn.flags(enabled=False, allow_tf32=None)
    with torch.no_grad(), unfused, sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        call.function(*call.args, **call.kwargs)
    return counter.get_total_flops()
