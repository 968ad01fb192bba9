"""A refit on a second device gives what it gives on the CPU, alone and with collectives that refuse CPU tensors."""

import pytest

import lightning_sparse as ls
from tests.helpers import problem, twins
from tests.helpers.engines import AtEnd, share_of
from tests.helpers.second_device_runs import Results, assert_close, needs_the_device, trainer_on
from tests.refit.test_in_a_fit import OPTIONS, Sharded, data

pytestmark = [needs_the_device, pytest.mark.filterwarnings("ignore::lightning_sparse.SparsityWarning")]


def pruned(device):
    small = ls.prune(Sharded().to(device), twins.batches(2), 0.5, target_unit="parameters")
    assert {parameter.device.type for parameter in small.parameters()} == {device}
    return small.state_dict()


def fitted(device, engine=None):
    end, callback = AtEnd(), ls.SparsityCallback(**{**OPTIONS, "rounds": 1, "prune_for": 2})
    trainer = trainer_on(device, callback, end, engine=engine, max_epochs=1)
    trainer.fit(Sharded(), share_of(data(), trainer))
    return end.result


def test_one_process(tmp_path):
    results = Results([(pruned, "sim"), (fitted, "sim")], 1, tmp_path)
    for function in (pruned, fitted):
        assert_close(dict(results(function, "sim")), dict(function("cpu")), 1e-4)


def test_two_nodes(tmp_path):
    engines = ["zero3_offload", "fsdp2"]
    results, expected = Results([(fitted, "sim", engine) for engine in engines], 2, tmp_path), fitted("cpu")
    assert problem.zeros(expected) > 0
    for engine in engines:
        assert_close(results(fitted, "sim", engine), expected, 1e-4)
