"""Prune a transformer inside your own LightningModule, which knows nothing about sparsity.

python examples/prune_bert_squad.py --train train-v1.1.json --steps 2000 --export runs/small_bert
"""

import argparse

import pytorch_lightning as pl
import torch
from transformers import AutoModelForQuestionAnswering, AutoTokenizer

import lightning_sparse as ls
from lightning_sparse.recipes.squad import SquadData


class Reader(pl.LightningModule):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.model = AutoModelForQuestionAnswering.from_pretrained(name).train()

    def training_step(self, batch: dict[str, torch.Tensor]) -> torch.Tensor:
        inputs = {name: values for name, values in batch.items() if name not in ("question", "offsets")}
        return self.model(**inputs).loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=3e-5)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilbert-base-cased-distilled-squad")
    parser.add_argument("--train", default="rajpurkar/squad", help="a SQuAD file, or a hub name")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--export", default="runs/small_bert")
    args = parser.parse_args(argv)

    reader = Reader(args.model)
    batches = SquadData(args.train, tokenizer=args.model).train_dataloader()
    sparsity = ls.SparsityCallback(target_sparsity=0.4, target_unit="parameters")
    pl.Trainer(max_steps=args.steps, devices=1, precision="bf16-mixed", callbacks=[sparsity]).fit(reader, batches)

    small = ls.compact(reader.model)
    print(ls.compare(reader.model, small))
    ls.save_compact(small, args.export, tokenizer=AutoTokenizer.from_pretrained(args.model))


if __name__ == "__main__":
    main()
