"""Chooses the groups to remove, across the whole model."""

import heapq
from collections.abc import Mapping, Sequence

from lightning_sparse.groups.size import Size
from lightning_sparse.groups.structure import Structure
from lightning_sparse.target.schedule import Target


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
        """More groups of each family, the least salient for their cost first, so that ``goal`` is never passed.

        The choice stops at the first that does not fit. With ``fill``, it goes on with smaller ones while any fits.
        """
        size = self._size(marked)
        budget = goal * size.total * (1 + 1e-12)
        queues = []
        for family, (scores, gone) in enumerate(zip(saliency, marked, strict=True)):
            free = sorted(set(range(len(scores))).difference(gone), key=lambda group: (scores[group], group))
            queues.append(free[: max(self._limit(family) - len(gone), 0)])
        chosen: list[list[int]] = [[] for _ in queues]
        heap: list[tuple[float, int, int, list[int]]] = []

        def offer(family: int) -> None:
            taken, multiple = len(chosen[family]), self._multiples[family]
            left = self._sizes[family] - len(marked[family]) - taken
            block = queues[family][taken : taken + (left % multiple or multiple)]
            if block and (saving := size.saving(family, block)) > 0:
                score = sum(saliency[family][group] for group in block) / saving
                heapq.heappush(heap, (score, -left, family, block))

        for family in range(len(queues)):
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

    def _limit(self, family: int) -> int:
        count, multiple = self._sizes[family], self._multiples[family]
        fewest_kept = count - self._target.most_removable(count)
        return max(count - -(-fewest_kept // multiple) * multiple, 0)

    def _size(self, removed: Sequence[Sequence[int]]) -> Size:
        return Size(self._structure, self._shapes, self._target.unit).without(removed)
