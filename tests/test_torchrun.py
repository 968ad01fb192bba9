"""Jobs under the real torchrun: two nodes, and ranks that die."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests import problem
from tests.engines import Job, one_process
from tests.launching import free_port

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def torchrun(folder, *agents):
    """Run one agent for each list of arguments, and return their exit codes and output."""
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(Path(__file__).parents[1])}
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
    return [*f"{endpoint} --nproc-per-node=2 --max-restarts={restarts} -m tests.torchrun_job".split(), *arguments]


def test_two_nodes_with_zero3_equal_one_process(tmp_path):
    shared = f"--nnodes=2 --nproc-per-node=1 --master-addr=127.0.0.1 --master-port={free_port()}"
    agents = [f"{shared} --node-rank={node} -m tests.torchrun_job zero3 adahspg".split() for node in (0, 1)]
    codes, output = torchrun(tmp_path, *agents)
    assert codes == [0, 0], output
    result = torch.load(tmp_path / "weights.pt")
    assert result["nodes"] == 2
    problem.assert_same_weights(result["weights"], one_process(Job("single", "adahspg")), 1e-5)


def test_a_job_outlives_a_rank_killed_in_mid_epoch_in_a_snapshot_and_in_a_save(tmp_path):
    faults = ["mid_epoch", "snapshot", "save"]
    codes, output = torchrun(tmp_path, one_node("zero2", "target_adahspg", *faults, restarts=3))
    assert codes == [0], output
    assert all((tmp_path / f"met-{fault}").exists() for fault in faults)
    result = torch.load(tmp_path / "weights.pt")
    assert result["resumed"]
    problem.assert_same_weights(result["weights"], one_process(Job("single", "target_adahspg")), 1e-5)


def test_an_error_on_one_rank_during_a_snapshot_ends_the_job(tmp_path):
    codes, _ = torchrun(tmp_path, one_node("ddp", "adahspg", "error"))
    assert codes == [1]
    assert "one rank fails" in (tmp_path / "output.log").read_text()
