"""The SQuAD recipe across processes on one CPU machine, with real models. It fails if a check does.

    python benchmarks/squad_distributed.py ranks    # one and two ranks give the same score
    python benchmarks/squad_distributed.py nodes    # BERT on two nodes with ZeRO-2: target, W&B, export and reload

$LIGHTNING_SPARSE_DATA/squad must hold dev-v1.1.json and the training file.
"""

import argparse
import csv
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import lightning_sparse as ls
from lightning_sparse.recipes.squad import answer_questions, read_questions
from lightning_sparse.recipes.squad.encoders import load_encoder, load_tokenizer

CONFIGS = Path(__file__).parents[1] / "configs"
COMMAND = ["-m", "lightning_sparse.cli"]
TARGET = 0.3


def run_together(commands: list[list[str]]) -> None:
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "WANDB_MODE": "offline"}
    processes = [subprocess.Popen([sys.executable, *command], env=environment) for command in commands]
    try:
        if any(process.wait() for process in processes):
            sys.exit("A process failed.")
    finally:
        for process in processes:
            process.terminate()


def options(data: Path, train: str, folder: Path, *configs: str) -> list[str]:
    """Short windows, so that most questions have several."""
    return [
        *(f"--config={CONFIGS / config}" for config in ("bert_squad.yaml", *configs)),
        f"--data.train={data / train}",
        f"--data.validation={data / 'dev-v1.1.json'}",
        "--data.max_length=128",
        "--data.overlap=32",
        f"--trainer.default_root_dir={folder}",
        "--trainer.accelerator=cpu",
        "--trainer.enable_progress_bar=false",
    ]


def ranks(data: Path, train: str, folder: Path) -> None:
    scores = []
    for count in (1, 2):
        given = [
            *options(data, train, folder / str(count), "squad/distilbert_short.yaml"),
            "--data.max_validation_questions=201",
            f"--trainer.devices={count}",
            "--trainer.precision=bf16-true",
            "--trainer.logger=CSVLogger",
            f"--trainer.logger.save_dir={folder / str(count)}",
        ]
        run_together([[*COMMAND, "validate", *given]])
        (row,) = csv.DictReader(next((folder / str(count)).rglob("metrics.csv")).read_text().splitlines())
        scores.append((row["val/exact_match"], row["val/f1"]))
    print(f"Exact match and F1 on one rank: {scores[0]}; on two: {scores[1]}")
    assert scores[0] == scores[1]


def nodes(data: Path, train: str, folder: Path) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    given = [
        *options(data, train, folder, "overlays/zero2.yaml", "overlays/two_nodes.yaml", "overlays/wandb.yaml"),
        f"--model.export_dir={folder / 'from_fit'}",
        "--data.batch_size=2",
        "--data.max_validation_questions=8",
        f"--sparsity.target_sparsity={TARGET}",
        "--trainer.strategy=deepspeed_cpu_stage_2",
        "--trainer.max_steps=12",
        "--trainer.log_every_n_steps=1",
        "--trainer.enable_checkpointing=false",
        f"--trainer.logger.save_dir={folder}",
    ]
    agent = ["-m", "torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    run_together([[*agent, f"--node-rank={node}", *COMMAND, "fit", *given] for node in range(2)])
    run_together([[*COMMAND, "export", str(folder / "final.ckpt"), str(folder / "from_checkpoint")]])

    small, again = (ls.load_compact(folder / name) for name in ("from_fit", "from_checkpoint"))
    torch.testing.assert_close(small.state_dict(), again.state_dict(), rtol=0, atol=0)
    dense = load_encoder("google-bert/bert-base-uncased")[0]
    sizes = [sum(p.numel() for p in model.bert.encoder.parameters()) for model in (small, dense)]
    removed = 1 - sizes[0] / sizes[1]
    questions = read_questions(data / "dev-v1.1.json")[:2]
    answers = answer_questions(again, load_tokenizer(str(folder / "from_checkpoint")), questions)
    runs = list(folder.rglob("*.wandb"))
    print(f"Removed {removed:.2%} of the encoder for a target of {TARGET:.0%}; {len(runs)} W&B run; answers: {answers}")
    assert TARGET - 0.001 < removed <= TARGET
    assert len(runs) == 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=["ranks", "nodes"])
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("LIGHTNING_SPARSE_DATA", "data")) / "squad")
    parser.add_argument("--train", default="train-v1.1-subset.json", help="the training file's name")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        {"ranks": ranks, "nodes": nodes}[arguments.check](arguments.data, arguments.train, Path(folder))


if __name__ == "__main__":
    main()
