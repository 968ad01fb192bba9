"""Table 3 of the AdaHSPG+ paper, on MiniLM: fine-tune a pretrained encoder on SQuAD and prune it, in one run.

    python benchmarks/minilm_squad.py dense
    python benchmarks/minilm_squad.py target-30

Each call makes one run, then prints the table of all finished runs and plots them. All take the same steps on the same
batches, from the shipped configs. With more epochs than one, a run that was stopped goes on from its last whole epoch.
$LIGHTNING_SPARSE_DATA/squad must hold dev-v1.1.json and the training file.
"""

import argparse
import json
import os
import time
from pathlib import Path
from statistics import mean, stdev

import torch
from matplotlib.figure import Figure
from pytorch_lightning.callbacks import ModelCheckpoint
from records import Result, print_table

import lightning_sparse as ls
from lightning_sparse.commands.fit import SparseCLI
from lightning_sparse.recipes.squad import answer_questions, read_questions, score_answers

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
CONFIGS = Path(__file__).parents[1] / "configs"
METHODS = {"target": "Plain target", "prox_ssi": "ProxSSI", "hspg": "HSPG", "adahspg": "AdaHSPG+"}
RUNS = ["dense", *(f"{method}-{percent}" for percent in (10, 30) for method in METHODS), "shipped"]
"""The last is ``bert_squad.yaml``'s own target, which counts parameters."""
PAPER = {
    "dense": (0, 81.0, 88.3),
    "prox_ssi-10": (16.5, 72.3, 82.0),
    "prox_ssi-30": (23.9, 66.2, 77.5),
    "hspg-10": (10, 75.0, 84.1),
    "hspg-30": (30, 72.3, 82.1),
    "adahspg-10": (10, 75.2, 84.3),
    "adahspg-30": (30, 72.6, 82.5),
}
"""Its percentage of zero groups, exact match and F1, on BERT-base."""


def sparsity_options(name: str) -> list[str]:
    if name == "shipped":
        return []
    method, _, percent = name.partition("-")
    if method not in ("dense", "target"):
        return [f"--config={CONFIGS}/squad/{method}_{percent}.yaml"]
    target = int(percent) / 100 if percent else "null"
    return [f"--sparsity.target_sparsity={target}", "--sparsity.target_unit=groups", "--sparsity.round_to=1"]


def measure(name: str, folder: Path, arguments: argparse.Namespace) -> Result:
    """The exported model's scores. The training time is that of this call."""
    options = [
        f"--config={CONFIGS}/bert_squad.yaml",
        *sparsity_options(name),
        f"--model.pretrained={MODEL}",
        "--model.learning_rate=1e-4",  # So narrow an encoder needs more than BERT-base's.
        "--model.attention=eager",
        "--model.dropout=0",  # No question is seen twice, and on a CPU dropout takes a quarter of each step.
        "--model.freeze_embeddings=true",
        f"--model.export_dir={folder / 'export'}",
        f"--data.train={arguments.data / arguments.train}",
        f"--data.validation={arguments.data / 'dev-v1.1.json'}",
        f"--trainer.default_root_dir={folder}",
        "--trainer.max_epochs=1",
        "--trainer.limit_val_batches=0",
        "--trainer.enable_checkpointing=false",
        "--trainer.enable_progress_bar=false",
        *arguments.options,
    ]
    cli, checkpoint = SparseCLI(options, run=False), folder / "epoch.ckpt"
    cli.trainer.callbacks.append(ModelCheckpoint(folder, checkpoint.stem, enable_version_counter=False))
    start = time.process_time()
    cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=checkpoint if checkpoint.exists() else None)
    trained = time.process_time()
    small = ls.load_compact(folder / "export").eval()
    questions = read_questions(arguments.data / "dev-v1.1.json")[:: arguments.every]
    with torch.autocast("cpu", torch.bfloat16):
        answers = answer_questions(small, cli.model.tokenizer, questions)
    checkpoint.unlink(missing_ok=True)
    return score_answers(questions, dict(enumerate(answers))) | {
        "questions": len(questions),
        "f1_by_question": [score_answers([one], {0: text})["f1"] for one, text in zip(questions, answers, strict=True)],
        "steps": cli.trainer.global_step,
        "zero_groups": 100 * float(cli.trainer.callback_metrics.get("sparsity/group_sparsity", 0)),
        "encoder_parameters": sum(parameter.numel() for parameter in small.base_model.encoder.parameters()),
        "training_minutes": (trained - start) / 60,
        "scoring_minutes": (time.process_time() - trained) / 60,
    }


def f1_change(result: Result, dense: Result) -> tuple[float, float]:
    """The mean over questions, and its standard error."""
    if any(dense[key] != result[key] for key in ("steps", "questions")):
        raise SystemExit("These runs differ in their steps or questions. Give each set of options its own --out.")
    changes = [after - before for before, after in zip(dense["f1_by_question"], result["f1_by_question"], strict=True)]
    return mean(changes), stdev(changes) / len(changes) ** 0.5


def draw(results: dict[str, Result], path: Path) -> None:
    figure = Figure((8, 3.2), layout="constrained")
    ours, papers = figure.subplots(1, 2, sharex=True, sharey=True)
    for index, (method, label) in enumerate(METHODS.items()):
        names = ["dense", *(f"{method}-{percent}" for percent in (10, 30))]
        style = {"color": f"C{index}", "marker": "osx^"[index]}
        finished = [results[name] for name in names if name in results]
        changes, errors = zip(*(f1_change(result, results["dense"]) for result in finished), strict=True)
        ours.errorbar([result["zero_groups"] for result in finished], changes, errors, capsize=3, label=label, **style)
        if method != "target":
            shares, _, scores = zip(*(PAPER[name] for name in names), strict=True)
            papers.plot(shares, [score - scores[0] for score in scores], **style)
    ours.set(title="MiniLM, measured", xlabel="Zero groups, %", ylabel="F1, less the dense run's")
    papers.set(title="BERT-base, in the AdaHSPG+ paper", xlabel="Zero groups, %")
    ours.legend(loc="lower left")
    figure.savefig(path, dpi=110)


def report(out: Path) -> None:
    results = {name: json.loads(path.read_text()) for name in RUNS if (path := out / name / "result.json").exists()}
    dense = results.get("dense")

    def row(name: str, result: Result) -> list[object]:
        return [
            *(name, f"{result['encoder_parameters']:,}"),
            *(f"{result[key]:.1f}" for key in ("zero_groups", "exact_match", "f1")),
            "{:+z.1f} ± {:.1f}".format(*f1_change(result, dense)) if dense and result is not dense else "",
            "{}% / {} / {}".format(*PAPER[name]) if name in PAPER else "",
            f"{result['training_minutes']:.1f}",
        ]

    header = ["Run", "Encoder's parameters", "Zero groups, %", "Exact match", "F1", "Change in F1", "The paper"]
    print_table([*header, "CPU-minutes of training"], (row(*each) for each in results.items()))
    if dense:
        draw(results, out / "minilm_squad.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", nargs="?", choices=RUNS, help="without one, only the table is printed")
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("LIGHTNING_SPARSE_DATA", "data")) / "squad")
    parser.add_argument("--train", default="train-v1.1-subset.json", help="the training file's name")
    parser.add_argument("--out", type=Path, default=Path("runs/minilm_benchmark"))
    parser.add_argument("--every", type=int, default=1, help="score only every n-th question")
    parser.add_argument("--options", nargs=argparse.REMAINDER, default=[], help="the rest goes to the command")
    arguments = parser.parse_args()
    if arguments.run and not (path := arguments.out / arguments.run / "result.json").exists():
        path.write_text(json.dumps(measure(arguments.run, path.parent, arguments)))
    report(arguments.out)


if __name__ == "__main__":
    main()
