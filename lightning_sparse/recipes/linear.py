"""Logistic and linear regression, trained as in the papers' convex experiments."""

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import override

from lightning_sparse.errors import SparsityError
from lightning_sparse.recipes.batching import Batch
from lightning_sparse.recipes.tables import Table, TableData


class LinearModel(LightningModule, ABC):
    """One layer, ``linear``, that starts at zero and is trained by plain SGD.

    Args:
        lr: The step size. ``"1/L"`` is the inverse of the largest Lipschitz constant of one row's gradient.
        lr_decay: The factor on the step size after each epoch.
        bias: Whether to fit an intercept.
        features: The number of inputs. By default it is read from the data.
    """

    linear: nn.Linear

    def __init__(
        self, lr: float | Literal["1/L"] = "1/L", lr_decay: float = 1.0, bias: bool = True, features: int | None = None
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        if not (lr == "1/L" or lr > 0) or not 0 < lr_decay <= 1:
            raise SparsityError(f"Got lr={lr} and lr_decay={lr_decay}. Give lr > 0 or '1/L', and lr_decay in (0, 1].")
        self.lr = lr
        if features is not None:
            self._build(features)

    @property
    @abstractmethod
    def outputs(self) -> int: ...

    @property
    @abstractmethod
    def curvature(self) -> float:
        """A bound on the loss's second derivative in the layer's outputs."""

    @abstractmethod
    def loss(self, scores: Tensor, targets: Tensor) -> Tensor: ...

    def metrics(self, scores: Tensor, targets: Tensor) -> dict[str, Tensor]:
        return {"loss": self.loss(scores, targets)}

    def adapt(self, tables: list[Table]) -> None:
        """Take the layer's size and the step size from the data. ``setup`` calls this under a Trainer."""
        features = tables[0].rows.shape[1]
        if self.hparams["features"] is None:
            self.hparams["features"] = features
            self._build(features)
        if self.linear.in_features != features:
            raise SparsityError(
                f"The model has {self.linear.in_features} features and the training data has {features}. "
                "Give the file that it was trained on, and the other one as test_path."
            )
        if self.lr == "1/L":
            self.lr = 1 / (self.curvature * tables[0].largest_square_norm())

    def _build(self, features: int) -> None:
        self.linear = nn.Linear(features, self.outputs, bias=self.hparams["bias"])
        for parameter in self.linear.parameters():
            nn.init.zeros_(parameter)

    @override
    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TableData):
            raise SparsityError(f"{type(self).__name__} needs a LibsvmData or a PlantedData as its datamodule.")
        self.adapt(data.tables)

    @override
    def forward(self, rows: Tensor) -> Tensor:
        return self.linear(rows)

    @override
    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        rows, targets = batch
        return self.loss(self(rows), targets)

    @override
    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("val" if dataloader_idx else "train", batch)

    @override
    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._score("test", batch)

    def _score(self, split: str, batch: Batch) -> None:
        rows, targets = batch
        metrics = {f"{split}/{name}": value for name, value in self.metrics(self(rows), targets).items()}
        self.log_dict(metrics, batch_size=len(targets), sync_dist=True, add_dataloader_idx=False)

    @override
    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.SGD(self.parameters(), lr=float(self.lr))
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.hparams["lr_decay"])]


class LinearRegression(LinearModel):
    """Least squares: half the mean squared error."""

    outputs = 1
    curvature = 1.0

    @override
    def loss(self, scores: Tensor, targets: Tensor) -> Tensor:
        return functional.mse_loss(scores.squeeze(1), targets) / 2


class LogisticRegression(LinearModel):
    """Logistic regression. Of two labels the larger is the positive class; more than two use a softmax.

    Args:
        labels: The classes' labels as the data writes them. By default they are read from the data.
    """

    def __init__(self, labels: list[int] | None = None, **kwargs: Any) -> None:
        if labels is None and kwargs.get("features") is not None:
            raise SparsityError("Give labels along with features, as in labels=[-1, 1], or leave both out.")
        self.labels = sorted(labels or [])
        super().__init__(**kwargs)

    @property
    @override
    def outputs(self) -> int:
        return 1 if len(self.labels) == 2 else len(self.labels)

    @property
    @override
    def curvature(self) -> float:
        return 0.25 if self.outputs == 1 else 0.5

    @override
    def adapt(self, tables: list[Table]) -> None:
        if not self.labels:
            found = np.unique(tables[0].targets)
            if len(found) < 2 or (found != found.round()).any():
                raise SparsityError(
                    f"Logistic regression needs two or more whole-number labels, and the data has {_few(found)}. "
                    "For real-valued targets use LinearRegression."
                )
            self.labels = self.hparams["labels"] = [int(label) for label in found]
        for table in tables:
            if len(unknown := np.setdiff1d(table.targets, self.labels)):
                raise SparsityError(
                    f"The data has the labels {_few(unknown)}, but the model's classes are {_few(self.labels)}. "
                    "Write the labels the same way in the training file and the test file."
                )
        super().adapt(tables)

    def _classes(self, targets: Tensor) -> Tensor:
        return torch.searchsorted(targets.new_tensor(self.labels), targets)

    @override
    def loss(self, scores: Tensor, targets: Tensor) -> Tensor:
        if self.outputs > 1:
            return functional.cross_entropy(scores, self._classes(targets))
        positive = (targets == self.labels[1]).to(scores.dtype)
        return functional.binary_cross_entropy_with_logits(scores.squeeze(1), positive)

    @override
    def metrics(self, scores: Tensor, targets: Tensor) -> dict[str, Tensor]:
        predicted = scores.argmax(1) if self.outputs > 1 else scores.squeeze(1) > 0
        return super().metrics(scores, targets) | {"accuracy": (predicted == self._classes(targets)).float().mean()}


def _few(labels: np.ndarray | list[int]) -> str:
    return ", ".join(f"{label:g}" for label in labels[:5]) + (", ..." if len(labels) > 5 else "")
