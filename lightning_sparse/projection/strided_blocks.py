"""Where each group's entries lie in a flat shard."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from lightning_sparse.groups.family import Span
from lightning_sparse.sharding.placement import Shard


class Block(NamedTuple):
    """Consecutive groups of one shard: ``rows`` times, ``stride`` apart, ``groups`` runs of ``width`` entries.

    A shard is a few such blocks however it cuts its parameter, so no entry ever needs a group index of its own.
    """

    shard: int
    start: int
    rows: int
    groups: int
    width: int
    stride: int
    first_group: int
    silences: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows, self.groups, self.width

    def view(self, flat: Tensor) -> Tensor:
        return flat.as_strided(self.shape, (self.stride, self.width, 1), flat.storage_offset() + self.start)


def blocks_of(shard: Shard, index: int, span: Span, count: int, first_group: int) -> Iterator[Block]:
    """The blocks of ``count`` groups cut from ``span``, as far as they lie in the shard."""
    position = shard.order.index(span.dim % len(shard.shape))
    inner = math.prod(shard.shape[dim] for dim in shard.order[position + 1 :])
    stride = shard.shape[span.dim] * inner
    width, wider = divmod(span.length(shard.shape), count)
    runs = [(0, wider, width + 1), (wider, count - wider, width)]
    for row, rows, low, high in _tiles(shard.offset, shard.offset + shard.numel, stride):
        for skipped, groups, run_width in runs:
            begin, size = (span.start + skipped * (width + 1)) * inner, run_width * inner
            for group, whole, left, right in _tiles(max(low - begin, 0), min(high - begin, groups * size), size):
                start = row * stride + begin + group * size + left - shard.offset
                yield Block(
                    index, start, rows, whole, right - left, stride, first_group + skipped + group, span.silences
                )


def _tiles(start: int, stop: int, period: int) -> Iterator[tuple[int, int, int, int]]:
    """Cut a range into a partial first period, whole periods and a partial last one: (first, how many, from, to)."""
    while start < stop:
        first, low = divmod(start, period)
        many = max((stop - start) // period, 1) if low == 0 else 1
        high = min(period, stop - first * period)
        yield first, many, low, high
        start += many * (high - low)
