"""Chooses the groups to remove, across the whole model."""

import heapq
import itertools
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_sparse.groups.size import Size
from lightning_sparse.groups.structure import Structure
from lightning_sparse.target.schedule import Target


class Ladder(NamedTuple):
    """A family's groups in the order in which they should go, and what each costs once those before it have."""

    groups: list[int]
    costs: list[float]


class Selector:
    def __init__(self, target: Target, structure: Structure, shapes: Mapping[str, Sequence[int]]) -> None:
        self._target, self._structure, self._shapes = target, structure, shapes
        self._sizes = [family.size(shapes) for family in structure]
        # Rounding is for matrix widths. A head is wide already.
        self._multiples = [1 if family.kind == "heads" else target.round_to for family in structure]
        size = self._size([range(self._limit(family)) for family in range(len(structure))])
        target.check_reachable(size.removed / size.total)

    def choose(
        self, saliency: Sequence[Sequence[float]], marked: Sequence[Sequence[int]], goal: float, *, fill: bool
    ) -> list[list[int]]:
        """More groups of each family, the least salient for their cost first."""
        queues = [
            sorted(sorted(set(range(len(scores))).difference(gone)), key=scores.__getitem__)
            for scores, gone in zip(saliency, marked, strict=True)
        ]
        costs = [[scores[group] for group in queue] for scores, queue in zip(saliency, queues, strict=True)]
        return self._climb(list(map(Ladder, queues, costs)), self._weights(costs), marked, goal, fill)

    def along(
        self, ladders: Sequence[Ladder | None], marked: Sequence[Sequence[int]], goal: float, *, fill: bool
    ) -> list[list[int]]:
        """The same from costs that are known. A family with no ladder stays whole."""
        rungs = [ladder or Ladder([], []) for ladder in ladders]
        most = [range(self._limit(family)) if ladder else marked[family] for family, ladder in enumerate(ladders)]
        size = self._size(most)
        self._target.check_reachable(size.removed / size.total)
        return self._climb(rungs, [[1] * len(ladder.groups) for ladder in rungs], marked, goal, fill)

    def _climb(
        self,
        ladders: Sequence[Ladder],
        weights: list[list[float]],
        marked: Sequence[Sequence[int]],
        goal: float,
        fill: bool,
    ) -> list[list[int]]:
        """Take the cheapest rung for what it saves, again and again, so that ``goal`` is never passed.

        The choice stops at the first that does not fit. With ``fill``, it goes on with smaller ones while any fits.
        """
        size = self._size(marked)
        budget = goal * size.total * (1 + 1e-12)
        chosen: list[list[int]] = [[] for _ in ladders]
        heap: list[tuple[float, int, int, list[int]]] = []

        def offer(family: int) -> None:
            taken, multiple = len(chosen[family]), self._multiples[family]
            left = self._sizes[family] - len(marked[family]) - taken
            rung = slice(taken, taken + (left % multiple or multiple))
            block = ladders[family].groups[rung]
            is_allowed = len(marked[family]) + taken + len(block) <= self._limit(family)
            if block and is_allowed and (saving := size.saving(family, block)) > 0:
                score = sum(ladders[family].costs[rung]) * weights[family][taken] / saving
                heapq.heappush(heap, (score, -left, family, block))

        for family in range(len(ladders)):
            offer(family)
        while heap:
            _, _, family, block = heapq.heappop(heap)
            if size.removed + size.saving(family, block) <= budget:
                size.remove(family, block)
                chosen[family] += block
                offer(family)
            elif not fill:
                break
        return chosen

    def _weights(self, ascending: list[list[float]]) -> list[list[float]]:
        """For each family, the factor on a score once its first ``i`` free groups have gone.

        A channel is scored by its share of the saliency that its layer has left. Otherwise the costliest layer of a CNN
        is drained into a bottleneck. The mean layer's saliency keeps channels comparable with heads and neurons.
        """
        are_channels = [family.kind == "channels" for family in self._structure]
        typical = statistics.fmean([sum(scores) for scores in itertools.compress(ascending, are_channels)] or [1])
        return [
            [typical / (left or 1) for left in itertools.accumulate(reversed(scores))][::-1]
            if is_channels
            else [1] * len(scores)
            for scores, is_channels in zip(ascending, are_channels, strict=True)
        ]

    def _limit(self, family: int) -> int:
        count, multiple = self._sizes[family], self._multiples[family]
        fewest_kept = count - self._target.most_removable(count)
        return max(count - -(-fewest_kept // multiple) * multiple, 0)

    def _size(self, removed: Sequence[Sequence[int]]) -> Size:
        return Size(self._structure, self._shapes, self._target.unit).without(removed)


def flags_of(chosen: Sequence[Sequence[int]], sizes: list[int]) -> Tensor:
    """A flag for every group of the model, from some groups of each family."""
    flags = torch.zeros(sum(sizes), dtype=torch.bool, device="cpu")
    for part, groups in zip(flags.split(sizes), chosen, strict=True):
        part[list(groups)] = True
    return flags
