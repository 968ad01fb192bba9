"""Runs a model as far as one layer after another, for little more than the cost of running it once."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from lightning_sparse.groups.names import named_modules
from lightning_sparse.passes.spool import Spool
from lightning_sparse.refit.affine import layer_input
from lightning_sparse.refit.followers import Follower
from lightning_sparse.refit.survey import is_sum_with
from lightning_sparse.support.patching import replaced

_CONTAINERS = (nn.Sequential, nn.ModuleList)


class Reached(NamedTuple):
    """A layer's input, and its output after the norm and the sum that directly follow it."""

    x: Tensor
    z: Tensor


class _Stop(BaseException):
    """Ends a pass early. It is no ``Exception``, so that a model's own handlers let it through."""


class Replay:
    """Layers must be asked for in the order in which they run, and only the one last asked for may have changed.

    A block that has finished on a batch is not run on it again. The last one's output waits in the spool, and earlier
    ones give zeros. A model that reads those, or whose blocks have side effects, shows that on the first batch, where
    the result is compared with a plain run's. Such a model is run from its start each time.
    """

    def __init__(self, model: nn.Module, run: Callable[[nn.Module, int], object], spool: Spool) -> None:
        self._model, self._run, self._spool = model, run, spool
        self._modules = named_modules(model)
        self._blocks = list(_blocks(model))
        self._finished: dict[int, list[Any]] = {}
        """For each batch, a stand-in for the output of each call of a block that has finished."""

    def to(self, follower: Follower, batch: int) -> Reached | None:
        """``None`` if the layer does not run on this batch."""
        if not self._blocks:
            return self._pass(follower, batch, skip=False)
        if batch > 0:
            return self._pass(follower, batch, skip=True)
        plain = self._pass(follower, batch, skip=False)
        with suppress(Exception):
            if (quick := self._pass(follower, batch, skip=True)) and plain and all(map(_are_close, quick, plain)):
                return plain
        self._blocks = []
        return plain

    def _pass(self, follower: Follower, batch: int, *, skip: bool) -> Reached | None:
        seen: dict[str, Tensor] = {}

        def note_output(module: nn.Module, args: Any, output: Tensor) -> None:
            seen["z"] = output
            if not follower.site.adds:
                raise _Stop
            hooks.enter_context(_UntilSum(seen))

        layer, last = self._modules[follower.name], self._modules[follower.site.norm or follower.name]
        skipping = _Skipping(self._finished.setdefault(batch, []), lambda: self._spool[self, batch], seen)
        try:
            with ExitStack() as hooks, torch.no_grad():
                hooks.enter_context(layer.register_forward_pre_hook(_noting_input(seen), with_kwargs=True))
                hooks.enter_context(last.register_forward_hook(note_output))
                for block in self._blocks if skip else ():
                    hooks.enter_context(replaced(block, "forward", functools.partial(skipping.call, block.forward)))
                self._run(self._model, batch)
        except _Stop:
            if skipping.newest:
                self._spool[self, batch] = skipping.newest.pop()
            return Reached(seen["x"], seen["z"])
        self._finished[batch] = []  # It ran through layers that are still to change.
        return None


class _Skipping:
    def __init__(self, finished: list[Any], last_output: Callable[[], Any], seen: dict[str, Tensor]) -> None:
        self._finished, self._known, self._last_output, self._seen = finished, len(finished), last_output, seen
        self._calls, self._is_inside = 0, False
        self.newest: list[Any] = []

    def call(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._is_inside:
            return forward(*args, **kwargs)
        number, self._calls = self._calls, self._calls + 1
        if number < self._known:
            is_last = number == self._known - 1
            return self._last_output() if is_last else tree_map_only(Tensor, torch.clone, self._finished[number])
        self._is_inside = True
        output = forward(*args, **kwargs)
        self._is_inside = False
        is_plain = all(leaf is None or isinstance(leaf, Tensor) for leaf in tree_leaves(output))
        if is_plain and "x" not in self._seen and number == len(self._finished):
            self._finished.append(tree_map_only(Tensor, lambda t: t.new_zeros(()).expand(t.shape), output))
            self.newest = [tree_map_only(Tensor, torch.clone, output)]
        return output


class _UntilSum(TorchFunctionMode):
    def __init__(self, seen: dict[str, Tensor]) -> None:
        super().__init__()
        self._seen = seen

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_sum_with(func, args, kwargs, self._seen["z"]):
            self._seen["z"] = args[0] + args[1]
            raise _Stop
        return func(*args, **(kwargs or {}))


def _noting_input(seen: dict[str, Tensor]) -> Callable[..., None]:
    return lambda module, args, kwargs: seen.update(x=layer_input(args, kwargs))


def _blocks(module: nn.Module) -> Iterator[nn.Module]:
    """The items of the outermost lists and sequences."""
    for child in module.children():
        if isinstance(module, _CONTAINERS) and not isinstance(child, _CONTAINERS):
            yield child
        else:
            yield from _blocks(child)


def _are_close(left: Tensor, right: Tensor) -> bool:
    tolerance = 4 * torch.finfo(right.dtype).eps * float(right.abs().max())
    return left.shape == right.shape and torch.allclose(left, right, rtol=0, atol=tolerance)
