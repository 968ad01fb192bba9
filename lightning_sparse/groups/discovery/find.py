"""Puts together the families of registered blocks and those that a run reveals."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.discovery.flops import FlopCounter
from lightning_sparse.groups.discovery.observer import observing
from lightning_sparse.groups.discovery.registry import block_families
from lightning_sparse.groups.discovery.running import BATCH_NORMS, bind_example, run_example, trial_run
from lightning_sparse.groups.discovery.tracer import Tracer
from lightning_sparse.groups.family import GroupFamily
from lightning_sparse.groups.layer_kinds import output_dim
from lightning_sparse.groups.names import matches, plain_name
from lightning_sparse.groups.structure import Structure

NOT_TRACED = "the model was not run on an example"
NOT_RUN = "it did not run"
EXCLUDED = "it is excluded"

_EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
_WHOLE_LAYERS = (nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase, nn.Bilinear)


def find_groups(
    model: nn.Module,
    example_input: Any = None,
    *,
    run: Callable[[], Any] | None = None,
    exclude: Iterable[str] = (),
) -> Structure:
    """Find the groups that ``compact`` can remove, with no change in output, once they are zero.

    Registered transformer blocks are known by their class. Everything else is found by watching the model run, which
    leaves its modes, its buffers and the random generators as they were.

    Args:
        model: Any module. Names in the result are those of its ``named_parameters()``.
        example_input: An input for ``forward``. A tuple is its arguments, and a mapping its keyword arguments.
        run: A function that exercises the model, such as a call of ``training_step``. If there is an example too, the
            groups suit both, and the FLOPs are the example's.
        exclude: Glob patterns of parameter or module names. A family with such a member is left out.
    """
    families, reasons = block_families(model)
    flops = None
    if example_input is not None or run is not None:
        tracer, counter = _trace(model, example_input, run)
        traced, weight_reasons = tracer.flow.coupling.resolve()
        heads = {family.name: family.count or 1 for family in families if family.kind == "heads"}
        flops = counter.result(heads)
        claimed = {name for family in families for name in family.members}
        families += [family for family in traced if claimed.isdisjoint(family.members)]
        reasons = _by_layer(model, weight_reasons) | reasons

    patterns = [exclude] if isinstance(exclude, str) else list(exclude)
    kept = []
    for family in families:
        if any(matches(plain_name(name), patterns) for name in family.members):
            reasons.update(_by_layer(model, dict.fromkeys(family.members, EXCLUDED)))
        else:
            kept.append(family)
    order = {name: position for position, (name, _) in enumerate(model.named_parameters())}
    kept.sort(key=lambda family: order[next(iter(family.members))])
    if flops is not None:
        names = {family.name for family in kept}
        flops = replace(flops, per_group={name: cost for name, cost in flops.per_group.items() if name in names})
    return Structure(tuple(kept), _left_out(model, kept, reasons, NOT_TRACED if flops is None else NOT_RUN), flops)


def _trace(model: nn.Module, example_input: Any, run: Callable[[], Any] | None) -> tuple[Tracer, FlopCounter]:
    tracer, counter = Tracer(model), FlopCounter(model)
    with trial_run(model):
        if run is not None:
            _hold_statistics(model)
            with observing(model, tracer, *([counter] if example_input is None else [])):
                tracer.keep_output(run())
        if example_input is not None:
            forward = partial(run_example, model, bind_example(model, example_input))
            model.eval()
            with torch.no_grad(), observing(model, tracer, counter):
                tracer.keep_output(forward())
            if run is None and not all(tracer.flow.coupling.has_seen(name) for name, _ in model.named_parameters()):
                _trace_training_branches(model, tracer, forward)
    return tracer, counter


def _trace_training_branches(model: nn.Module, tracer: Tracer, forward: Callable[[], Any]) -> None:
    """A layer that runs only in training, such as an auxiliary head, must shrink with what it reads."""
    model.train()
    _hold_statistics(model)
    with torch.no_grad(), observing(model, tracer), suppress(SparsityError):  # Training may need labels too.
        tracer.keep_output(forward())


def _hold_statistics(model: nn.Module) -> None:
    """In training mode a batch norm refuses a single example, and a synchronized one talks to other ranks."""
    for module in model.modules():
        if isinstance(module, BATCH_NORMS):
            module.eval()


def _by_layer(model: nn.Module, reasons: Mapping[str, str]) -> dict[str, str]:
    """From reasons for parameters to reasons for the modules that hold them, tied or not."""
    by_identity = {id(p): reasons[name] for name, p in model.named_parameters() if name in reasons}
    return {
        path: reason
        for path, module in model.named_modules()
        if _is_layer(module)
        and (reason := next(filter(None, (by_identity.get(id(p)) for p in module.parameters())), ""))
    }


def _is_layer(module: nn.Module) -> bool:
    return output_dim(module) is not None or isinstance(module, (*_EMBEDDINGS, *_WHOLE_LAYERS))


def _left_out(
    model: nn.Module, families: Sequence[GroupFamily], reasons: Mapping[str, str], default: str
) -> dict[str, str]:
    parameters = dict(model.named_parameters())
    members = {id(parameters[name]) for family in families for name in family.members}
    left_out = {}
    for path, module in model.named_modules():
        if not _is_layer(module) or any(id(p) in members for p in module.parameters()):
            continue
        if isinstance(module, _EMBEDDINGS):
            left_out[path] = "it is an embedding"
        elif isinstance(module, _WHOLE_LAYERS):
            left_out[path] = f"{type(module).__name__} cannot be resized"
        else:
            left_out[path] = reasons.get(path, default)
    return left_out
