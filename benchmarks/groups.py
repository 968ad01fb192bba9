"""Times group discovery on pretrained models, then removes random groups and checks the reloaded export.

python benchmarks/groups.py
"""

import tempfile
import time
from typing import Any

import torch
import transformers
from torch import Tensor

from lightning_sparse.export import compact, compare, load_compact, save_compact
from lightning_sparse.groups.discovery import find_groups
from lightning_sparse.groups.whole import zero_groups

SHARE_ZEROED = 0.3


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    transformers.logging.set_verbosity_error()
    tokens, image = torch.randint(1000, 20000, (1, 384)), torch.randn(1, 3, 224, 224)
    cases = [
        ("google-bert/bert-base-uncased", transformers.AutoModelForMaskedLM, tokens),
        ("microsoft/resnet-50", transformers.AutoModelForImageClassification, image),
        ("distilbert/distilgpt2", transformers.AutoModelForCausalLM, tokens),
    ]
    print("| Model | Families | Groups | Discovery, CPU s | Parameters left | FLOPs left | Latency left | Error |")
    print("|---|---|---|---|---|---|---|---|")
    for name, cls, example in cases:
        print(f"| `{name}` | {' | '.join(measure(cls.from_pretrained(name), example))} |", flush=True)


def measure(model: Any, example: Tensor) -> list[str]:
    start = time.process_time()
    structure = find_groups(model, example)
    seconds = time.process_time() - start

    for family in structure:
        zero_groups(model, family, torch.rand(family.count) < SHARE_ZEROED)
    with tempfile.TemporaryDirectory() as directory:
        save_compact(compact(model), directory)
        small = load_compact(directory)
    with torch.no_grad():
        expected = model(example).logits
        error = (small(example).logits - expected).abs().max() / expected.abs().max()
    if model.can_generate():
        prompt = example[:, :8]
        assert torch.equal(*(each.generate(prompt, max_new_tokens=20, do_sample=False) for each in (small, model)))

    report = compare(model, small, example, seconds=8)
    left = [getattr(report.small, cost) / getattr(report.dense, cost) for cost in ("parameters", "flops", "seconds")]
    counts = [len(structure), sum(family.count for family in structure)]
    return [*(f"{n:,}" for n in counts), f"{seconds:.2f}", *(f"{share:.0%}" for share in left), f"{error:.1e}"]


if __name__ == "__main__":
    main()
