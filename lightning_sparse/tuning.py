"""Two procedures from the HSPG paper: choosing ``lam``, and truncation as a baseline."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, SupportsFloat, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from lightning_sparse.engines import is_whole
from lightning_sparse.errors import SparsityError, SparsityWarning
from lightning_sparse.export.examples import made_up_example, own_example
from lightning_sparse.groups.family import GroupFamily
from lightning_sparse.groups.names import unwrap
from lightning_sparse.groups.resolve import ELEMENTS, Groups, resolve_groups
from lightning_sparse.groups.whole import group_norms, zero_groups

Model = TypeVar("Model", bound=nn.Module)


@dataclass(frozen=True)
class LamSearch:
    """What :func:`search_lam` found.

    Args:
        lam: The largest candidate that kept the metric, or ``None`` if none did.
        dense: The metric without a penalty.
        trials: The metric of each candidate that was tried.
    """

    lam: float | None
    dense: float
    trials: dict[float, float]


def search_lam(
    train: Callable[[float], SupportsFloat],
    *,
    tolerance: float,
    mode: Literal["max", "min"] = "max",
    candidates: Iterable[float] = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5),
    dense: float | None = None,
) -> LamSearch:
    """Find the largest ``lam`` whose model is at most ``tolerance`` worse than the dense one.

    Candidates are tried from the largest down, and the search stops at the first that passes. In a distributed job
    every rank calls this, and all follow rank zero's metric.

    Args:
        train: Trains a fresh model with the given ``lam`` and returns its validation metric.
        tolerance: How much worse the metric may be, in its own units.
        mode: ``"max"`` if a higher metric is better, ``"min"`` if a lower one is.
        candidates: The values to try. The default is the paper's powers of ten.
        dense: The dense model's metric, if it is known. Otherwise it is ``train(0.0)``.
    """
    lams = sorted(set(candidates), reverse=True)
    if not lams or not all(0 < lam < math.inf for lam in lams):
        raise SparsityError(f"candidates is {lams}. Give at least one value, all finite and above 0.")
    if not 0 <= tolerance < math.inf:
        raise SparsityError(f"tolerance is {tolerance}. Give a finite number of at least 0, in the metric's units.")
    if mode not in ("max", "min"):
        raise SparsityError(f"mode is {mode!r}. Give 'max' if a higher metric is better, and 'min' if a lower one is.")
    if dense is None:
        dense = _metric(train, 0.0)
    if not math.isfinite(dense):
        raise SparsityError(f"The dense model's metric is {dense}. Make the model train without a penalty first.")

    trials = {}
    for lam in lams:
        trials[lam] = _metric(train, lam)
        worse_by = dense - trials[lam] if mode == "max" else trials[lam] - dense
        if math.isfinite(worse_by) and (worse_by <= tolerance or math.isclose(worse_by, tolerance)):
            return LamSearch(lam, dense, trials)
    message = f"No lam kept the metric within {tolerance} of {dense}: {trials}. Try smaller ones, or a wider tolerance."
    warnings.warn(message, SparsityWarning, stacklevel=2)
    return LamSearch(None, dense, trials)


def _metric(train: Callable[[float], SupportsFloat], lam: float) -> float:
    result = train(lam)
    try:
        metric = [float(result)]
    except (TypeError, ValueError, RuntimeError) as error:
        raise SparsityError(f"train({lam}) returned {result!r}. Return the validation metric as one number.") from error
    if dist.is_available() and dist.is_initialized():
        # Ranks that stopped at different candidates would wait for each other forever.
        dist.broadcast_object_list(metric, src=0)
    return metric[0]


def truncate(
    model: Model,
    threshold: float | None = None,
    *,
    sparsity: float | None = None,
    groups: Groups = "auto",
    exclude: Sequence[str] = (),
    example_input: Any = None,
) -> Model:
    """A copy of the model with its small groups set to zero: the paper's Prox-SG* baseline.

    Args:
        model: A model whose parameters are whole, not sharded.
        threshold: Groups whose Euclidean norm is below this become zero.
        sparsity: Instead of a threshold, the share of groups to zero, smallest norms first, rounded down.
        groups: As for :class:`SparsityCallback`.
        exclude: As for :class:`SparsityCallback`.
        example_input: An input of the model, for ``groups="auto"``.
    """
    if (threshold is None) == (sparsity is None):
        raise SparsityError("Give truncate either a threshold or a sparsity.")
    if threshold is not None and not threshold >= 0:
        raise SparsityError(f"threshold is {threshold}. Give a norm of at least 0.")
    if sparsity is not None and not 0 <= sparsity <= 1:
        raise SparsityError(f"sparsity is {sparsity}. Give a share from 0 to 1.")
    if not is_whole(model):
        raise SparsityError("This model is sharded. Truncate load_weights(checkpoint, fresh_model) instead.")
    truncated = copy.deepcopy(model)
    whole = getattr(truncated, "_orig_mod", unwrap(truncated))  # Groups are named without torch.compile's prefix.
    if groups == "auto" and (example_input := own_example(whole, example_input)) is None:
        example_input = made_up_example(whole)
    structure = resolve_groups(whole, groups, exclude=exclude, example_input=example_input)

    norms = [_norms(whole, family) for family in structure]
    every_norm = torch.cat(norms)
    if threshold is not None:
        small = every_norm < threshold
    elif sparsity is not None:
        small = torch.zeros_like(every_norm, dtype=torch.bool)
        # Rounded first, since 0.29 * 100 is just under 29.
        small[every_norm.argsort(stable=True)[: math.floor(round(sparsity * len(small), 6))]] = True
    for family, mask in zip(structure, small.split([len(part) for part in norms]), strict=True):
        _zero(whole, family, mask)
    return truncated


def _norms(model: nn.Module, family: GroupFamily) -> Tensor:
    if family.kind != ELEMENTS:
        return group_norms(model, family)
    return torch.cat([weight.cpu().abs().flatten().double() for weight in _members(model, family)])


def _zero(model: nn.Module, family: GroupFamily, mask: Tensor) -> None:
    if family.kind != ELEMENTS:
        zero_groups(model, family, mask)
        return
    weights = _members(model, family)
    for weight, part in zip(weights, mask.split([weight.numel() for weight in weights]), strict=True):
        weight.masked_fill_(part.view(weight.shape).to(weight.device), 0)


def _members(model: nn.Module, family: GroupFamily) -> list[Tensor]:
    return [model.get_parameter(name).detach() for name in family.members]
