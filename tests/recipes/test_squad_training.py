import os
import runpy
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
import transformers
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel

import lightning_sparse as ls
from lightning_sparse.cli import main
from lightning_sparse.commands.fit import SparseCLI
from lightning_sparse.errors import SparsityError
from lightning_sparse.recipes.squad import QuestionAnswering, SquadData, answer_questions, read_questions, score_answers
from lightning_sparse.recipes.squad.encoders import load_encoder
from lightning_sparse.recipes.squad.losses import Teacher, span_loss
from lightning_sparse.recipes.squad.windows import Windows, model_inputs
from tests.helpers import ROOT
from tests.helpers.launching import launch
from tests.helpers.squad_samples import QUIET, WINDOW, colour_rows, fsdp_on_cpu, save_encoder, save_rows, tiny_tokenizer

BASE = ROOT / "configs/bert_squad.yaml"
RECOVER = ROOT / "configs/squad/distilbert_recover.yaml"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("WANDB_MODE", "offline")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Training and validation questions, a fifth of them unanswerable, and a dense model that has learnt them."""
    folder = tmp_path_factory.mktemp("squad")
    train = save_rows(folder / "train.jsonl", colour_rows(200, unanswerable=0.2))
    validation = save_rows(folder / "validation.jsonl", colour_rows(41, seed=1, unanswerable=0.2))
    module = QuestionAnswering(save_encoder(folder / "dense"), learning_rate=5e-3, dropout=0.0)
    data = SquadData(train, validation, cache_dir=str(folder), **WINDOW)
    pl.Trainer(max_steps=100, accelerator="cpu", limit_val_batches=0, **QUIET).fit(module, data)
    module.model.save_pretrained(folder / "tuned")
    module.tokenizer.save_pretrained(folder / "tuned")
    return {
        "train": train,
        "validation": validation,
        "model": str(folder / "tuned"),
        "untrained": str(folder / "dense"),
    }


def fit_options(files, folder, *configs, steps=12):
    return [
        *(f"--config={config}" for config in (BASE, *configs)),
        f"--model.pretrained={files['model']}",
        f"--model.export_dir={folder}/export",
        f"--data.train={files['train']}",
        f"--data.validation={files['validation']}",
        f"--data.cache_dir={folder}/cache",
        *(f"--data.{name}={value}" for name, value in WINDOW.items()),
        f"--trainer.max_steps={steps}",
        f"--trainer.default_root_dir={folder}",
        "--trainer.accelerator=cpu",
        "--trainer.enable_progress_bar=false",
    ]


def share_removed(small, dense_name):
    """Of the parameters of the encoder's linear layers."""
    sizes = [
        sum(p.numel() for m in model.base_model.modules() if isinstance(m, torch.nn.Linear) for p in m.parameters())
        for model in (small, load_encoder(dense_name)[0])
    ]
    return 1 - sizes[0] / sizes[1]


def export_scores(folder, validation):
    questions, tokenizer = read_questions(validation), transformers.AutoTokenizer.from_pretrained(folder)
    answers = answer_questions(ls.load_compact(folder), tokenizer, questions, no_answer_threshold=0.0, **WINDOW)
    return score_answers(questions, dict(enumerate(answers)))


def test_fit_prunes_distills_and_exports_a_model_that_still_answers(files, tmp_path, capsys):
    options = ["--model.distill=true", "--model.learning_rate=1e-3", "--trainer.precision=32-true"]
    run = SparseCLI(["fit", *fit_options(files, tmp_path, steps=40), *options])
    small = ls.load_compact(tmp_path / "export")
    assert 0.25 < share_removed(small, files["model"]) <= 0.3
    scores = export_scores(tmp_path / "export", files["validation"])
    assert scores["f1"] > 90
    assert scores["f1"] == pytest.approx(run.trainer.test(run.model, run.datamodule)[0]["test/f1"])

    checkpoint = run.trainer.checkpoint_callback.best_model_path
    assert torch.load(checkpoint)["state_dict"].keys() == QuestionAnswering(files["model"]).state_dict().keys()
    main(["export", checkpoint, "again"])
    assert export_scores("again", files["validation"])["f1"] > 90

    more = fit_options({**files, "model": "export"}, tmp_path / "more", RECOVER, steps=2)
    main(["fit", *more, f"--model.teacher={files['model']}"])
    recovered = ls.load_compact("more/export")
    assert [p.shape for p in recovered.parameters()] == [p.shape for p in small.parameters()]
    assert not torch.equal(recovered.qa_outputs.weight, small.qa_outputs.weight)

    capsys.readouterr()
    runpy.run_path(str(ROOT / "examples/answer_question.py"))["main"]("export", "Which colour?", "stone pink road door")
    assert capsys.readouterr().out == "pink\n"


@pytest.mark.parametrize("model_type", ["distilbert", "roberta"])
def test_other_encoders_start_from_a_checkpoint_with_no_span_head(files, tmp_path, model_type):
    encoder = save_encoder(tmp_path / "encoder", model_type, transformers.AutoModelForMaskedLM)
    main(["fit", *fit_options({**files, "model": encoder}, tmp_path), "--trainer.limit_val_batches=1"])
    assert 0.25 < share_removed(ls.load_compact(tmp_path / "export"), encoder) <= 0.3


@pytest.mark.parametrize(
    "config", sorted(set(ROOT.glob("configs/squad/*.yaml")) - {RECOVER}), ids=lambda path: path.stem
)
def test_each_config_meets_its_target(files, tmp_path, config):
    run = SparseCLI(["fit", *fit_options(files, tmp_path, config), "--sparsity.round_to=1", "--trainer.logger=false"])
    sparsity = run.config.fit.sparsity
    if sparsity.target_unit == "groups":
        reached = run.trainer.callback_metrics["sparsity/group_sparsity"]
    else:
        reached = share_removed(ls.load_compact(tmp_path / "export"), files["model"])
    assert sparsity.target_sparsity - 0.02 < reached <= sparsity.target_sparsity


def test_the_example_prunes_a_module_of_its_own(files):
    example = runpy.run_path(str(ROOT / "examples/prune_bert_squad.py"))
    save_rows(Path("short.jsonl"), [row for row in colour_rows(100) if len(row["context"]) < 200])
    example["main"](["--model", files["model"], "--train", "short.jsonl", "--steps", "12", "--export", "small"])
    assert 0.38 < share_removed(ls.load_compact("small"), files["model"]) <= 0.4


def test_losses_ignore_padding_and_vanish_for_the_teacher_itself(files, tmp_path):
    windows = Windows(read_questions(files["train"]), tiny_tokenizer(), **WINDOW)
    padded = windows.collate([int(windows.lengths.argmin())])
    length = int(padded["attention_mask"].sum())
    bare = {name: values[:, :length] if values.ndim > 1 else values for name, values in padded.items()}
    assert length < padded["input_ids"].shape[1]
    teacher, student = Teacher(load_encoder(files["model"])[0]), load_encoder(save_encoder(tmp_path))[0]

    def losses(model, batch):
        output = model(**model_inputs(batch), output_hidden_states=True)
        return torch.stack([span_loss(output, batch), *teacher.losses(output, batch)])

    torch.testing.assert_close(losses(student, padded), losses(student, bare))
    torch.testing.assert_close(losses(student, bare)[0], student(**bare).loss)
    assert (losses(student, padded) > 0.01).all()
    assert losses(teacher.model, padded)[1:].tolist() == [0, 0]


def test_what_cannot_work_is_refused_before_training(files, tmp_path):
    def fit(**options):
        data = SquadData(files["train"], files["validation"], **WINDOW)
        pl.Trainer(max_steps=1, accelerator="cpu", **QUIET).fit(QuestionAnswering(files["model"], **options), data)

    with pytest.raises(SparsityError, match="cannot teach"):
        fit(distill=True, teacher=save_encoder(tmp_path / "raw", auto_class=transformers.AutoModelForMaskedLM))
    with pytest.raises(SparsityError, match="must be equal"):
        fit(distill=True, teacher=save_encoder(tmp_path / "narrow", width=16))
    with pytest.raises(SparsityError, match="distill is off"):
        fit(teacher=files["model"])
    with pytest.raises(SparsityError, match="another export_dir"):
        fit(export_dir=files["train"])
    with pytest.raises(SparsityError, match="Cannot load"):
        QuestionAnswering(str(tmp_path))


def validate(files, cache, devices):
    """An untrained model, whose score differs from question to question."""
    module = QuestionAnswering(files["untrained"], no_answer_threshold=100.0)
    data = SquadData(files["train"], files["validation"], batch_size=3, cache_dir=cache, **WINDOW)
    trainer = pl.Trainer(accelerator="cpu", devices=devices, strategy="ddp" if devices > 1 else "auto", **QUIET)
    return trainer.validate(module, data, verbose=False)[0]


OVERLAYS = {
    "ddp": (["ddp", "wandb"], ["--trainer.devices=2"]),
    "zero2": (["zero2"], ["--trainer.devices=2", "--trainer.strategy=deepspeed_cpu_stage_2"]),
    "zero3": (["zero3"], ["--trainer.devices=2", "--trainer.strategy=deepspeed_cpu_stage_3"]),
    "fsdp": (["fsdp"], ["--trainer.devices=2", *fsdp_on_cpu("sharded")]),
    "fsdp2": (["fsdp2"], []),
    "two_nodes": (["ddp", "two_nodes"], ["--trainer.devices=1"]),
}


SHARDED = {"fsdp": ["--trainer.devices=2", *fsdp_on_cpu("full")], "fsdp2": []}


def fit_dense(files, folder, batch_size, overlay=None):
    """With a decay and a clipping so strong that the weights show any fault in either."""
    configs = [ROOT / f"configs/overlays/{overlay}.yaml"] if overlay else []
    options = ["--model.dropout=0", "--model.learning_rate=1e-2", "--model.weight_decay=1", *SHARDED.get(overlay, [])]
    options += ["--sparsity.target_sparsity=null", "--sparsity.target_unit=groups", "--sparsity.round_to=1"]
    options += ["--trainer.precision=32-true", "--trainer.gradient_clip_val=1e-6", "--trainer.limit_val_batches=0"]
    run = SparseCLI(
        ["fit", *fit_options(files, folder, *configs, steps=3), *options, f"--data.batch_size={batch_size}"]
    )
    units = [m for m in run.trainer.model.modules() if isinstance(m, FullyShardedDataParallel | FSDPModule)]
    return len(units)


def on_two_ranks(files, folder):
    os.chdir(folder)
    scores = {"validate": validate(files, f"{folder}/cache", devices=2)}
    scores["units"] = [fit_dense(files, f"{folder}/dense_{overlay}", 4, overlay) for overlay in SHARDED]
    by_tensor = ["--trainer.strategy.data_parallel_size=1", "--trainer.strategy.tensor_parallel_size=2"]
    with pytest.raises(SparsityError, match="tensor_parallel_size=1"):
        SparseCLI(["fit", *fit_options(files, folder, ROOT / "configs/overlays/fsdp2.yaml"), *by_tensor])
    for name, (overlays, options) in OVERLAYS.items():
        if name == "two_nodes":
            os.environ.update(GROUP_RANK=os.environ["RANK"], LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
        configs = [ROOT / f"configs/overlays/{overlay}.yaml" for overlay in overlays]
        common = ["--model.distill=true", "--model.freeze_embeddings=true", "--model.learning_rate=1e-3"]
        run = SparseCLI(["fit", *fit_options(files, f"{folder}/{name}", *configs, steps=16), *common, *options])
        scores[name] = float(run.trainer.callback_metrics["val/f1"])
    return scores


@pytest.fixture(scope="module")
def launched(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return folder, *launch("tests.recipes.test_squad_training:on_two_ranks", 2, folder, files, str(folder))


def test_fsdp_shards_each_layer_and_decays_and_clips_as_one_process_does(files, launched, tmp_path):
    folder, first, _ = launched
    assert first["units"] == [4, 4]  # The embeddings, two layers, and the rest.
    fit_dense(files, tmp_path, 8)
    expected = ls.load_compact(tmp_path / "export").state_dict()
    for overlay in SHARDED:
        actual = ls.load_compact(folder / f"dense_{overlay}/export").state_dict()
        torch.testing.assert_close(actual, expected, rtol=0, atol=1e-5)


def test_two_ranks_score_as_one_and_every_overlay_trains_and_exports(files, launched, tmp_path):
    started = {overlay for overlays, _ in OVERLAYS.values() for overlay in overlays}
    assert started == {path.stem for path in ROOT.glob("configs/overlays/*.yaml")}
    folder, first, second = launched
    assert first == second
    assert 0 < first["validate"]["val/f1"] < 100
    assert first["validate"] == validate(files, str(tmp_path / "cache"), devices=1)
    for name in OVERLAYS:
        export = folder / name / "export"
        assert 0.25 < share_removed(ls.load_compact(export), files["model"]) <= 0.3
        assert first[name] > 90
        assert export_scores(export, files["validation"])["f1"] == pytest.approx(first[name], abs=2.5)
