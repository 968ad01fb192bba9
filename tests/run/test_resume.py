"""A run that stops and resumes is the run that did not stop."""

import shutil

import pytest
import pytorch_lightning as pl
import torch
from packaging.version import Version
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict
from torch.utils.data import DataLoader

import lightning_sparse as ls
from lightning_sparse.methods.phase import Phase
from tests.helpers import FIXTURES, FULL_MATRIX, problem
from tests.helpers.engines import AtEnd, distributed_trainer, module_for, share_of
from tests.helpers.launching import launch
from tests.helpers.problem import OPTIONS, Regression, assert_same_weights, weights

STORED = FIXTURES / "checkpoints"
# With or without us, Lightning 2.4 forgets the batch at whose end it saved. It then misses that epoch's step of the
# scheduler or, if the batch was the epoch's last, takes one step too many.
FORGETS_A_BATCH = Version(pl.__version__) < Version("2.5")
DECAY = 1.0 if FORGETS_A_BATCH else 0.9

pytestmark = pytest.mark.filterwarnings("ignore::lightning_sparse.SparsityWarning", "ignore:.*[Cc]heckpoint")


def savers(folder, every=1):
    return [
        ModelCheckpoint(folder, "step{step}", every_n_train_steps=every, save_top_k=-1, auto_insert_metric_name=False),
        ModelCheckpoint(folder, "epoch{epoch}", save_top_k=-1, auto_insert_metric_name=False),
    ]


def fit(case, *callbacks, resume=None, optimizer="adamw", decay=DECAY, **options):
    module = Regression(optimizer, decay)
    sparsity = [problem.callback(case)] if isinstance(case, str) else [case] if case else []
    trainer = problem.trainer(*sparsity, *callbacks, enable_checkpointing=bool(callbacks), **options)
    trainer.fit(module, problem.Batches(problem.loader()), ckpt_path=resume, **problem.WEIGHTS_ONLY)
    return weights(module)


@pytest.mark.parametrize("case", OPTIONS)
def test_resuming_is_bit_exact_and_saving_changes_nothing(case, tmp_path):
    unbroken = fit(case)
    assert_same_weights(fit(case, *savers(tmp_path)), unbroken)
    for checkpoint in ("epoch0", "epoch2", "step3", "step7", "step18", *([] if FORGETS_A_BATCH else ["step10"])):
        assert_same_weights(fit(case, resume=tmp_path / f"{checkpoint}.ckpt"), unbroken)


def test_a_snapshot_is_stored_only_in_mid_epoch(tmp_path):
    fit("prox_svrg", *savers(tmp_path), max_epochs=1)
    stored = {name: torch.load(tmp_path / f"{name}.ckpt")["lightning_sparse"]["policy"] for name in ("step2", "epoch0")}
    assert stored["step2"]["point"] is not None
    assert stored["epoch0"]["point"] is None


def test_a_dense_checkpoint_is_pruned_in_the_rest_of_its_run(tmp_path):
    fit(None, *savers(tmp_path), max_epochs=3)
    pruned = fit(ls.SparsityCallback(target_sparsity=0.5), resume=tmp_path / "epoch2.ckpt", max_epochs=5)
    assert sum(int((pruned[f"net.{i}.weight"] == 0).all(1).sum()) for i in (0, 2)) == 7


def test_a_longer_run_keeps_the_timetable_that_it_began(tmp_path):
    shorter = fit("target", *savers(tmp_path))
    longer = fit("target", resume=tmp_path / "step7.ckpt", max_epochs=40, max_steps=100, limit_train_batches=5)
    assert all(torch.equal(longer[name] == 0, shorter[name] == 0) for name in shorter)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": ls.ProxSG(0.1)}, "written with HSPG, and this run uses ProxSG"),
        ({"groups": "rows"}, "other groups: see .*'inputs'"),
        ({"groups": [ls.GroupFamily("inputs", {"net.0.weight": 1}, 3), problem.FAMILIES[1]]}, r"see \['inputs'\]"),
        ({"target_sparsity": 0.5}, "has the target None"),
    ],
)
def test_a_checkpoint_of_another_kind_of_run_is_refused(options, message, tmp_path):
    fit("hspg", *savers(tmp_path), max_epochs=1)
    with pytest.raises(ls.SparsityError, match=f"{message}.*load only its weights"):
        fit(problem.callback("hspg", **options), resume=tmp_path / "epoch0.ckpt")


def test_a_later_format_is_refused(tmp_path):
    fit("hspg", *savers(tmp_path), max_epochs=1)
    checkpoint = torch.load(tmp_path / "epoch0.ckpt")
    checkpoint["lightning_sparse"] = {"version": 99}
    torch.save(checkpoint, tmp_path / "later.ckpt")
    with pytest.raises(ls.SparsityError, match=r"version 99.*Upgrade"):
        fit("hspg", resume=tmp_path / "later.ckpt")


STORED_CASES = ["prox_svrg", "rda", "obprox_sg", "hspg_auto", "target_adahspg", "target_l1"]


@pytest.mark.parametrize("case", STORED_CASES)
def test_checkpoints_of_format_1_still_resume(case):
    """Each fixture is step 7 of its case under SGD. Never write them again: add files for a new format."""
    resumed = fit(case, resume=STORED / "v1" / f"{case}.ckpt", optimizer="sgd", decay=0.9)
    assert problem.zeros(resumed) > 0
    if FORGETS_A_BATCH:
        pytest.skip("it resumed, but this Lightning does not keep to the schedule of rates")
    assert_same_weights(resumed, fit(case, optimizer="sgd"), 1e-5)


@pytest.mark.parametrize("case", ["prox_svrg", "prox_spider", "saga", "prox_ssi", "rda", "target_adahspg"])
def test_a_plain_loop_resumes_in_mid_epoch(case, tmp_path):
    def build():
        module = Regression()
        base = problem.base_optimizer("adamw", module.named_parameters())
        return module, ls.SparseOptimizer(base, module, **OPTIONS[case], total_steps=15)

    def train(module, optimizer, steps):
        for step in steps:
            if step % 5 == 0:
                optimizer.begin_epoch(problem.loader(), module.loss)
            optimizer.step(problem.closure(optimizer, module, list(problem.loader())[step % 5]))

    module, optimizer = build()
    train(module, optimizer, range(7))
    torch.save([module.state_dict(), optimizer.state_dict()], tmp_path / "state.pt")
    train(module, optimizer, range(7, 15))
    resumed = build()
    for part, state in zip(resumed, torch.load(tmp_path / "state.pt", weights_only=True), strict=True):
        part.load_state_dict(state)
    train(*resumed, range(7, 15))
    assert_same_weights(weights(resumed[0]), weights(module))


def test_a_plain_loop_knows_its_epochs_length_after_an_early_reading_and_in_a_resumed_epoch():
    def build(method):
        module = Regression()
        base = problem.base_optimizer("sgd", module.named_parameters())
        return module, ls.SparseOptimizer(base, module, method, groups=problem.FAMILIES)

    module, optimizer = build(ls.SAGA(0.2))
    optimizer.metrics()
    optimizer.begin_epoch(problem.loader(), module.loss)
    assert optimizer.state_dict()["lightning_sparse"]["steps_per_epoch"] == 5

    module, optimizer = build(method := ls.HSPG(0.2, prox_for="1 epoch"))
    optimizer.begin_epoch(problem.loader(), module.loss)
    module, resumed = build(method)
    resumed.load_state_dict(optimizer.state_dict())
    phases = []
    for batch in [*problem.loader()] * 2:
        resumed.step(problem.closure(resumed, module, batch))
        phases.append(resumed.metrics()["sparsity/phase"])
    assert phases.index(Phase.HALF_SPACE) == 5


@pytest.mark.parametrize("case", ["prox_svrg", "target"])
def test_a_distributed_save_of_an_optimizer_with_no_state_is_not_an_update(case):
    def train(between_steps):
        module = Regression()
        optimizer = ls.SparseOptimizer(
            torch.optim.SGD(module.parameters(), 0.1), module, **OPTIONS[case], total_steps=15
        )
        optimizer.begin_epoch(problem.loader(), module.loss)
        for batch in [*problem.loader()] * 3:
            optimizer.step(problem.closure(optimizer, module, batch))
            optimizer.zero_grad()
            between_steps(module, optimizer)
        return weights(module)

    assert_same_weights(train(get_optimizer_state_dict), train(lambda *_: None))


def test_the_wrapper_resumes_from_configure_optimizers(tmp_path):
    class Wrapping(Regression):
        def configure_optimizers(self):
            return ls.SparseOptimizer(torch.optim.AdamW(self.parameters(), 0.05), self, **OPTIONS["target_adahspg"])

    unbroken, resumed = Wrapping(), Wrapping()
    problem.trainer(*savers(tmp_path), enable_checkpointing=True).fit(unbroken, problem.Batches(problem.loader()))
    problem.trainer().fit(resumed, problem.Batches(problem.loader()), ckpt_path=tmp_path / "step7.ckpt")
    assert_same_weights(weights(resumed), weights(unbroken))


ENGINES = ["ddp", "zero2", "zero3", "fsdp2"]
STOPS = [
    ("hspg", "step3", Phase.PROXIMAL),
    ("hspg", "epoch1", Phase.HALF_SPACE),
    ("obprox_sg", "step9", Phase.ORTHANT),
    ("adahspg", "step3", Phase.HALF_SPACE),
    ("adahspg", "step12", Phase.SVRG),
    ("rda", "epoch1", Phase.DUAL_AVERAGING),
    ("saga", "step9", Phase.SAGA),
    ("prox_spider", "step9", Phase.SPIDER),
    ("prox_ssi", "step9", Phase.PROXIMAL),
    ("target", "step6", Phase.BASE),
    ("target_l1", "step6", Phase.BASE),
]
# Each stop is met with and without DeepSpeed. AdaHSPG, which keeps the most state, meets every engine.
RESUMES = [
    (engine, *stop)
    for engine in ENGINES
    for stop in STOPS
    if FULL_MATRIX or stop[0] == "adahspg" or (stop[0] in ("hspg", "rda", "target")) == (engine in ("ddp", "zero3"))
]


def on_ranks(engine, case, resume=None):
    end, phases = AtEnd(), []
    first = pl.callbacks.LambdaCallback(on_train_start=lambda t, _: phases.append(t.callback_metrics["sparsity/phase"]))
    saving = savers(f"{engine}-{case}", every=3) if resume is None else []
    options = {"enable_checkpointing": bool(saving), "max_epochs": 3}
    trainer = distributed_trainer(engine, problem.callback(case), first, end, *saving, **options)
    path = resume and f"{engine}-{case}/{resume}.ckpt"
    module = module_for(engine, problem.optimizer_for(OPTIONS[case]))
    module.decay = DECAY
    trainer.fit(module, share_of(problem.loader(), trainer), ckpt_path=path)
    return end.result, int(phases[0])


@pytest.fixture(scope="module")
def distributed_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("resume")
    unbroken = list(dict.fromkeys(("on_ranks", engine, case) for engine, case, _, _ in RESUMES))
    resumed = [("on_ranks", engine, case, stop) for engine, case, stop, _ in RESUMES]
    results = {}
    for checks in (unbroken, resumed):
        results |= launch("tests.helpers.engines:run_checks", 2, folder, __name__, checks)[1]
    yield results, folder
    shutil.rmtree(folder)


@pytest.mark.parametrize(("engine", "case", "stop", "phase"), RESUMES)
def test_new_processes_resume_in_each_phase(distributed_runs, engine, case, stop, phase):
    results, _ = distributed_runs
    resumed, resumed_phase = results["on_ranks", engine, case, stop]
    assert resumed_phase == phase
    assert_same_weights(resumed, results["on_ranks", engine, case][0])


def test_a_checkpoint_resumes_on_another_number_of_ranks(distributed_runs):
    results, folder = distributed_runs
    checks = [("on_ranks", engine, "adahspg", "step12") for engine in ("ddp", "fsdp2")]
    for (_, engine, *_), (resumed, _) in launch("tests.helpers.engines:run_checks", 3, folder, __name__, checks)[
        2
    ].items():
        assert_same_weights(resumed, results["on_ranks", engine, "adahspg"][0], 1e-5)
    alone = fit("adahspg", resume=folder / "ddp-adahspg" / "step12.ckpt", optimizer="sgd", max_epochs=3)
    assert_same_weights(alone, results["on_ranks", "ddp", "adahspg"][0], 1e-5)


@pytest.mark.parametrize("batch_size", [3, 48])
@pytest.mark.parametrize("first_run", [None, "target"])
def test_resuming_with_epochs_of_another_length_still_meets_the_target(first_run, batch_size, tmp_path):
    fit(first_run, *savers(tmp_path), max_epochs=8)
    trainer = problem.trainer(problem.callback("target"), max_epochs=8)
    trainer.fit(Regression("adamw"), DataLoader(problem.dataset(), batch_size), ckpt_path=tmp_path / "epoch1.ckpt")
    assert trainer.callback_metrics["sparsity/group_sparsity"] == pytest.approx(5 / 11)


def test_a_switch_in_epochs_stays_at_its_epoch_when_epochs_change_length(tmp_path):
    method, phases = ls.HSPG(0.1, prox_for="4 epochs"), []
    fit(ls.SparsityCallback(method), *savers(tmp_path), max_epochs=2)
    watch = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda t, _: phases.append(t.callback_metrics["sparsity/phase"])
    )
    trainer = problem.trainer(ls.SparsityCallback(method), watch, max_epochs=6)
    trainer.fit(Regression("adamw"), DataLoader(problem.dataset(), 27), ckpt_path=tmp_path / "epoch1.ckpt")
    assert phases == [Phase.PROXIMAL] * 2 + [Phase.HALF_SPACE] * 2


def test_a_finished_dense_run_says_that_nothing_was_pruned(tmp_path):
    fit(None, *savers(tmp_path))
    with pytest.warns(ls.SparsityWarning, match="no step left"):
        fit("target", resume=tmp_path / "epoch3.ckpt")


def test_an_optimizer_state_without_ours_warns():
    module = Regression()
    optimizer = ls.SparseOptimizer(torch.optim.AdamW(module.parameters()), module, **OPTIONS["hspg"])
    optimizer.step(problem.closure(optimizer, module, problem.dataset()[:]))
    with pytest.warns(ls.SparsityWarning, match="starts from its beginning"):
        optimizer.load_state_dict(optimizer.optimizer.state_dict())
