"""Jobs on two nodes, and jobs whose ranks die: under the real torchrun, and forked where that shows the same."""

import os
import subprocess
import sys

import pytest
import torch

from tests.helpers import ROOT, problem
from tests.helpers.engines import Job, one_process
from tests.helpers.launching import free_port, launch

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def torchrun(folder, *agents):
    """Run one agent for each list of arguments, and return their exit codes and output."""
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
    # Without this, ranks that restart find the addresses of the dead ones in the agent's store.
    environment["TORCH_DISABLE_SHARE_RDZV_TCP_STORE"] = "1"
    with (folder / "output.log").open("w") as log:
        command = [sys.executable, "-m", "torch.distributed.run"]
        running = [
            subprocess.Popen([*command, *a], cwd=folder, env=environment, stdout=log, stderr=log) for a in agents
        ]
        try:
            codes = [agent.wait(timeout=500) for agent in running]
        finally:
            for agent in running:
                agent.terminate()  # The agent ends its ranks.
                agent.wait()
    return codes, (folder / "output.log").read_text()[-8000:]


def one_node(*arguments, restarts=0):
    endpoint = f"--rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:{free_port()} --local-addr=127.0.0.1"
    return [
        *f"{endpoint} --nproc-per-node=2 --max-restarts={restarts} -m tests.helpers.torchrun_job".split(),
        *arguments,
    ]


def test_two_nodes_with_zero3_equal_one_process(tmp_path):
    shared = f"--nnodes=2 --nproc-per-node=1 --master-addr=127.0.0.1 --master-port={free_port()}"
    agents = [f"{shared} --node-rank={node} -m tests.helpers.torchrun_job zero3 adahspg".split() for node in (0, 1)]
    codes, output = torchrun(tmp_path, *agents)
    assert codes == [0, 0], output
    result = torch.load(tmp_path / "weights.pt")
    assert result["nodes"] == 2
    problem.assert_same_weights(result["weights"], one_process(Job("single", "adahspg", "adamw")), 1e-5)


def assert_went_on_unharmed(folder, starts):
    """An epoch has five steps, and each one ends with a save."""
    assert (folder / "starts").read_text().split() == [str(step) for step in starts]
    expected = one_process(Job("single", "target_adahspg", "adamw"))
    problem.assert_same_weights(torch.load(folder / "weights.pt")["weights"], expected, 1e-5)
    assert [path.name for path in (folder / "checkpoints").iterdir() if "epoch=" not in path.name] == ["last.ckpt"]


def test_torchrun_restarts_a_job_whose_rank_was_killed_in_a_save(tmp_path):
    codes, output = torchrun(tmp_path, one_node("zero2", "target_adahspg", "save", restarts=1))
    assert codes == [0], output
    assert_went_on_unharmed(tmp_path, [0, 10])


# The faults, and the step of each start. A folder that was about to get its name is whole, and is found.
KILLS = {
    "ddp": (["save", "swap"], [0, 10, 10]),
    "zero2": (["mid_epoch", "snapshot"], [0, 5, 10]),
    **dict.fromkeys(["zero3", "fsdp1", "fsdp2"], (["save", "swap"], [0, 10, 15])),
}


@pytest.mark.parametrize("engine", KILLS)
def test_a_killed_rank_loses_no_checkpoint(tmp_path, engine):
    faults, starts = KILLS[engine]
    for fault in faults:
        with pytest.raises(AssertionError, match="exit codes") as ending:
            launch("tests.helpers.torchrun_job:run", 2, tmp_path, engine, "target_adahspg", fault)
        assert (tmp_path / f"met-{fault}").exists(), ending.value
    launch("tests.helpers.torchrun_job:run", 2, tmp_path, engine, "target_adahspg")
    assert_went_on_unharmed(tmp_path, starts)


def test_an_error_on_one_rank_during_a_snapshot_ends_the_job(tmp_path):
    codes, _ = torchrun(tmp_path, one_node("ddp", "adahspg", "error"))
    assert codes == [1]
    assert "one rank fails" in (tmp_path / "output.log").read_text()
