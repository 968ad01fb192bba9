"""Two nodes with a device each, whose collectives refuse CPU tensors, give what one process gives on the CPU."""

import contextlib
import functools
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from pytorch_lightning.callbacks import ModelCheckpoint

import lightning_sparse as ls
from tests.helpers import problem
from tests.helpers.engines import AtEnd, module_for, share_of
from tests.helpers.second_device_runs import Results, assert_close, needs_the_device, refusal, trainer_on
from tests.helpers.second_device_squad import assert_meets_the_target, squad

pytestmark = [needs_the_device, pytest.mark.filterwarnings("ignore::lightning_sparse.SparsityWarning")]

COLLECTIVES = {
    "all_reduce": dist.all_reduce,
    "broadcast": lambda x: dist.broadcast(x, 0),
    "all_gather": lambda x: dist.all_gather([x.clone(), x.clone()], x),
    "reduce_scatter": lambda x: dist.reduce_scatter_tensor(x[:1].clone(), x),
}
# Each engine finds groups by itself, and resumes a run that keeps state for every weight.
RESUMED = [
    ("ddp", "prox_svrg_l1"),
    ("zero2", "target_adahspg"),
    ("zero2_offload", "prox_svrg_l1"),
    ("zero3", "rda"),
    ("zero3_offload", "target_adahspg"),
    ("fsdp2", "prox_svrg_l1"),
    ("fsdp1", "target_l1"),
]
ENGINES = [engine for engine, _ in RESUMED]
RUNS = [*((engine, "target_auto") for engine in ENGINES), *RESUMED]
SQUAD_ENGINES = ["zero3", "fsdp1"]
EPOCHS = 2


def collectives():
    total, objects = torch.tensor([dist.get_rank() + 1.0], device="sim"), [None, None]
    dist.all_reduce(total)
    waits = torch.sim.waits
    dist.all_gather_object(objects, f"rank {dist.get_rank()}")
    refusals = {name: refusal(functools.partial(call, torch.ones(2))) for name, call in COLLECTIVES.items()}
    return float(total), objects, torch.sim.waits > waits, refusals


class SetUpWatch(problem.pl.Callback):
    def setup(self, trainer, module, stage):
        self.devices = module.device.type, next(module.parameters()).device.type


def _measure(module, structure):
    """A metric that was never moved to the device, through both of torchmetrics' ways to a value."""
    sparsity, density = ls.GroupSparsity(structure), ls.Density()
    density.update(module)
    return [float(sparsity(module)), float(density.compute())]


def fit(engine, case, resume=False):
    """In one process on the CPU if there is no engine."""
    folder = Path(f"{engine}-{case}").absolute()
    saves = (engine, case) in RESUMED and not resume
    savers = [ModelCheckpoint(folder, "{step}", every_n_train_steps=7, save_top_k=-1)] if saves else []
    callback, end, set_up = problem.callback(case), AtEnd(), SetUpWatch()
    module = module_for(engine, "adamw" if case in problem.TARGETS else "sgd")
    options = {"max_epochs": EPOCHS, "enable_checkpointing": saves, "use_distributed_sampler": False}
    trainer = trainer_on("sim" if engine else "cpu", callback, end, set_up, *savers, engine=engine, **options)
    trainer.fit(module, share_of(problem.loader(), trainer), ckpt_path=folder / "step=7.ckpt" if resume else None)
    keys = [f"sparsity/{name}" for name in ("group_sparsity", "density", "parameters_left")]
    run = {
        "weights": end.result,
        "logged": [float(trainer.callback_metrics[key]) for key in keys],
        "groups": [family.name for family in callback.structure],
        "measured": _measure(module, callback.structure),
    }
    return run, set_up.devices


def searched():
    """The ranks' metrics differ, and all follow the first."""
    metrics = {0.0: 1.0, 0.1: [0.5, 1.0][dist.get_rank()], 0.01: 1.0}
    return ls.search_lam(lambda lam: torch.tensor(metrics[lam], device="sim"), tolerance=0, candidates=[0.1, 0.01]).lam


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    calls = [(collectives,), (searched,), *((fit, *run) for run in RUNS), *((fit, *run, True) for run in RESUMED)]
    calls += [(squad, "sim", engine) for engine in SQUAD_ENGINES]
    return Results(calls, 2, tmp_path_factory.mktemp("ranks"))


@functools.cache
def on_the_cpu(case):
    return fit(None, case)[0]


def test_collectives_go_through_the_device_and_refuse_the_cpu(results):
    total, objects, objects_were_on_the_device, refusals = results(collectives)
    assert (total, objects, objects_were_on_the_device) == (3, ["rank 0", "rank 1"], True)
    assert refusals == dict.fromkeys(COLLECTIVES, "No backend type associated with device type cpu")


@pytest.mark.parametrize(("engine", "case"), RUNS)
def test_an_engine_on_the_device_equals_one_process_on_the_cpu(results, engine, case):
    for rank in range(2):
        assert_close(results(fit, engine, case, rank=rank)[0], on_the_cpu(case))
    assert problem.zeros(on_the_cpu(case)["weights"]) > 0


@pytest.mark.parametrize("engine", ENGINES[1:])
def test_groups_are_found_while_the_module_reports_a_device_that_its_weights_are_not_on(results, engine):
    run, (reported, actual) = results(fit, engine, "target_auto")
    assert (reported, actual) == ("sim", "cpu")
    assert run["groups"] == ["net.0", "net.2"]


@pytest.mark.parametrize(("engine", "case"), RESUMED)
def test_a_run_resumes(results, engine, case):
    assert_close(results(fit, engine, case, True)[0], results(fit, engine, case)[0], 1e-6)


@pytest.fixture(scope="module")
def squad_on_the_cpu(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("cpu")):
        return squad("cpu")


@pytest.mark.parametrize("engine", SQUAD_ENGINES)
def test_the_squad_recipe(results, squad_on_the_cpu, engine):
    run = results(squad, "sim", engine)
    assert_meets_the_target(run)
    assert_close(run, squad_on_the_cpu, 1e-4)


def test_the_ranks_find_one_lam(results):
    assert [results(searched, rank=rank) for rank in range(2)] == [0.01, 0.01]
