"""DistilBERT on SQuAD: dense, pruned to a target, and pruned by Torch-Pruning with the same steps, size and loss.

    python benchmarks/squad.py dense target-40 recover-40 taylor-40 magnitude-40 target-60

Each run's answers are kept in --out, so a finished run is not repeated. With no run named, it prints the table.
$LIGHTNING_SPARSE_DATA/squad must hold dev-v1.1.json and the training file.
"""

import argparse
import itertools
import json
import os
import re
import statistics
import time
from pathlib import Path
from typing import Any

import torch
from squad_baseline import IMPORTANCES, prune

import lightning_sparse as ls
from lightning_sparse.commands.fit import SparseCLI
from lightning_sparse.recipes.squad import Question, answer_questions, read_questions, score_answers
from lightning_sparse.recipes.squad.encoders import load_encoder, load_tokenizer
from lightning_sparse.recipes.squad.windows import Windows, model_inputs

MODEL = "distilbert/distilbert-base-cased-distilled-squad"
CONFIGS = Path(__file__).parents[1] / "configs"
TUNING_ARTICLES = 12
CALIBRATION_BATCHES = 20


def train(name: str, arguments: argparse.Namespace) -> dict[str, float]:
    """Train from the shipped config into ``out/name/export``, and return what it cost."""
    method, percent = name.split("-")[:2]
    # The target is a share of the linear layers, and the encoder has a few normalization weights besides.
    share = int(percent) / 100 + 0.001
    folder = arguments.out / name
    baseline = method in IMPORTANCES
    if method == "recover":
        start = arguments.out / name.replace("recover", "target") / "export"
        recipe = [f"--config={CONFIGS}/squad/distilbert_recover.yaml", f"--model.pretrained={start}"]
    else:
        recipe = [f"--config={CONFIGS}/squad/distilbert_short.yaml", f"--sparsity.target_sparsity={share}"]
    options = [
        f"--config={CONFIGS}/bert_squad.yaml",
        *recipe,
        f"--data.train={arguments.data / arguments.train}",
        f"--data.validation={arguments.data / 'dev-v1.1.json'}",
        f"--model.export_dir={folder / 'export'}",
        f"--trainer.default_root_dir={folder}",
        "--trainer.limit_val_batches=0",
        "--trainer.enable_checkpointing=false",
        "--trainer.enable_progress_bar=false",
        *arguments.options,
    ]
    wall, cpu = time.perf_counter(), time.process_time()
    run = SparseCLI(options, run=False)
    if baseline:
        run.trainer.callbacks = [c for c in run.trainer.callbacks if not isinstance(c, ls.SparsityCallback)]
        run.datamodule.tokenizer_name = MODEL
        prune(run.model.model, method, share, itertools.islice(run.datamodule.train_dataloader(), CALIBRATION_BATCHES))
    run.trainer.fit(run.model, run.datamodule)
    return {"wall_minutes": (time.perf_counter() - wall) / 60, "cpu_minutes": (time.process_time() - cpu) / 60}


def answer(model: Any, questions: list[Question], path: Path) -> None:
    """Add to the answers in ``path``, an article at a time."""
    answers, tokenizer = read_json(path), load_tokenizer(MODEL)
    for _, group in itertools.groupby((q for q in questions if q.id not in answers), lambda q: q.title):
        article = list(group)
        found = answer_questions(model.bfloat16(), tokenizer, article)
        answers.update(zip((question.id for question in article), found, strict=True))
        write_json(path, answers)


@torch.inference_mode()
def speedup(dense: Any, small: Any, questions: list[Question], dtype: torch.dtype, turns: int) -> float:
    """The median ratio of CPU times on batches of 8 windows of typical lengths, taken in turns."""
    windows = Windows(questions[::20], load_tokenizer(MODEL))
    batches = windows.lengths.argsort().split(8)
    models, ratios = [dense.to(dtype), small.to(dtype)], []
    for turn in range(turns):
        inputs = model_inputs(windows.collate(batches[len(batches) * (2 * turn + 1) // (2 * turns)].tolist()))
        seconds = []
        for model in models * 2:  # The first pair builds the kernels for this shape.
            start = time.process_time()
            model(**inputs)
            seconds.append(time.process_time() - start)
        ratios.append(seconds[2] / seconds[3])
    return statistics.median(ratios)


def measure(name: str, arguments: argparse.Namespace, questions: list[Question]) -> None:
    folder = arguments.out / name
    folder.mkdir(parents=True, exist_ok=True)
    dense = model = load_encoder(MODEL)[0]
    if name != "dense":
        facts = read_json(folder / "facts.json")
        if not facts:
            write_json(folder / "facts.json", facts := train(name, arguments))
        model = ls.load_compact(folder / "export")
        sizes = [sum(p.numel() for p in m.distilbert.transformer.parameters()) for m in (model, dense)]
        facts["removed"] = 100 * (1 - sizes[0] / sizes[1])
        if "bf16" not in facts:
            facts["fp32"] = speedup(dense, model, questions, torch.float32, turns=3)
            facts["bf16"] = speedup(dense, model, questions, torch.bfloat16, turns=7)
        write_json(folder / "facts.json", facts)
    asked = [questions[number] for number in parts(questions)[arguments.part]]
    answer(model, asked[:: arguments.every], folder / "answers.json")


def parts(questions: list[Question]) -> dict[str, range]:
    titles = list(dict.fromkeys(question.title for question in questions))
    cut = [question.title for question in questions].index(titles[TUNING_ARTICLES])
    return {"tuning": range(cut), "held-out": range(cut, len(questions)), "all": range(len(questions))}


def report(out: Path, questions: list[Question]) -> None:
    """Scores, and the change from the dense model on the same questions with its standard error."""
    dense = read_json(out / "dense/answers.json")
    for path in sorted(out.glob("*/answers.json")):
        answers, facts = read_json(path), read_json(path.with_name("facts.json"))
        print(path.parent.name, *(f"{key}={value:.2f}" for key, value in facts.items()))
        for part, numbers in parts(questions).items():
            ours = {n: answers[questions[n].id] for n in numbers if questions[n].id in answers}
            if not ours:
                continue
            scores = score_answers(questions, ours)
            line = f"  {part:<9}{len(ours):>6} questions  EM {scores['exact_match']:.2f}  F1 {scores['f1']:.2f}"
            if len(dense) == len(questions) and facts:
                changes = [f1_change(questions[n], dense[questions[n].id], text) for n, text in ours.items()]
                line += f"  {statistics.mean(changes):+.2f} ± {statistics.stdev(changes) / len(changes) ** 0.5:.2f}"
            print(line)


def f1_change(question: Question, before: str, after: str) -> float:
    if before == after:
        return 0.0
    return score_answers([question], {0: after})["f1"] - score_answers([question], {0: before})["f1"]


def read_json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.exists() else {}


def write_json(path: Path, content: dict[str, Any]) -> None:
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(content))
    partial.replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="*", help="dense, or METHOD-PERCENT[-LABEL]: target, recover, taylor, magnitude")
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("LIGHTNING_SPARSE_DATA", "data")) / "squad")
    parser.add_argument("--train", default="train-v1.1-subset.json", help="the training file's name")
    parser.add_argument("--out", type=Path, default=Path("runs/squad_benchmark"))
    parser.add_argument("--part", choices=["tuning", "held-out", "all"], default="all", help="the articles to score")
    parser.add_argument("--every", type=int, default=1, help="score only every n-th question")
    parser.add_argument("--options", nargs=argparse.REMAINDER, default=[], help="the rest is passed to fit")
    arguments = parser.parse_args()
    for name in arguments.runs:
        if not re.fullmatch(r"dense|(target|recover|taylor|magnitude)-\d+(-\w+)?", name):
            parser.error(f"there is no run {name!r}")
    torch.set_num_threads(1)
    questions = read_questions(arguments.data / "dev-v1.1.json")
    for name in arguments.runs:
        measure(name, arguments, questions)
    report(arguments.out, questions)


if __name__ == "__main__":
    main()
