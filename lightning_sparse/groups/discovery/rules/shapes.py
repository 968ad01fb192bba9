"""Rules for operations that move, pool, join or cut dimensions."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from lightning_sparse.groups.discovery.flow import Channels, Flow, Opaque
from lightning_sparse.groups.discovery.live_size import LiveSize
from lightning_sparse.groups.discovery.observer import Call
from lightning_sparse.groups.discovery.rules.book import rule, unary_rule
from lightning_sparse.groups.discovery.running import tensors_in

_POOLS = " ".join(
    f"{kind}_pool{n}d{suffix}"
    for kind in ("avg", "max", "lp", "adaptive_avg", "adaptive_max")
    for n in (1, 2, 3)
    for suffix in ("", "_with_indices")
)
_FIXED_SIZE = "it is reshaped to a size written in the code (use flatten, or -1 for the channels)"


@unary_rule(_POOLS)
def pool(flow: Flow, call: Call, channels: Channels) -> Channels:
    pooled = int(call.name.removesuffix("_with_indices")[-2])
    _require_apart(call, channels, range(-pooled, 0))
    return channels


@unary_rule("interpolate")
def interpolate(flow: Flow, call: Call, channels: Channels) -> Channels:
    _require_apart(call, channels, range(2, call.input.ndim))
    return channels


@unary_rule("pad")
def pad(flow: Flow, call: Call, channels: Channels) -> Channels:
    widths = call.argument(1, "pad")
    _require_apart(call, channels, [-1 - index // 2 for index, width in enumerate(widths) if width])
    return channels.spoiled("padding") if call.argument(3, "value") else channels


@unary_rule("mean sum amax amin max min")
def reduce(flow: Flow, call: Call, channels: Channels) -> Channels:
    dims = call.argument(1, "dim", call.kwargs.get("axis"))
    dims = [dims] if isinstance(dims, int) else dims
    if not isinstance(dims, Sequence) or not dims:
        raise Opaque(f"it feeds {call.name} across its channels")
    _require_apart(call, channels, dims)
    if next(tensors_in(call.result)).ndim == call.input.ndim:
        return channels
    return channels.at(channels.dim - sum(dim % call.input.ndim < channels.dim for dim in dims))


@unary_rule("permute")
def permute(flow: Flow, call: Call, channels: Channels) -> Channels:
    return channels.at([dim % call.input.ndim for dim in call.variadic("dims")].index(channels.dim))


@unary_rule("transpose swapaxes swapdims")
def transpose(flow: Flow, call: Call, channels: Channels) -> Channels:
    first, second = (dim % call.input.ndim for dim in [*call.args[1:], *call.kwargs.values()][-2:])
    return channels.at({first: second, second: first}.get(channels.dim, channels.dim))


@unary_rule("movedim moveaxis")
def move(flow: Flow, call: Call, channels: Channels) -> Channels:
    order = list(range(call.input.ndim))
    order.insert(call.argument(2, "destination") % call.input.ndim, order.pop(call.argument(1, "source")))
    return channels.at(order.index(channels.dim))


@unary_rule("expand")
def expand(flow: Flow, call: Call, channels: Channels) -> Channels:
    dim = channels.dim + call.result.ndim - call.input.ndim
    if not _adapts(call.variadic("size")[dim]):
        raise Opaque(_FIXED_SIZE)
    return channels.at(dim)


@unary_rule("view reshape flatten unflatten squeeze unsqueeze")
def reshape(flow: Flow, call: Call, channels: Channels) -> Channels:
    old, new = call.input.shape, call.result.shape
    before, count, after = prod(old[: channels.dim]), old[channels.dim], prod(old[channels.dim + 1 :])
    sizes = _requested_sizes(call)
    for dim, size in enumerate(new):
        new_before, new_after = prod(new[:dim]), prod(new[dim + 1 :])
        if size < 2 or 0 in old or before % new_before:
            continue
        tiles = before // new_before
        if after % new_after == 0 and (dim > 0 or tiles == 1):  # The channels merge with their neighbours, if any.
            index = np.tile(np.repeat(np.arange(count), after // new_after), tiles)
            moved = replace(channels, units=channels.units[index], zero=channels.zero[index])
        elif tiles == 1 and count % size == 0:  # Each new channel is made of several old ones.
            moved = channels.joined(flow.coupling, np.arange(count).reshape(size, -1))
        else:
            continue
        others = [asked for other, asked in sizes.items() if other != dim]
        if not _adapts(sizes.get(dim, -1)) or any(isinstance(asked, LiveSize) for asked in others):
            raise Opaque(_FIXED_SIZE)
        return moved.at(dim)
    raise Opaque(f"{call.name} mixes its channels with another dimension")


@unary_rule("getitem")
def index(flow: Flow, call: Call, channels: Channels) -> Channels:
    parts = list(call.args[1]) if isinstance(call.args[1], tuple) else [call.args[1]]
    if not all(part is None or part is ... or type(part) in (int, slice) for part in parts):
        raise Opaque("it is indexed by a tensor or a list")
    unindexed = [slice(None)] * (call.input.ndim - sum(part is not None and part is not ... for part in parts))
    gap = parts.index(...) if ... in parts else len(parts)
    parts[gap : gap + 1] = unindexed
    position = [position for position, part in enumerate(parts) if part is not None][channels.dim]
    if parts[position] != slice(None):
        raise Opaque("its channels are picked by position")
    return channels.at(sum(not isinstance(part, int) for part in parts[:position]))


@rule("cat concat concatenate stack")
def concatenate(flow: Flow, call: Call) -> Channels | None:
    tensors = call.argument(0, "tensors")
    first = next(filter(None, map(flow.channels, tensors)), None)
    if first is None:
        return None
    if len({tensor.ndim for tensor in tensors}) > 1 or "out" in call.kwargs:
        raise Opaque(f"it feeds {call.name} in a way that cannot be followed")
    along = call.argument(1, "dim", call.kwargs.get("axis", 0)) % call.result.ndim
    parts = [flow.channels_along(tensor, first.dim) for tensor in tensors]
    units, zero = np.concatenate([part.units for part in parts]), np.concatenate([part.zero for part in parts])
    channels = Channels(first.dim, units, zero, max(part.spoiled_by for part in parts))
    if call.name != "stack" and along == first.dim:
        return channels
    dim = first.dim + (call.name == "stack" and along <= first.dim)
    return channels.joined(flow.coupling, np.arange(len(units)).reshape(len(parts), -1).T).at(dim)


@unary_rule("chunk glu")
def chunk(flow: Flow, call: Call, channels: Channels) -> Channels:
    """Equal parts stay equal only if each loses the same channels."""
    gated = call.name == "glu"
    parts = 2 if gated else call.argument(1, "chunks")
    along = (call.argument(1, "dim", -1) if gated else call.argument(2, "dim", 0)) % call.input.ndim
    if along != channels.dim:
        return channels
    if len(channels.units) % parts or isinstance(parts, LiveSize):
        raise Opaque("it is cut into unequal chunks")
    return channels.joined(flow.coupling, np.arange(len(channels.units)).reshape(parts, -1).T)


@unary_rule("split")
def split(flow: Flow, call: Call, channels: Channels) -> Channels:
    _require_apart(call, channels, [call.argument(2, "dim", 0)])
    return channels


@rule("scaled_dot_product_attention")
def attention(flow: Flow, call: Call) -> Channels | None:
    raise Opaque("it feeds attention in a block that is not registered (see register_block)")


@unary_rule("pixel_shuffle")
def pixel_shuffle(flow: Flow, call: Call, channels: Channels) -> Channels:
    if channels.dim != call.input.ndim - 3:
        raise Opaque("it feeds pixel_shuffle along another dimension")
    return channels.joined(flow.coupling, np.arange(len(channels.units)).reshape(call.result.shape[channels.dim], -1))


def _require_apart(call: Call, channels: Channels, dims: Sequence[int]) -> None:
    if any(dim % call.input.ndim == channels.dim for dim in dims):
        raise Opaque(f"it feeds {call.name} across its channels")


def _requested_sizes(call: Call) -> dict[int, int]:
    """The sizes that the caller spelled out, by the result's dimension."""
    if call.name == "unflatten":
        return dict(enumerate(call.argument(2, "sizes"), start=call.argument(1, "dim") % call.input.ndim))
    if call.name not in ("view", "reshape"):
        return {}
    sizes = call.variadic("shape" if call.name == "reshape" else "size")
    if len(sizes) != call.result.ndim or not all(isinstance(size, int) for size in sizes):
        raise Opaque(f"it feeds {call.name} in a way that cannot be followed")
    return dict(enumerate(sizes))


def _adapts(size: int) -> bool:
    return size == -1 or isinstance(size, LiveSize)
