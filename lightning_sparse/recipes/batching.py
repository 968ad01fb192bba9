"""Datasets that sit in memory and build a whole batch at once, which is far cheaper than sample by sample."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Dataset

Batch = tuple[Tensor, Tensor]


class BatchedDataset(Dataset[Batch], ABC):
    """Inputs and targets. Its loader is an ordinary ``DataLoader``, so Lightning can split it across ranks."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitems__(self, indices: list[int]) -> Batch: ...

    def __getitem__(self, index: int) -> Batch:
        inputs, targets = self.__getitems__([index])
        return inputs[0], targets[0]

    def loader(self, batch_size: int, *, shuffle: bool = False, workers: int = 0) -> DataLoader[Batch]:
        return DataLoader(self, batch_size, shuffle, num_workers=workers, collate_fn=_already_collated)


def _already_collated(batch: Any) -> Any:
    return batch
