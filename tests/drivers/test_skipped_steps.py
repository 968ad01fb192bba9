"""A target is met even if some of the run's steps make no update, as fp16's first steps do."""

import warnings

import pytest
import torch
from pytorch_lightning.plugins import MixedPrecision

import lightning_sparse as ls
from tests.helpers import problem
from tests.helpers.engines import AtEnd, deepspeed_is_before, distributed_trainer, share_of
from tests.helpers.launching import launch

STEPS = 20
SKIPS = {"first": range(6), "middle": (7, 8, 13), "last": range(16, 20), "all_but_one": range(1, 20)}
TIMETABLES = [{"prune_after": 0.1, "prune_for": 0.9}, {"prune_after": 0, "prune_for": STEPS}]
GROUPS = {"rows": 14, "elements": 126}


def options(groups="rows", **timetable):
    return {"target_sparsity": 0.5, "groups": groups, "exclude": ["net.4"], **(timetable or TIMETABLES[0])}


def zero_share(weights, groups="rows"):
    layers = [weights[f"net.{index}.weight"] == 0 for index in (0, 2)]
    return sum(int((layer.all(1) if groups == "rows" else layer).sum()) for layer in layers) / GROUPS[groups]


class Skipping(problem.Regression):
    def __init__(self, skipped, how="overflow", fused=False):
        super().__init__()
        self.skipped, self.how, self.fused = skipped, how, fused

    def training_step(self, batch, batch_idx):
        if self.global_step not in self.skipped:
            return self.loss(batch)
        return None if self.how == "none" else self.loss(batch) * torch.inf

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.05, fused=self.fused)


def scaled():
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=2.0**10))


@pytest.fixture(autouse=True)
def _no_shortfall():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ls.SparsityWarning)
        yield


@pytest.mark.parametrize("timetable", TIMETABLES, ids=["shares", "steps"])
@pytest.mark.parametrize("skipped", SKIPS)
@pytest.mark.parametrize(
    ("how", "fused", "groups"), [("overflow", False, "rows"), ("overflow", True, "elements"), ("none", False, "rows")]
)
def test_the_callback_meets_a_timetable_that_fills_the_run(how, fused, groups, skipped, timetable):
    module = Skipping(SKIPS[skipped], how, fused)
    trainer = problem.trainer(
        ls.SparsityCallback(**options(groups, **timetable)), plugins=scaled() if how == "overflow" else None
    )
    trainer.fit(module, problem.loader())
    assert zero_share(problem.weights(module), groups) == 0.5
    assert trainer.callback_metrics["sparsity/target"] == 0.5


@pytest.mark.parametrize("saved_at", [3, 10])
def test_a_run_that_lost_steps_resumes_as_it_would_have_gone_on(tmp_path, saved_at):
    def save(trainer, *_):
        if trainer.global_step == saved_at:
            trainer.save_checkpoint(tmp_path / "mid.ckpt")

    def run(*callbacks, path=None):
        module = Skipping((0, 1, 8), "none")
        trainer = problem.trainer(ls.SparsityCallback(**options(prune_after=4, prune_for=16)), *callbacks)
        trainer.fit(module, problem.Batches(problem.loader()), ckpt_path=path)
        return problem.weights(module)

    whole = run(problem.pl.callbacks.LambdaCallback(on_train_batch_end=save))
    resumed = run(path=tmp_path / "mid.ckpt")
    assert zero_share(resumed) == zero_share(whole) == 0.5
    assert torch.equal(resumed["net.2.weight"] == 0, whole["net.2.weight"] == 0)


@pytest.mark.parametrize(
    ("clears", "skipped"), [("before", "first"), ("before", "middle"), *(("after", s) for s in SKIPS)]
)
def test_the_wrapper_meets_it_in_a_plain_loop_with_a_scaler(clears, skipped):
    module, scaler = problem.Regression(), torch.amp.GradScaler("cpu")
    optimizer = ls.SparseOptimizer(torch.optim.AdamW(module.parameters(), 0.05), module, total_steps=STEPS, **options())
    for step, batch in enumerate(list(problem.loader()) * 4):
        if clears == "before":
            optimizer.zero_grad()
        scaler.scale(module.loss(batch) * (torch.inf if step in SKIPS[skipped] else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
        if clears == "after":
            optimizer.zero_grad()
    assert zero_share(problem.weights(module)) == 0.5


def under_zero(engine, skipped):
    end = AtEnd()
    trainer = distributed_trainer(engine, ls.SparsityCallback(**options()), end)
    trainer.fit(Skipping(SKIPS[skipped]), share_of(problem.loader(), trainer))
    return end.result


@pytest.mark.skipif(deepspeed_is_before("0.20"), reason="it may not check fp32 for an overflow")
def test_it_is_met_when_deepspeed_skips(tmp_path):
    checks = [("under_zero", "zero3", skipped) for skipped in ("first", "last")]
    for weights in launch("tests.helpers.engines:run_checks", 2, tmp_path, __name__, checks)[0].values():
        assert zero_share(weights) == 0.5


def in_a_plain_loop_under_fsdp():
    from torch.distributed import fsdp

    torch.distributed.init_process_group("gloo")
    module, strategy = problem.Regression(), fsdp.ShardingStrategy.SHARD_GRAD_OP
    model = fsdp.FullyShardedDataParallel(
        module, sharding_strategy=strategy, device_id=torch.device("cpu"), use_orig_params=True
    )
    optimizer = ls.SparseOptimizer(torch.optim.AdamW(model.parameters(), 0.05), model, total_steps=STEPS, **options())
    for step, (x, y) in enumerate(list(problem.loader()) * 4):
        loss = (model(x) - y).square().mean()
        optimizer.zero_grad()
        (loss * (torch.inf if step in SKIPS["middle"] else 1)).backward()
        if step not in SKIPS["middle"]:
            optimizer.step()
    return optimizer.metrics()["sparsity/group_sparsity"]


def test_the_wrapper_meets_it_when_gradients_are_cleared_while_fsdp_keeps_the_weights_gathered(tmp_path):
    assert launch(f"{__name__}:in_a_plain_loop_under_fsdp", 2, tmp_path) == [0.5, 0.5]
