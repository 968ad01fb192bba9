"""What the audit of the shard map, and the recount at the end, cost for BERT-base on two ranks.

python -m benchmarks.audit_cost
"""

import tempfile
import time

import pytorch_lightning as pl
import torch
from torch.distributed.fsdp import fully_shard
from transformers import BertConfig, BertModel
from transformers.models.bert.modeling_bert import BertLayer

import lightning_sparse as ls
from lightning_sparse.run import sparsifier
from tests.helpers.engines import distributed_trainer
from tests.helpers.launching import launch
from tests.helpers.problem import Batches

ENGINES = ("ddp", "zero2", "zero3", "fsdp1", "fsdp2")


class Bert(pl.LightningModule):
    def __init__(self, engine: str) -> None:
        super().__init__()
        self.engine, self.bert = engine, BertModel(BertConfig(), add_pooling_layer=False)
        self.example_input_array = torch.ones(1, 8, dtype=torch.long)

    def configure_model(self) -> None:
        if self.engine == "fsdp2":
            for unit in (*self.bert.encoder.layer, self.bert):
                fully_shard(unit, mesh=self.device_mesh["data_parallel"])

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        return self.bert(tokens).last_hidden_state

    def training_step(self, batch: torch.Tensor) -> torch.Tensor:
        return self(batch)[..., 0].square().mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), 1e-4)


def on_a_rank(engine: str) -> dict[str, float]:
    seconds = {}

    def timed(name: str) -> None:
        function = getattr(sparsifier, name)

        def run(*arguments: object) -> None:
            torch.distributed.barrier()
            start, processor = time.perf_counter(), time.process_time()
            function(*arguments)
            seconds[name], seconds[f"{name}, CPU"] = time.perf_counter() - start, time.process_time() - processor

        setattr(sparsifier, name, run)

    timed("audit")
    timed("recount")
    buckets = dict.fromkeys(("sub_group_size", "reduce_bucket_size", "allgather_bucket_size"), 2 * 10**8)
    options = {"fsdp1": {"auto_wrap_policy": {BertLayer}}, "zero2": buckets, "zero3": buckets}.get(engine)
    callback = ls.SparsityCallback(prune_after=0, prune_for=1, verbose=False)
    trainer = distributed_trainer(engine, callback, strategy_options=options, max_steps=1)
    trainer.fit(Bert(engine), Batches([torch.ones(1, 8, dtype=torch.long)]))
    return seconds


if __name__ == "__main__":
    for engine in ENGINES:
        with tempfile.TemporaryDirectory() as folder:
            seconds = launch("benchmarks.audit_cost:on_a_rank", 2, folder, engine)[0]
        print(engine, ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items()), flush=True)
