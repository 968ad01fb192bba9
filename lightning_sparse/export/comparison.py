"""Measures what compaction saved."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from lightning_sparse.export.examples import made_up_example, own_example
from lightning_sparse.groups.discovery.flops import FlopCounter
from lightning_sparse.groups.discovery.observer import observing
from lightning_sparse.groups.discovery.running import bind_example, device_of, run_example, trial_run

_MIN_TURNS = 5


@dataclass(frozen=True)
class Cost:
    """A model's size, and the FLOPs and median wall time of one forward pass."""

    parameters: int
    flops: float
    seconds: float


@dataclass(frozen=True)
class Comparison:
    """The costs before and after compaction. It prints as a table."""

    dense: Cost
    small: Cost

    def __str__(self) -> str:
        rows = [
            ("Parameters", self.dense.parameters, self.small.parameters, ",.0f"),
            ("FLOPs", self.dense.flops, self.small.flops, ",.0f"),
            ("Latency (ms)", self.dense.seconds * 1e3, self.small.seconds * 1e3, ",.3f"),
        ]
        lines = [f"{'':<14}{'Before':>18}{'After':>18}{'Left':>8}"]
        for label, before, after, style in rows:
            lines.append(f"{label:<14}{before:>18{style}}{after:>18{style}}{after / before if before else 1:>8.1%}")
        return "\n".join(lines)


def compare(dense: nn.Module, small: nn.Module, example_input: Any = None, *, seconds: float = 1.0) -> Comparison:
    """Count both models' parameters and FLOPs, and time them in turns, in evaluation mode, on their own device.

    Args:
        dense: The model before ``compact``.
        small: The model after it.
        example_input: As for ``compact``. Use the batch size that you will serve.
        seconds: About how long to spend on timing. Each model runs at least five times.
    """
    example = own_example(dense, example_input)
    example = made_up_example(dense) if example is None else example
    models = [dense, small]
    with trial_run(dense), trial_run(small), torch.no_grad():
        calls = [bind_example(model.eval(), example) for model in models]
        flops = [_count_flops(model, call) for model, call in zip(models, calls, strict=True)]  # A warm-up, too.
        turns: list[list[float]] = []
        deadline = time.perf_counter() + seconds
        while len(turns) < _MIN_TURNS or time.perf_counter() < deadline:
            turns.append([_time(model, call) for model, call in zip(models, calls, strict=True)])
    parameters = [sum(parameter.numel() for parameter in model.parameters()) for model in models]
    return Comparison(*map(Cost, parameters, flops, map(statistics.median, zip(*turns, strict=True))))


def _count_flops(model: nn.Module, call: Callable[[], Any]) -> float:
    counter = FlopCounter(model)
    with observing(model, counter):
        run_example(model, call)
    return counter.result().total


def _time(model: nn.Module, call: Callable[[], Any]) -> float:
    device = device_of(model)
    synchronize = torch.cpu.synchronize if device.type == "cpu" else torch.accelerator.synchronize
    synchronize(device)
    start = time.perf_counter()
    call()
    synchronize(device)
    return time.perf_counter() - start
