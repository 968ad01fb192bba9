"""DistilGPT2, pruned with no training: its perplexity on SQuAD's passages, over the dense model's.

    python benchmarks/refit_gpt2.py --train data/squad/train-v1.1.json --dev data/squad/dev-v1.1.json

It calibrates on training passages. The first 12 dev articles are for choosing settings (--tuning), and the other 36
for the result. Passages are drawn at random, joined, and cut into windows of 128 tokens.
"""

import argparse
import random
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from records import Records, Result, print_table
from step_cost import milliseconds_in_turns
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import lightning_sparse as ls
from lightning_sparse.recipes.squad import Question, read_questions

MODEL = "distilbert/distilgpt2"
TUNING_ARTICLES = 12
TOKENS, BATCH_SIZE = 128, 4


def windows(questions: list[Question], tokenizer: Any, count: int) -> tuple[Tensor, ...]:
    passages = list(dict.fromkeys(question.context for question in questions))
    random.Random(0).shuffle(passages)
    tokens = [token for passage in passages for token in tokenizer(passage + "\n\n")["input_ids"]]
    if len(tokens) < count * TOKENS:
        raise SystemExit(f"The passages fill {len(tokens) // TOKENS} windows, not {count}. Ask for fewer.")
    return torch.tensor(tokens[: count * TOKENS]).view(count, TOKENS).split(BATCH_SIZE)


def loss(model: nn.Module, batch: Tensor) -> Tensor:
    return model(input_ids=batch, labels=batch, use_cache=False).loss


@torch.no_grad()
@torch.autocast("cpu", torch.bfloat16)
def losses(model: nn.Module, batches: tuple[Tensor, ...]) -> Result:
    return {"losses": [float(loss(model, batch)) for batch in batches]}


@torch.no_grad()
def speed_up(dense: nn.Module, small: nn.Module, tokens: Tensor) -> float:
    """In fp32, on one window."""
    before, after = milliseconds_in_turns(
        *(partial(model, tokens, use_cache=False) for model in (dense, small)), turns=2
    )
    return before / after


def block_parameters(model: Any) -> int:
    return sum(parameter.numel() for parameter in model.transformer.h.parameters())


def run(dense: Any, share: float, calibration: tuple[Tensor, ...], scored: tuple[Tensor, ...]) -> Result:
    start = time.process_time()
    with torch.autocast("cpu", torch.bfloat16):
        # The target is a share of the linear layers, and the blocks have a few normalization weights besides.
        small = ls.prune(dense, calibration, share + 0.0005, target_unit="parameters", loss_fn=loss)
    return {
        "seconds": time.process_time() - start,
        "removed": 1 - block_parameters(small) / block_parameters(dense),
        "speed_up": speed_up(dense, small, scored[0][:1]),
        "speed_up_without_head": speed_up(dense.transformer, small.transformer, scored[0][:1]),
        **losses(small, scored),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", required=True, help="SQuAD's training file, or a part of it")
    parser.add_argument("--dev", required=True, help="SQuAD's dev-v1.1.json")
    parser.add_argument("--records", type=Path, default=Path("runs/benchmarks/refit_gpt2.jsonl"))
    parser.add_argument("--removed", type=float, default=0.3, help="the share of the blocks' parameters")
    parser.add_argument("--calibration", type=int, default=128, help="windows to calibrate on")
    parser.add_argument("--scored", type=int, default=64, help="windows to score")
    parser.add_argument("--tuning", action="store_true", help="score the first 12 dev articles")
    args = parser.parse_args()
    records, tokenizer, dev = Records(args.records), AutoTokenizer.from_pretrained(MODEL), read_questions(args.dev)
    tuning = list(dict.fromkeys(question.title for question in dev))[:TUNING_ARTICLES]
    scored = windows([q for q in dev if (q.title in tuning) == args.tuning], tokenizer, args.scored)
    calibration = windows(read_questions(args.train), tokenizer, args.calibration)
    # On a CPU in bf16, eager attention is the faster to differentiate.
    dense = AutoModelForCausalLM.from_pretrained(MODEL, attn_implementation="eager").eval()

    text = f"{'tuning' if args.tuning else 'report'}/{args.scored}"
    result = records.get(f"{args.removed}/{args.calibration}/{text}", run, dense, args.removed, calibration, scored)
    before, after = (torch.tensor(r["losses"]) for r in (records.get(f"dense/{text}", losses, dense, scored), result))
    ratio, error = (after - before).mean().exp(), (after - before).std() / len(scored) ** 0.5
    row = {
        "Removed from the blocks": f"{result['removed']:.1%}",
        "Dense perplexity": f"{before.mean().exp():.1f}",
        "Pruned": f"{after.mean().exp():.1f}",
        "Ratio, with standard error": f"{ratio:.3f} ± {ratio * error:.3f}",
        "Speed-up": f"{result['speed_up']:.2f}",
        "Without the output layer": f"{result['speed_up_without_head']:.2f}",
        "CPU-seconds to prune": f"{result['seconds']:.0f}",
    }
    print_table(list(row), [list(row.values())])


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
