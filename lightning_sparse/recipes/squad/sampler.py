"""An order of windows in which each batch needs little padding."""

from collections.abc import Iterator

import torch
from torch.utils.data import DistributedSampler

from lightning_sparse.recipes.squad.windows import Windows

_BATCHES_PER_POOL = 50


class LengthGroupedSampler(DistributedSampler[int]):
    """Yields this rank's windows so that every ``batch_size`` in a row are about equally long.

    Batches are cut for all ranks together and then dealt out, so no rank waits for another's longer batch, and two
    ranks with batches of 4 see what one rank sees with batches of 8. As a ``DistributedSampler`` it repeats a few
    windows to give all ranks the same number, and Lightning calls ``set_epoch`` and leaves it in place.
    """

    def __init__(
        self, windows: Windows, batch_size: int, *, shuffle: bool, seed: int = 0, rank: int = 0, world_size: int = 1
    ) -> None:
        super().__init__(windows, world_size, rank, shuffle, seed)
        self._lengths = windows.lengths
        self._global_batch = batch_size * world_size

    def __iter__(self) -> Iterator[int]:
        order = self._shuffled() if self.shuffle else self._by_length(self._padded(torch.arange(len(self._lengths))))
        return iter(order[self.rank :: self.num_replicas].tolist())

    def _shuffled(self) -> torch.Tensor:
        generator = torch.Generator().manual_seed(self.seed + self.epoch)
        order = self._padded(torch.randperm(len(self._lengths), generator=generator))
        whole = len(order) - len(order) % self._global_batch
        pools = order[:whole].split(self._global_batch * _BATCHES_PER_POOL)
        batches = torch.cat([self._by_length(pool) for pool in pools]).view(-1, self._global_batch)
        return torch.cat([batches[torch.randperm(len(batches), generator=generator)].flatten(), order[whole:]])

    def _padded(self, order: torch.Tensor) -> torch.Tensor:
        return order[torch.arange(self.total_size) % len(order)]

    def _by_length(self, order: torch.Tensor) -> torch.Tensor:
        return order[self._lengths[order].argsort(descending=True, stable=True)]
