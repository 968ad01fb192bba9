"""Group sparsity and density as torchmetrics, for any model, sharded or not."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.utilities.distributed import gather_all_tensors

from lightning_sparse.engines import is_whole, placement_of
from lightning_sparse.groups.resolve import Groups, is_elementwise, resolve_groups
from lightning_sparse.projection.census import LayerReading
from lightning_sparse.projection.element_projector import ElementProjector
from lightning_sparse.projection.group_projector import GroupProjector
from lightning_sparse.sharding.placement import collective_device


def _gather(state: Tensor, group: Any = None) -> list[Tensor]:
    """The state is on the CPU after a fit, or if the metric is no part of the model, and NCCL would refuse it there."""
    parts = gather_all_tensors(state.to(collective_device(group, state.device)), group)
    return [part.to(state.device) for part in parts]


class _ShareOfModel(Metric):
    is_differentiable = False
    full_state_update = False
    part: Tensor
    whole: Tensor

    def __init__(self, groups: Groups, exclude: Sequence[str], example_input: Any, **kwargs: Any) -> None:
        super().__init__(**{"dist_sync_fn": _gather, **kwargs})
        self._groups, self._exclude, self._example_input = groups, exclude, example_input
        # Every rank holds the whole model's counts, so adding them over ranks leaves the share as it is.
        self.add_state("part", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("whole", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, model: nn.Module) -> None:
        """Count the model's zeros. If it is sharded, call this on every rank."""
        placement = placement_of(model)
        example = self._example_input if is_whole(model) else None
        structure = resolve_groups(
            model, self._groups, exclude=self._exclude, example_input=example, shapes=placement.shapes
        )
        projector = (ElementProjector if is_elementwise(structure) else GroupProjector)(placement, structure)
        for layer in projector.census().layers:
            part, whole = self._counts(layer)
            self.part += part
            self.whole += whole

    def compute(self) -> Tensor:
        return self.part / self.whole

    @abstractmethod
    def _counts(self, layer: LayerReading) -> tuple[int, int]: ...


class GroupSparsity(_ShareOfModel):
    """The share of groups that are entirely zero: ``GroupSparsity(groups)(model)``.

    Args:
        groups: As for ``SparsityCallback``. Pass ``callback.structure`` for the groups of a run.
        exclude: Glob patterns for parameters or modules that are not counted.
        example_input: What ``groups="auto"`` runs the model on.
        kwargs: Those of :class:`torchmetrics.Metric`.
    """

    higher_is_better = True

    def __init__(
        self, groups: Groups = "rows", *, exclude: Sequence[str] = (), example_input: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(groups, exclude, example_input, **kwargs)

    def _counts(self, layer: LayerReading) -> tuple[int, int]:
        return layer.zero_groups, layer.groups


class Density(_ShareOfModel):
    """The share of the groups' entries that are not zero. The arguments are :class:`GroupSparsity`'s."""

    higher_is_better = False

    def __init__(
        self, groups: Groups = "elements", *, exclude: Sequence[str] = (), example_input: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(groups, exclude, example_input, **kwargs)

    def _counts(self, layer: LayerReading) -> tuple[int, int]:
        return layer.nonzero_entries, layer.entries
