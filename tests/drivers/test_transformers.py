"""The Hugging Face Trainer, in one process."""

import inspect
import pickle

import pytest
import torch
import transformers
from torch.utils.data import IterableDataset

import lightning_sparse as ls
from lightning_sparse.reporting.readers import read_runs
from tests.helpers.hugging_face import (
    GROUPS,
    HALF,
    InOrder,
    bert,
    callback,
    distance,
    fit_with_lightning,
    rows,
    trainer,
    zeros,
)
from tests.helpers.logged_runs import offline_wandb, read_wandb, wandb_files

pytestmark = pytest.mark.filterwarnings("error::lightning_sparse.SparsityWarning")

CASES = {
    "target": HALF,
    "refit": HALF | {"refit": True, "target_unit": "flops"},
    "snapshots": {"method": ls.ProxSVRG(1.3), "verbose": False},
    "epochs": {"method": ls.HSPG(1.3, epsilon=0.5, prox_for="1 epoch"), "verbose": False},
}
SHUFFLED = {"kind": transformers.Trainer, "optim": "adamw_torch", "learning_rate": 0.01}
RANKED = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}


def of_case(case):
    return ls.TransformersCallback(**CASES[case], exclude="*pooler")


def logged(run, key):
    return {row["step"]: row[key] for row in run.state.log_history if key in row}


def test_the_options_are_the_lightning_callbacks():
    assert inspect.signature(ls.TransformersCallback) == inspect.signature(ls.SparsityCallback)
    assert isinstance(callback(), transformers.TrainerCallback)


@pytest.mark.parametrize("case", CASES)
def test_both_trainers_reach_the_same_zeros_on_the_same_batches(tmp_path, case):
    ours, theirs = bert(), bert()
    run = trainer(tmp_path, ours, of_case(case), per_device_train_batch_size=4, gradient_accumulation_steps=2)
    run.train()
    lightning = ls.SparsityCallback(**CASES[case], exclude="*pooler")
    fitter = fit_with_lightning(theirs, lightning, batch_size=4, accumulate_grad_batches=2, log_every_n_steps=4)
    assert 0 < len(zeros(ours)) < GROUPS
    assert zeros(ours) == zeros(theirs)
    assert distance(ours, theirs) < 1e-4
    for key in ("sparsity/group_sparsity", "sparsity/parameters_left"):
        assert logged(run, key)[12] == float(fitter.callback_metrics[key])
    assert logged(run, "sparsity/loss")[12] == pytest.approx(logged(run, "loss")[12])


class Distils(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.student, self.teacher = bert(), bert()

    def forward(self, input_ids, labels):
        output = self.student(input_ids, labels=labels)
        with torch.no_grad():
            taught = self.teacher(input_ids).logits
        return {"loss": output.loss + 0.1 * (output.logits - taught).square().mean()}


@pytest.mark.parametrize("case", ["target", "refit"])
def test_a_teacher_is_neither_changed_nor_counted(tmp_path, case):
    run = trainer(tmp_path, model := Distils(), sparsity := callback(refit=case == "refit"))
    run.train()
    assert distance(model.teacher, bert()) == 0
    assert (len(zeros(model.student)), logged(run, "sparsity/group_sparsity")[12]) == (GROUPS // 2, 0.5)
    assert all(family.name.startswith("student.") for family in sparsity.structure)


class TwoTasks(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.body = bert().bert
        self.heads = torch.nn.ModuleList(
            torch.nn.Sequential(torch.nn.Linear(16, 6), torch.nn.ReLU(), torch.nn.Linear(6, 2)) for _ in range(2)
        )

    def forward(self, input_ids, labels, task):
        scores = self.heads[int(task[0])](self.body(input_ids).pooler_output)
        return {"loss": torch.nn.functional.cross_entropy(scores, labels)}


def test_a_task_that_the_first_batch_lacks_is_pruned_and_counted(tmp_path):
    data = [row | {"task": index // 8 % 2} for index, row in enumerate(rows())]
    trainer(tmp_path, TwoTasks(), sparsity := callback(), given={"train_dataset": data}).train()
    assert {"heads.0.0", "heads.1.0"} <= {family.name for family in sparsity.structure}


def test_extra_passes_leave_the_order_and_the_dropout_as_they_were(tmp_path):
    plain, watched = bert(0.1), bert(0.1)
    trainer(tmp_path, plain, **SHUFFLED).train()
    run = trainer(tmp_path, watched, callback(ls.HSPG(0.0, epsilon="auto"), snapshot_batches=2), **SHUFFLED)
    with pytest.warns(ls.SparsityWarning, match="no zero group"):
        run.train()
    assert distance(plain, watched) < 1e-5
    assert len(run.accelerator._dataloaders) == 1


def test_a_snapshot_is_on_the_scale_of_a_window_whose_losses_are_summed(tmp_path):
    mean, summed = bert(), bert()
    summed.accepts_loss_kwargs = True
    window = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2, "max_grad_norm": 0, "max_steps": 3}
    for model, factor in ((mean, 1), (summed, 2)):
        trainer(tmp_path, model, callback(ls.ProxSVRG(5.5 * factor)), **window, learning_rate=0.05 / factor).train()
    assert distance(mean, summed) < 1e-5


@pytest.mark.parametrize("case", ["target", "refit", "snapshots"])
def test_a_run_resumed_within_an_epoch_ends_as_the_whole_one(tmp_path, case):
    whole, resumed = bert(0.1), bert(0.1)
    options = {"kind": transformers.Trainer} if case == "snapshots" else SHUFFLED
    trainer(tmp_path, whole, of_case(case), **options, save_strategy="steps", save_steps=3).train()
    trainer(tmp_path, resumed, of_case(case), **options).train(str(tmp_path / "checkpoint-3"))
    assert zeros(resumed) == zeros(whole) != []
    assert distance(whole, resumed) < 1e-6


def test_a_family_whose_weights_transformers_renames_resumes_with_them(tmp_path):
    sizes = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1, "intermediate_size": 6}
    images = torch.randn(32, 3, 4, 4, generator=torch.Generator().manual_seed(0))
    data = [{"pixel_values": image, "labels": (image.sum() > 0).long()} for image in images]

    def train(checkpoint=None):
        torch.manual_seed(0)
        model = transformers.ViTForImageClassification(transformers.ViTConfig(image_size=4, patch_size=2, **sizes))
        options = {"given": {"train_dataset": data}, "save_strategy": "steps", "save_steps": 8}
        trainer(tmp_path, model, ls.TransformersCallback(**HALF), **options).train(checkpoint)
        return model

    whole = train()
    assert distance(whole, type(whole).from_pretrained(tmp_path / "checkpoint-12")) == 0
    assert distance(whole, train(str(tmp_path / "checkpoint-8"))) == 0


def test_a_checkpoint_that_is_dense_foreign_or_damaged_says_so(tmp_path):
    trainer(tmp_path, bert(), max_steps=2, save_strategy="steps").train()
    run = trainer(tmp_path, bert(), callback(), save_strategy="steps")
    with pytest.warns(ls.SparsityWarning, match="has no lightning_sparse.pt"):
        run.train(resume_from_checkpoint=True)
    assert len(zeros(run.model)) == GROUPS // 2
    with pytest.raises(ls.SparsityError, match=r"has the target \[0.5"):
        trainer(tmp_path, bert(), callback(target_sparsity=0.6)).train(True)
    file = tmp_path / "checkpoint-12" / "lightning_sparse.pt"
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(ls.SparsityError, match="cannot be read"):
        trainer(tmp_path, bert(), callback()).train(True)


def best_is_early(folder, model, *callbacks, given=(), **arguments):
    """Each evaluation scores worse than the one before."""
    scores = iter(range(100, 0, -1))
    given = {"eval_dataset": rows(4), "compute_metrics": lambda _: {"accuracy": next(scores)}, **dict(given)}
    best = {"load_best_model_at_end": True, "metric_for_best_model": "accuracy", "save_total_limit": 1}
    return trainer(folder, model, *callbacks, given=given, **RANKED | best | arguments)


def wrapper(model, **options):
    base = torch.optim.SGD(model.parameters(), 0.05)
    options = {"target_sparsity": 0.5, "total_steps": 12, "exclude": "*pooler"} | options
    return {"optimizers": (ls.SparseOptimizer(base, model, **options), None)}


@pytest.mark.parametrize("driver", ["callback", "best only", "wrapper"])
def test_the_best_model_is_the_best_of_those_that_meet_the_target(tmp_path, driver):
    model, stopping = bert(), transformers.EarlyStoppingCallback(2)
    if driver == "wrapper":
        run = best_is_early(tmp_path, model, stopping, given=wrapper(model))
    else:
        run = best_is_early(
            tmp_path, model, stopping, callback(), save_strategy="best" if "best" in driver else "steps"
        )
    listed = list(run.callback_handler.callbacks)
    run.train()
    assert (run.state.best_global_step, run.state.global_step) == (7, 9)
    assert [folder.name for folder in tmp_path.iterdir()] == ["checkpoint-7"]
    assert len(zeros(model)) == GROUPS // 2
    assert logged(run, "sparsity/group_sparsity")[7] == 0.5
    assert run.callback_handler.callbacks == listed


@pytest.mark.parametrize("driver", ["callback", "wrapper"])
def test_a_best_model_with_fewer_zeros_is_loaded_with_a_warning(tmp_path, driver):
    model, method = bert(), ls.ProxSG(1.6)
    callbacks, given = (
        ([callback(method)], {}) if driver == "callback" else ([], wrapper(model, method=method, target_sparsity=None))
    )
    with pytest.warns(ls.SparsityWarning, match="checkpoint-4, which has 0 zero groups"):
        best_is_early(tmp_path, model, *callbacks, given=given, eval_steps=4, save_steps=4).train()


def test_a_wrapper_that_was_told_of_a_longer_run_warns(tmp_path):
    model = bert()
    with pytest.warns(ls.SparsityWarning, match="before the sparsity target was met"):
        trainer(tmp_path, model, given=wrapper(model, total_steps=100), max_steps=2).train()


def test_each_train_ends_at_the_target_with_model_init_and_without(tmp_path):
    run = trainer(tmp_path, None, given={"model_init": lambda: bert()}, max_steps=6)
    run.add_callback(callback())
    models = []
    for _ in range(3):
        run.train()
        assert len(zeros(run.model)) == GROUPS // 2
        models.append(run.model)
        run.model_init = run.model_init if len(models) == 1 else None
    assert models[0] is not models[1] is models[2]
    assert {"log", "training_step", "save_model"}.isdisjoint(vars(run))


def test_an_interrupted_run_leaves_the_optimizer_as_it_was(tmp_path):
    class Interrupt(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            if state.global_step == 8:
                raise KeyboardInterrupt

    run = trainer(tmp_path, bert(), callback(), Interrupt())
    with pytest.raises(KeyboardInterrupt):
        run.train()
    assert len(zeros(run.model)) == GROUPS // 2
    for parameter in run.model.parameters():
        parameter.grad = torch.ones_like(parameter)
    run.optimizer.step()
    assert zeros(run.model) == []


def test_steps_that_overflow_under_a_loss_scale_do_not_cost_the_target(tmp_path):
    run = trainer(tmp_path, bert(), callback(prune_after=0, prune_for=1.0, refit=True))
    # accelerate makes no scaler on a CPU.
    run.accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
    run.accelerator.native_amp, run.accelerator.state._mixed_precision = True, "fp16"
    run.model.classifier.weight.register_hook(lambda gradient: gradient.half().float())
    run.train()
    assert run.accelerator.scaler.get_scale() < 2.0**19
    assert len(zeros(run.model)) == GROUPS // 2


def test_a_custom_loss_is_the_one_that_finds_and_ranks_the_groups(tmp_path):
    class Regressor(InOrder):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            return (model(inputs.pop("x")).squeeze(1) - inputs.pop("y")).square().mean()

    class Stream(IterableDataset):
        def __iter__(self):
            while True:
                yield {"x": (x := torch.randn(4)), "y": x.sum()}

    model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1))
    sparsity = ls.TransformersCallback(**HALF, refit=True, refit_batches=4)
    given = {"train_dataset": Stream()}
    trainer(tmp_path, model, sparsity, kind=Regressor, given=given, max_steps=6, remove_unused_columns=False).train()
    assert ls.compact(model, torch.randn(3, 4))[0].out_features == 4


def test_a_seq2seq_trainer_prunes_and_generates(tmp_path):
    sizes = {"d_model": 16, "d_kv": 4, "d_ff": 12, "num_layers": 1, "num_heads": 4, "decoder_start_token_id": 0}
    model = transformers.T5ForConditionalGeneration(transformers.T5Config(vocab_size=20, **sizes))
    data = [{"input_ids": row["input_ids"], "labels": row["input_ids"][:3]} for row in rows(16)]
    arguments = transformers.Seq2SeqTrainingArguments(
        str(tmp_path),
        max_steps=4,
        predict_with_generate=True,
        use_cpu=True,
        save_strategy="no",
    )
    run = transformers.Seq2SeqTrainer(model, arguments, train_dataset=data, callbacks=[ls.TransformersCallback(**HALF)])
    run.train()
    assert logged(run, "sparsity/group_sparsity") == {4: 0.5}
    assert run.predict(data).predictions.shape[0] == 16
    assert ls.compact(model).num_parameters() < model.num_parameters()


def test_wandb_and_tensorboard_get_our_keys_as_they_are(tmp_path):
    scored = {"given": {"eval_dataset": rows(4)}, "eval_strategy": "epoch"}
    with offline_wandb(tmp_path), pytest.MonkeyPatch.context() as patch:
        patch.setenv("WANDB_DIR", str(tmp_path))
        late = transformers.integrations.TensorBoardCallback()
        run = trainer(tmp_path / "out", bert(), callback(log_model=True), late, report_to="wandb", **scored)
        run.train()
    logged_runs = read_runs([*wandb_files(tmp_path), tmp_path / "out"])
    assert len(logged_runs) == 2
    for logs in logged_runs:
        assert logs.curves["sparsity/group_sparsity"] == {4: 0.25, 8: 0.5, 12: 0.5}
        assert logs.curves["sparsity/score"] == pytest.approx(logged(run, "eval_loss"))
        assert (logs.config["target_sparsity"], len(logs.layers)) == (0.5, 4)
    in_wandb = read_wandb(wandb_files(tmp_path)[0])
    assert [key for key in in_wandb.summary if key.startswith(("train/sparsity", "eval/sparsity"))] == []
    assert "model" in [artifact.type for artifact in in_wandb.artifacts]


def test_the_score_is_the_one_that_ranks_models_and_eval_on_start_gives_the_dense_score(tmp_path):
    given = {"eval_dataset": rows(4), "compute_metrics": lambda _: {"accuracy": 0.5}}
    scored = {"eval_strategy": "epoch", "eval_on_start": True, "metric_for_best_model": "loss"}
    run = trainer(tmp_path, bert(), callback(dense_score=True), given=given, report_to="tensorboard", **scored)
    run.train()
    (logs,) = read_runs([tmp_path])
    assert (logs.score_name, logs.dense_score()) == ("eval_loss", pytest.approx(logged(run, "eval_loss")[0]))


def test_each_trainer_names_the_callback_that_is_meant_for_it(tmp_path):
    with pytest.raises(ls.SparsityError, match="use TransformersCallback"):
        trainer(tmp_path, bert(), ls.SparsityCallback())
    with pytest.raises(ls.SparsityError, match="use SparsityCallback"):
        fit_with_lightning(bert(), callback())


def test_what_cannot_work_is_refused_by_name(tmp_path):
    model = bert()
    for message, run in {
        "two TransformersCallbacks": trainer(tmp_path, model, callback(), callback()),
        "one and a SparseOptimizer": trainer(tmp_path, model, callback(), given=wrapper(model)),
        "eval_on_start=True": trainer(tmp_path, model, callback(dense_score=True)),
        "report_to='wandb'": trainer(tmp_path, model, callback(log_model=True)),
        "SAGA needs to know the batches": trainer(tmp_path, model, callback(ls.SAGA(0.1))),
        "the run has 12 steps": trainer(tmp_path, model, callback(prune_for="3 epochs")),
    }.items():
        with pytest.raises(ls.SparsityError, match=message):
            run.train()


def test_a_model_that_trained_in_bf16_with_recomputation_compacts_and_saves(tmp_path):
    run = trainer(tmp_path, bert(), callback(refit=True), bf16=True, activation_checkpointing=True, max_steps=6)
    run.train()
    tokens = rows()[0]["input_ids"][None]
    ls.save_compact(small := ls.compact(run.model.eval()), tmp_path / "small")
    assert len(zeros(run.model)) == GROUPS // 2
    assert small.num_parameters() < run.model.num_parameters()
    for model in (small, ls.load_compact(tmp_path / "small")):
        torch.testing.assert_close(model(tokens).logits, run.model(tokens).logits, atol=0.05, rtol=0)
    run.model.classifier.weight.data.zero_()
    assert not torch.equal(small(tokens).logits, run.model(tokens).logits)


def test_the_wrapper_leaves_no_hook_on_a_model_that_the_loop_never_calls():
    model = bert()
    optimizer, _ = wrapper(model)["optimizers"]
    model.bert(rows()[0]["input_ids"][None]).pooler_output.sum().backward()
    optimizer.step()
    assert b"lightning_sparse" not in pickle.dumps(model)
