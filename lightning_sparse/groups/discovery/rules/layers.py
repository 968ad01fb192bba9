"""Rules for operations with weights: those that make channels, and those that normalize them."""

import numpy as np
from torch import Tensor, nn
from torch.nn import functional as F

from lightning_sparse.groups.discovery.coupling import Role, Units
from lightning_sparse.groups.discovery.flow import Channels, Flow, Opaque
from lightning_sparse.groups.discovery.observer import Call
from lightning_sparse.groups.discovery.rules.book import rule, unary_rule
from lightning_sparse.groups.layer_kinds import CONVOLUTIONS


def loses_whole_groups(groups: int, inputs: int) -> bool:
    """Whether a grouped convolution shrinks by whole groups, or by one channel of each: whichever is the finer cut."""
    return groups > 1 and groups >= inputs // groups


@rule("linear")
def linear(flow: Flow, call: Call) -> Channels | None:
    weight, bias = _parameters(flow, call.argument(1, "weight"), call.argument(2, "bias"))
    if weight is None or call.argument(1, "weight").ndim != 2:
        raise Opaque("it feeds a product with a vector")
    dim = call.input.ndim - 1
    flow.attach(weight, 1, _read(flow, call.input, dim), Role.READER)
    return _make(flow, call, dim, weight, 0, bias, "neurons")


@rule("matmul mm bmm addmm")
def matmul(flow: Flow, call: Call) -> Channels | None:
    """A linear layer written by hand. Once ZeRO-3 has run, DeepSpeed has replaced torch's by such a one."""
    *biases, left, right = call.tensors[: 3 if call.name == "addmm" else 2]
    dim, weights = call.result.ndim - 1, flow.weights(right)
    is_layer = right.ndim == 2 and all(bias.shape == right.shape[1:] for bias in biases)
    if is_layer and weights and (weights.transposed or isinstance(right, nn.Parameter)):
        (weight,), (bias,) = weights.names, _parameters(flow, *biases) or [None]
        rows = 0 if weights.transposed else 1
        flow.attach(weight, 1 - rows, _read(flow, left, left.ndim - 1), Role.READER)
        return _make(flow, call, dim, weight, rows, bias, "neurons")
    channels = flow.channels(right)
    if biases or flow.channels(left) or channels is None or right.ndim < 2 or channels.dim != right.ndim - 1:
        raise Opaque(f"it feeds {call.name}")
    return channels.at(dim)  # Rows are mixed, as by a graph's adjacency matrix, and each column stays apart.


@rule("conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d")
def convolution(flow: Flow, call: Call) -> Channels | None:
    weight, bias = _parameters(flow, call.argument(1, "weight"), call.argument(2, "bias"))
    assert weight is not None
    dim = call.input.ndim - call.argument(1, "weight").ndim + 1
    groups, transposed = call.argument(6, "groups", 1), "transpose" in call.name
    if groups == 1:
        flow.attach(weight, 0 if transposed else 1, _read(flow, call.input, dim), Role.READER)
        return _make(flow, call, dim, weight, 1 if transposed else 0, bias, "channels")

    whole = loses_whole_groups(groups, call.input.shape[dim])
    if not isinstance(call.module, CONVOLUTIONS) or (transposed and not whole):
        raise Opaque("it feeds a grouped convolution that cannot be resized")
    coupling = flow.coupling
    if whole:  # A group's filters read only that group's inputs, so they go together. Depthwise layers are this case.
        inputs = flow.channels_along(call.input, dim).units
        outputs = np.repeat(coupling.join_rows(inputs.reshape(groups, -1)), call.result.shape[dim] // groups)
        flow.attach(weight, 0, inputs if transposed else outputs, Role.MEMBER)
    else:  # The groups must stay equal, so each loses the same input and the same output.
        inputs = _read(flow, call.input, dim)
        flow.attach(weight, 1, coupling.join_rows(inputs.reshape(groups, -1).T), Role.READER)
        outputs = np.tile(coupling.new_units(call.result.shape[dim] // groups), groups)
        flow.attach(weight, 0, outputs, Role.MEMBER)
    coupling.mark_layer(weight, "channels")
    _attach_all(flow, [bias], outputs, Role.MEMBER)
    return Channels.zeroed(dim, outputs, weight, bias)


@unary_rule("batch_norm instance_norm")
def batch_norm(flow: Flow, call: Call, channels: Channels) -> Channels:
    if call.function not in (F.batch_norm, F.instance_norm) or channels.dim != 1:
        raise Opaque(f"it feeds {call.name} along another dimension")
    weight, bias = _parameters(flow, call.argument(3, "weight"), call.argument(4, "bias"))
    statistics = [t for t in (call.argument(1, "running_mean"), call.argument(2, "running_var")) if t is not None]
    if not all(flow.name(tensor) for tensor in statistics):
        raise Opaque(f"it feeds {call.name} with computed statistics")
    _attach_all(flow, [weight, bias], channels.units, Role.MEMBER)
    _attach_all(flow, [flow.name(tensor) for tensor in statistics], channels.units, Role.FOLLOWER)
    if weight is not None:
        flow.coupling.normalized.update(channels.made_by)
        return Channels.zeroed(1, channels.units)
    return channels.spoiled(f"{call.name} with no affine weight") if statistics else channels


@unary_rule("group_norm")
def group_norm(flow: Flow, call: Call, channels: Channels) -> Channels:
    """Statistics are shared within each of the layer's groups, so only whole ones can go."""
    weight, bias = _parameters(flow, call.argument(2, "weight"), call.argument(3, "bias"))
    if not isinstance(call.module, nn.GroupNorm) or channels.dim != 1 or weight is None:
        raise Opaque("it feeds a group_norm that cannot be resized")
    flow.coupling.join_rows(channels.units.reshape(call.module.num_groups, -1))
    _attach_all(flow, [weight, bias], channels.units, Role.MEMBER)
    return Channels.zeroed(1, channels.units)


@unary_rule("prelu")
def prelu(flow: Flow, call: Call, channels: Channels) -> Channels:
    slopes = call.argument(1, "weight")
    if slopes.numel() > 1 and channels.dim == 1:
        _attach_all(flow, _parameters(flow, slopes), channels.units, Role.FOLLOWER)
    return channels


def _parameters(flow: Flow, *tensors: Tensor | None) -> list[str | None]:
    """The names of a layer's weights, each of which must be absent or one of the model's own parameters."""
    if not all(tensor is None or (isinstance(tensor, nn.Parameter) and flow.name(tensor)) for tensor in tensors):
        raise Opaque("it feeds a layer whose weight is computed or sharded")
    return [flow.name(tensor) for tensor in tensors]


def _read(flow: Flow, tensor: Tensor, dim: int) -> Units:
    """A layer's input units. Dropping a column changes nothing only if its input is zero."""
    channels = flow.channels_along(tensor, dim)
    flow.coupling.block(channels.units[~channels.zero], f"{channels.spoiled_by} turns its zeros into other values")
    return channels.units


def _make(flow: Flow, call: Call, dim: int, weight: str, rows: int, bias: str | None, kind: str) -> Channels | None:
    units = flow.coupling.new_units(call.result.shape[dim])
    flow.coupling.mark_layer(weight, kind)
    flow.attach(weight, rows, units, Role.MEMBER)
    _attach_all(flow, [bias], units, Role.MEMBER)
    if len(units) == 1:  # It cannot shrink, and it may be broadcast over another layer's channels.
        flow.coupling.block(units, "it has only one output")
        return None
    return Channels.zeroed(dim, units, weight, bias)


def _attach_all(flow: Flow, names: list[str | None], units: Units, role: Role) -> None:
    for name in names:
        if name is not None:
            flow.attach(name, 0, units, role)
