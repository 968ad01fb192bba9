"""The order in which a family's groups should go, and what each removal costs once the others have made up for it.

For a follower with the matrix ``W``, the covariance ``C`` of its inputs and the curvature ``G`` of the loss at its
outputs, let ``P = inverse(C)`` and ``V = sqrt(G) W``. Removing the columns ``S`` then costs
``trace(V_S inverse(P_SS) V_S')``.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_sparse.refit.moments import submatrix
from lightning_sparse.target.selection import Ladder

_COLUMNS_AT_ONCE = 128


@dataclass
class Problem:
    """One follower's ``V`` and ``P`` over a family's columns: ``width`` for each group, side by side."""

    v: Tensor
    p: Tensor
    width: int

    def costs(self) -> Tensor:
        if self.width == 1:
            return (self.v.square().sum(1) / self.p.diagonal(dim1=1, dim2=2)).sum(0)
        blocks = self.p.unflatten(2, (-1, self.width)).unflatten(1, (-1, self.width))
        v = self.v.unflatten(2, (-1, self.width)).movedim(1, 3)
        solved = torch.linalg.solve(blocks.diagonal(dim1=1, dim2=3).movedim(3, 1), v @ v.mT)
        return solved.diagonal(dim1=2, dim2=3).sum((0, 2))

    def of(self, groups: Tensor) -> "Problem":
        columns = self._columns(groups)
        return Problem(self.v.index_select(2, columns), submatrix(self.p, columns, columns), self.width)

    def pool(self, groups: Tensor) -> "Problem":
        """The same for a few groups, with no more rows in ``V`` than columns: costs depend only on ``V'V``."""
        few = self.of(groups)
        if few.v.shape[1] > 2 * few.v.shape[2]:
            few.v = torch.linalg.qr(few.v, mode="r").R
        return few

    def eliminate(self, groups: Tensor) -> None:
        """Optimal Brain Surgeon's update. The spent columns stay, as an identity that costs nothing."""
        columns = self._columns(groups)
        rows = self.p.index_select(1, columns)
        pivot = rows.index_select(2, columns)
        update = rows / pivot if len(columns) == 1 else torch.linalg.solve(pivot, rows)
        self.v.baddbmm_(self.v.index_select(2, columns), update, alpha=-1)
        self.p.baddbmm_(rows.mT, update, alpha=-1)
        self.p[:, columns, columns] = pivot.diagonal(dim1=1, dim2=2)

    def _columns(self, groups: Tensor) -> Tensor:
        return (groups[:, None] * self.width + torch.arange(self.width, device=groups.device)).flatten()


def ladder(problems: list[Problem], groups: Tensor) -> Ladder:
    """Every one of ``groups`` but the last, the cheapest first. A family's followers lose them together.

    They go one at a time, since each of two twins looks free. But that is worked out within a pool of the cheapest,
    whose matrices are small, and the whole matrices follow once for many.
    """
    order: list[Tensor] = []
    prices: list[Tensor] = []
    most = max(_COLUMNS_AT_ONCE // max(problem.width for problem in problems), 1)
    while len(groups) > 1:
        count = max(min(most, len(groups) // 8), 1)
        pool = _costs(problems).argsort(stable=True)[: 2 * count]
        picked, paid = _cheapest_in_turn([problem.pool(pool) for problem in problems], count)
        going = pool[picked]
        staying = torch.ones_like(groups, dtype=torch.bool).index_fill_(0, going, False).nonzero().flatten()
        for problem in problems:
            problem.eliminate(going)
        problems = [problem.of(staying) for problem in problems]
        order.append(groups[going])
        prices.append(paid)
        groups = groups[staying]
    return Ladder(torch.cat(order).tolist(), torch.cat(prices).tolist()) if order else Ladder([], [])


def _cheapest_in_turn(problems: list[Problem], count: int) -> tuple[Tensor, Tensor]:
    spent = torch.zeros_like(_costs(problems))
    picked, paid = [], []
    for _ in range(count):
        price, best = (_costs(problems) + spent).min(0, keepdim=True)
        spent[best] = torch.inf
        picked.append(best)
        paid.append(price)
        for problem in problems:
            problem.eliminate(best)
    return torch.cat(picked), torch.cat(paid)


def _costs(problems: list[Problem]) -> Tensor:
    return torch.stack([problem.costs() for problem in problems]).sum(0)
