"""Rules for operations that work entry by entry."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_sparse.groups.discovery.coupling import Role
from lightning_sparse.groups.discovery.flow import Channels, Flow, Opaque
from lightning_sparse.groups.discovery.live_size import LiveSize
from lightning_sparse.groups.discovery.observer import Call
from lightning_sparse.groups.discovery.rules.book import rule, unary_rule


@unary_rule(
    "clone contiguous detach data requires_grad cpu cuda float double half bfloat16 "
    "dropout dropout1d dropout2d dropout3d rrelu zeros_like"
)
def unchanged(flow: Flow, call: Call, channels: Channels) -> Channels:
    return channels


@rule("to type type_as")
def cast(flow: Flow, call: Call) -> Channels | None:
    for tensor in call.tensors[1:]:  # These give only their type.
        flow.attached.update(filter(None, [flow.name(tensor)]))
    return flow.channels(call.input)


@unary_rule("alpha_dropout feature_alpha_dropout ones_like rand_like randn_like")
def not_zero(flow: Flow, call: Call, channels: Channels) -> Channels:
    return channels.spoiled(call.name)


@unary_rule(
    "relu relu6 leaky_relu elu selu celu gelu silu mish hardswish hardtanh tanh softsign tanhshrink softshrink "
    "hardshrink threshold sigmoid hardsigmoid log_sigmoid softplus abs neg sign square pow exp expm1 log1p erf "
    "sin cos clamp clamp_min clamp_max clip nan_to_num"
)
def activation(flow: Flow, call: Call, channels: Channels) -> Channels:
    """Whether zero stays zero can depend on the arguments, as for ``clamp``, so ask the function itself."""
    if len(call.tensors) > 1 or not call.args:
        raise Opaque(f"it feeds {call.name} with another tensor")
    at_zero = call.function(torch.zeros(1, device="cpu"), *call.args[1:], **call.kwargs).item()
    if not math.isfinite(at_zero):
        raise Opaque(f"it feeds {call.name}, which is not finite at zero")
    return channels if at_zero == 0 else channels.spoiled(call.name)


@rule("add radd iadd sub rsub isub maximum minimum")
def add(flow: Flow, call: Call) -> Channels | None:
    left, right = _operands(flow, call, Role.MEMBER)
    if left and right:
        return replace(left, zero=left.zero & right.zero, spoiled_by=left.spoiled_by or right.spoiled_by, made_by=())
    channels = left or right
    adds_zero = any(isinstance(value, int | float) and value == 0 for value in call.args[:2])  # As sum() does first.
    return channels if channels is None or adds_zero else channels.spoiled("an addition")


@rule("mul rmul imul multiply")
def multiply(flow: Flow, call: Call) -> Channels | None:
    """One zero factor is enough, so a gate may pass through a sigmoid."""
    left, right = _operands(flow, call, Role.FOLLOWER)
    if left and right:
        return replace(left, zero=left.zero | right.zero, spoiled_by=left.spoiled_by or right.spoiled_by, made_by=())
    return left or right


@rule("div truediv itruediv idiv true_divide")
def divide(flow: Flow, call: Call) -> Channels | None:
    numerator, denominator = _operands(flow, call, Role.FOLLOWER)
    if denominator and (numerator is None or denominator.zero.any()):
        raise Opaque("it is a divisor")
    return numerator


@rule("expand_as view_as reshape_as")
def shaped_as(flow: Flow, call: Call) -> Channels | None:
    if call.name != "expand_as" and call.input.shape != call.result.shape:
        raise Opaque(f"it feeds {call.name}")
    channels, template = _operands(flow, call, Role.FOLLOWER)
    return channels or (template and template.spoiled(call.name))


@unary_rule("masked_fill")
def masked_fill(flow: Flow, call: Call, channels: Channels) -> Channels:
    mask, value = call.argument(1, "mask"), call.argument(2, "value")
    dim = channels.dim - call.input.ndim
    if mask.ndim >= -dim and mask.shape[dim] > 1:
        raise Opaque("it is masked channel by channel")
    channels = channels.at(dim + call.result.ndim)
    return channels if value == 0 else channels.spoiled(call.name)


def _operands(flow: Flow, call: Call, parameter_role: Role) -> list[Channels | None]:
    """Both operands' channels, joined, along the result's dimension. One that is broadcast over them has none."""
    operands = [call.input, call.argument(1, "other")]
    dims = {channels.dim - value.ndim for value in operands if (channels := flow.channels(value))}
    if len(dims) > 1 or "out" in call.kwargs or any(isinstance(value, LiveSize) for value in operands):
        raise Opaque(f"it feeds {call.name} in a way that cannot be followed")
    if not dims:
        return [None, None]
    dim = dims.pop()
    left, right = (_operand(flow, value, dim, parameter_role) for value in operands)
    if left and right:
        flow.coupling.join(left.units, right.units)
    return [channels and channels.at(dim + call.result.ndim) for channels in (left, right)]


def _operand(flow: Flow, value: Any, dim: int, parameter_role: Role) -> Channels | None:
    """``dim`` counts from the end, as broadcasting does."""
    if not isinstance(value, Tensor) or value.ndim < -dim or value.shape[dim] == 1:
        if channels := flow.channels(value):
            flow.coupling.block(channels.units, "it has only one output")
        return None
    weights = flow.weights(value)
    if weights is None or not (weights.vector or isinstance(value, nn.Parameter)):
        return flow.channels_along(value, dim + value.ndim)
    # A scale or shift for each channel, written by hand.
    (name,) = weights.names
    channels = Channels.zeroed(dim, flow.coupling.new_units(value.shape[dim]))
    flow.attach(name, 0 if weights.vector else dim + value.ndim, channels.units, parameter_role)
    return channels if parameter_role is Role.MEMBER else channels.spoiled("a scale")
