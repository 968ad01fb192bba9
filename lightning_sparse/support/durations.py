"""Lengths of time in a run: optimizer steps, epochs, or a share of the whole."""

import math
import re
from dataclasses import dataclass

from lightning_sparse.errors import SparsityError

Duration = int | float | str

_WITH_UNIT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(epoch|step)s?\s*")


def check_duration(name: str, duration: Duration) -> None:
    if isinstance(duration, str):
        valid = _WITH_UNIT.fullmatch(duration) is not None
    elif isinstance(duration, float):
        valid = 0 <= duration <= 1
    else:
        valid = type(duration) is int and duration >= 0
    if not valid:
        raise SparsityError(
            f"{name}={duration!r} is not a duration. Give optimizer steps as an int (1000), a share of the run as a "
            "float from 0 to 1 (0.5), or a string such as '30 epochs'."
        )


@dataclass(frozen=True)
class RunLength:
    """The optimizer steps in the run and in one epoch. ``None`` stands for unknown.

    A run that resumed with epochs of another length notes the steps and epochs that it had done by then.
    """

    total: int | None = None
    per_epoch: float | None = None
    steps_before: int = 0
    epochs_before: float = 0

    def step_at(self, name: str, duration: Duration) -> int:
        """The step that comes this long after the start."""
        steps = self.steps(name, duration)
        if not (isinstance(duration, str) and "epoch" in duration and self.per_epoch and self.epochs_before):
            return steps
        epochs = steps / self.per_epoch
        earlier = min(epochs / self.epochs_before, 1) * self.steps_before
        return round(earlier + max(epochs - self.epochs_before, 0) * self.per_epoch)

    def steps(self, name: str, duration: Duration) -> int:
        if isinstance(duration, int):
            return duration
        if isinstance(duration, float):
            amount, scale, unknown = duration, self.total, "the run"
            fix = "set max_steps on the Trainer. A SparseOptimizer needs total_steps, or the LightningModule as model"
        else:
            match = _WITH_UNIT.fullmatch(duration)
            assert match is not None
            amount, unknown = float(match[1]), "an epoch"
            if match[2] == "step":
                return round(amount)
            scale = self.per_epoch  # type: ignore[assignment]
            fix = "use a loader with a length. A SparseOptimizer needs steps_per_epoch, or the LightningModule as model"
        if scale is None:
            raise SparsityError(
                f"{name}={duration!r} cannot be placed, because the length of {unknown} is unknown. "
                f"Give {name} in optimizer steps, as an int, or {fix}."
            )
        return math.floor(amount * scale + 0.5)
