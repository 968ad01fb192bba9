"""The SQuAD recipe from its shipped config, with automatic groups and no example, on the CPU or the second device."""

from pathlib import Path

import torch
import torch.distributed as dist
import transformers
from pytorch_lightning.plugins import MixedPrecision

import lightning_sparse as ls
from lightning_sparse.commands.fit import SparseCLI
from lightning_sparse.recipes.squad import answer_questions, read_questions
from tests.helpers import ROOT
from tests.helpers.second_device_cluster import placed
from tests.helpers.second_device_runs import Watch
from tests.helpers.squad_samples import WINDOW, colour_rows, save_encoder, save_rows

CONFIG = ROOT / "configs/bert_squad.yaml"
QUESTIONS = 8


def squad(device, engine=None, variant="plain"):
    """Every step sees all the questions, so that any number of ranks takes the same steps."""
    folder = Path(f"squad-{device}-{engine}-{variant}").absolute()
    encoder, questions = folder / "encoder", folder / "questions.jsonl"
    if engine is None or dist.get_rank() == 0:
        save_encoder(encoder)
        save_rows(questions, [row for row in colour_rows(100) if len(row["context"].split()) < 16][:QUESTIONS])
    if engine is not None:
        dist.barrier()
    overrides = placed(device, engine) | {"precision": "32-true"}
    if variant == "bf16":
        overrides |= {"precision": None, "plugins": MixedPrecision("bf16-mixed", device)}

    class PlacedCLI(SparseCLI):
        def instantiate_trainer(self, **kwargs):
            trainer = super().instantiate_trainer(**kwargs, **overrides)
            trainer.callbacks.append(Watch(device))
            return trainer

    options = {
        "model": {"pretrained": encoder, "export_dir": folder / "export", "learning_rate": 1e-3, "dropout": 0},
        "data": {"train": questions, "validation": questions, "cache_dir": folder / "cache", **WINDOW},
        "sparsity": {"rounds": 2},
        "trainer": {"max_epochs": 6, "check_val_every_n_epoch": 6, "default_root_dir": folder},
    }
    options["model"]["distill"] = variant != "plain"
    options["data"]["batch_size"] = QUESTIONS // overrides.get("num_nodes", 1)
    options["trainer"] |= {"enable_progress_bar": False, "num_sanity_val_steps": 0}
    flags = [f"--{part}.{name}={value}" for part, values in options.items() for name, value in values.items()]
    logged = PlacedCLI(["fit", f"--config={CONFIG}", *flags]).trainer.callback_metrics

    small = ls.load_compact(folder / "export").to(device)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder / "export")
    return {
        "removed": 1 - _linear_parameters(small) / _linear_parameters(transformers.AutoModel.from_pretrained(encoder)),
        "shapes": {name: tuple(parameter.shape) for name, parameter in small.named_parameters()},
        # Not the weights: Adam turns rounding into whole steps for those that the loss ignores, such as a key's bias.
        "scores": small(torch.arange(5, 25, device=device)[None]).start_logits.detach().log_softmax(-1),
        "answers": answer_questions(small, tokenizer, read_questions(questions), **WINDOW),
        "f1": float(logged["val/f1"]),
    }


def _linear_parameters(model):
    layers = [module for module in model.base_model.encoder.modules() if isinstance(module, torch.nn.Linear)]
    return sum(parameter.numel() for layer in layers for parameter in layer.parameters())


def assert_meets_the_target(run):
    assert 0.25 < run["removed"] <= 0.3
    assert len(run["answers"]) == QUESTIONS
    assert all(run["answers"])
