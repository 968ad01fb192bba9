"""Runs a test module's cases in child processes that have the device, and compares what they bring back."""

import importlib
import traceback
from typing import NamedTuple

import pytest
import torch
from lightning_utilities.core.apply_func import apply_to_collection

from tests.helpers import problem, second_device, second_device_cluster
from tests.helpers.launching import launch

needs_the_device = pytest.mark.skipif(not second_device.IS_POSSIBLE, reason=second_device.WHY_NOT)


class Failure(NamedTuple):
    traceback: str


class Results:
    """``results(function, *args)`` is what the call returned. All the calls that a module lists share one launch."""

    def __init__(self, calls, ranks, directory):
        named = [(function.__module__, function.__name__, *args) for function, *args in calls]
        self._by_rank = launch(f"{__name__}:run_calls", ranks, directory, named, ranks > 1)

    def __call__(self, function, *args, rank=0):
        result = self._by_rank[rank][function.__name__, *args]
        if isinstance(result, Failure):
            pytest.fail(result.traceback, pytrace=False)
        return result


def run_calls(calls, is_distributed):
    second_device.install()
    if is_distributed:
        second_device_cluster.join()
    results = {}
    for module, name, *args in calls:
        print("running", name, args, flush=True)
        torch.manual_seed(0)
        try:
            result = getattr(importlib.import_module(module), name)(*args)
            results[name, *args] = apply_to_collection(result, torch.Tensor, lambda tensor: tensor.detach().cpu())
        except Exception:
            if is_distributed:  # The other rank may be waiting in a collective.
                raise
            results[name, *args] = Failure(traceback.format_exc())
    return results


def refusal(function):
    """The message of the error that the function raises, if any."""
    try:
        function()
    except (RuntimeError, TypeError) as error:
        return str(error)
    return None


class Watch(problem.pl.Callback):
    """Fails a fit that does not compute on the device that it was meant for."""

    def __init__(self, device):
        self.device = device

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        assert outputs["loss"].device.type == self.device


def trainer_on(device, *callbacks, engine=None, **options):
    return problem.trainer(*callbacks, Watch(device), **second_device_cluster.placed(device, engine), **options)


def assert_close(actual, expected, tolerance=1e-5):
    """Nested results are equal: tensors and floats within the tolerance, with the same zeros, and the rest exactly."""
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            try:
                assert_close(actual[key], expected[key], tolerance)
            except AssertionError as error:
                raise AssertionError(f"{key}: {error}") from None
    elif isinstance(expected, list | tuple):
        assert_close(dict(enumerate(actual)), dict(enumerate(expected)), tolerance)
    elif isinstance(expected, torch.Tensor):
        problem.assert_same_weights({"": actual}, {"": expected}, tolerance)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=tolerance, abs=tolerance), f"{actual} is not {expected}"
    else:
        assert actual == expected, f"{actual} is not {expected}"
