"""The compiled kernels equal the plain ones, and the plain ones assume nothing about the device."""

import shutil

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import lightning_sparse as ls
from lightning_sparse.projection import compiling, group_projector, members, native
from lightning_sparse.projection.strided_blocks import Block
from tests.helpers import engines, problem
from tests.helpers.launching import launch
from tests.helpers.problem import OPTIONS, assert_same_weights, weights

needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
pytestmark = pytest.mark.filterwarnings("ignore::lightning_sparse.SparsityWarning")


class Broad(problem.Regression):
    """Rows longer than a vector register, with a remainder."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(4)
            self.net = nn.Sequential(nn.Linear(11, 37), nn.Tanh(), nn.Linear(37, 21), nn.Tanh(), nn.Linear(21, 1))


def train(module, options, epochs=3):
    module.example_input_array = torch.zeros(1, problem.FEATURES)
    base = problem.base_optimizer(problem.optimizer_for(options), module.named_parameters())
    optimizer = ls.SparseOptimizer(base, module, **options, total_steps=5 * epochs)
    for _ in range(epochs):
        optimizer.begin_epoch(problem.loader(), module.loss)
        for batch in problem.loader():
            optimizer.step(problem.closure(optimizer, module, batch))
    return weights(module)


@pytest.fixture
def libraries(monkeypatch):
    """Makes even a tiny model ask for the compiled kernels, and lists what it got."""
    got = []
    monkeypatch.setattr(native, "FEWEST_ENTRIES", 0)
    monkeypatch.setattr(native, "native_library", lambda: got.append(compiling.native_library()) or got[-1])
    threads = torch.get_num_threads()
    yield got
    torch.set_num_threads(threads)


@needs_compiler
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("case", OPTIONS)
def test_compiled_and_plain_kernels_give_the_same_run(case, threads, libraries, monkeypatch):
    monkeypatch.setenv("LIGHTNING_SPARSE_NATIVE", "0")
    plain = train(Broad(), OPTIONS[case])
    monkeypatch.delenv("LIGHTNING_SPARSE_NATIVE")
    torch.set_num_threads(threads)
    assert_same_weights(train(Broad(), OPTIONS[case]), plain, 1e-5)
    assert [library is None for library in libraries] == [True, False]


@needs_compiler
def test_one_pass_caps_groups_that_tensors_split_in_different_places():
    rows, columns = torch.randn(7, 37), torch.randn(3, 14)
    before = torch.cat([rows, columns.view(3, 7, 2).transpose(0, 1).flatten(1)], 1)
    blocks = [
        Block(0, 0, 1, 3, 37, 259, 0, True),
        Block(0, 111, 1, 4, 37, 259, 3, True),
        Block(1, 0, 3, 7, 2, 14, 0, True),
    ]
    flats, ceilings = [rows.view(-1), columns.view(-1)], torch.tensor([-1, 0, 2, 1, -1, 100, 0.5])
    native.NativeBlockKernels(blocks, flats, compiling.native_library()).cap_norms(flats, ceilings)
    after = torch.cat([rows, columns.view(3, 7, 2).transpose(0, 1).flatten(1)], 1)
    factors = torch.where(ceilings < 0, 1, (ceilings / before.norm(dim=1)).clamp(max=1))
    torch.testing.assert_close(after, before * factors[:, None])


def run_jobs_compiled(jobs):
    native.FEWEST_ENTRIES = 0
    assert compiling.native_library() is not None
    return engines.run_jobs(jobs)


@needs_compiler
def test_compiled_kernels_work_on_shards(tmp_path):
    jobs = [
        engines.Job(e, case) for e in ("zero2_offload", "fsdp2") for case in ("hspg", "obprox_sg", "target_adahspg")
    ]
    for job, result in launch(f"{__name__}:run_jobs_compiled", 3, tmp_path, jobs)[0].items():
        assert_same_weights(result, engines.one_process(job), 1e-5)


@needs_compiler
@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
@pytest.mark.parametrize("case", ["prox_sg", "prox_sg_l1", "hspg", "obprox_sg_plus"])
def test_compiled_kernels_never_turn_a_bad_gradient_into_zeros(case, bad, libraries):
    module = Broad()
    optimizer = ls.SparseOptimizer(torch.optim.SGD(module.parameters(), 1e-3), module, **OPTIONS[case])
    for step in range(7):
        for parameter in module.parameters():
            parameter.grad = parameter.detach() * (bad if step == 6 else 0)
        optimizer.step()
    assert optimizer.metrics()["sparsity/density"] == 1
    assert libraries[0] is not None


def test_without_a_compiler_the_plain_kernels_take_over(libraries, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", str(tmp_path / "missing"))
    assert problem.zeros(train(Broad(), OPTIONS["hspg"])) > 0
    assert libraries == [None]


@needs_compiler
def test_one_build_serves_every_shape_and_method(libraries, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for module, case in [(Broad(), "hspg"), (problem.Regression(), "obprox_sg"), (Broad(), "target")]:
        train(module, OPTIONS[case], epochs=2)
    assert len({id(library) for library in libraries}) == len(list(tmp_path.rglob("*.so"))) == 1


@pytest.mark.parametrize("case", ["hspg", "prox_sg", "target_adahspg"])
def test_the_sum_that_accelerators_use_gives_the_same_run(case, monkeypatch):
    expected, build = train(Broad(), OPTIONS[case]), group_projector.GroupProjector.__init__

    def build_with_table(projector, *arguments):
        build(projector, *arguments)
        projector._slots_of_group = members.slots_of_each_group(projector._group_of_slot, sum(projector.sizes))

    monkeypatch.setattr(group_projector.GroupProjector, "__init__", build_with_table)
    assert_same_weights(train(Broad(), OPTIONS[case]), expected, 1e-6)


class Devices(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.seen |= {leaf.device.type for leaf in tree_leaves([args, result]) if isinstance(leaf, torch.Tensor)}
        return result


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("case", [case for case in OPTIONS if "target" not in case and "ssi" not in case])
def test_a_step_reads_no_value_and_stays_on_its_device(case, dtype):
    """A meta tensor has no values, so reading one raises. An epoch is begun on the CPU beforehand.

    Adam counts its steps on the CPU, and a target begins by looking for zeros. The second device's tests cover those.
    """

    def build(module, **length):
        return ls.SparseOptimizer(torch.optim.SGD(module.parameters(), 0.1), module, **OPTIONS[case], **length)

    module, batch = problem.Regression(), problem.dataset()[:]
    on_cpu = build(module)
    on_cpu.begin_epoch(problem.loader(), module.loss)
    on_cpu.step(problem.closure(on_cpu, module, batch))

    module, batch = problem.Regression().to("meta", dtype), [rows.to("meta", dtype) for rows in batch]
    # These steps lie within one epoch. At its end, HSPG's one search for epsilon reads the data and its results.
    optimizer = build(module, steps_per_epoch=100)
    optimizer.load_state_dict(on_cpu.state_dict())
    optimizer.step(problem.closure(optimizer, module, batch))
    with Devices() as devices:
        for _ in range(10):
            optimizer.step(problem.closure(optimizer, module, batch))
    assert devices.seen == {"meta"}
