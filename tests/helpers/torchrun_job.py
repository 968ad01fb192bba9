"""A job that meets faults: ``ENGINE CASE [FAULT ...]``. Under torchrun, its n-th start meets the n-th fault.

It notes the step at which each start begins in ``starts``, and writes ``weights.pt`` at the end.
"""

import os
import signal
import sys
from pathlib import Path

import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from tests.helpers import problem
from tests.helpers.engines import AtEnd, FullyShards, distributed_trainer, share_of


class Faulty(FullyShards, problem.Regression):
    fault = None

    def meets(self, fault, epoch, rank=1):
        return (self.fault, self.current_epoch, self.global_rank) == (fault, epoch, rank)

    def die(self):
        Path(f"met-{self.fault}").touch()
        os.kill(os.getpid(), signal.SIGKILL)

    def on_train_start(self):
        if self.global_rank == 0:
            with Path("starts").open("a") as starts:
                print(self.global_step, file=starts)

    def training_step(self, batch, batch_idx):
        if batch_idx == 2:
            is_extra_pass = "log" in vars(self)
            if self.meets("snapshot", 2) if is_extra_pass else self.meets("mid_epoch", 1):
                self.die()
            if self.meets("error", 0):
                raise RuntimeError("one rank fails")
        return self.loss(batch)


def die_in_saves(module, strategy, writer):
    """In "save", half of each new file is written. In "swap", the new checkpoint is about to get its name."""
    save, epochs = strategy.save_checkpoint, []

    def torn_save(checkpoint, filepath, storage_options=None):
        save(checkpoint, filepath, storage_options=storage_options)
        epochs.append(module.current_epoch)
        if module.meets("save", 2, writer) and epochs.count(2) == 2:  # An epoch's second save is "last.ckpt".
            for file in filter(Path.is_file, [Path(filepath), *Path(filepath).rglob("*")]):
                os.truncate(file, file.stat().st_size // 2)
            module.die()

    def on_event(event, arguments):
        if event == "os.rename" and Path(arguments[1]).name == "last.ckpt" and module.meets("swap", 2, 0):
            module.die()

    strategy.save_checkpoint = torn_save
    sys.addaudithook(on_event)


def run(engine, case, fault=None):
    module, end = Faulty("adamw"), AtEnd()  # FSDP cannot resume an optimizer that has no state.
    module.fault = fault
    last = ModelCheckpoint("checkpoints", save_last=True, enable_version_counter=False)
    trainer = distributed_trainer(engine, problem.callback(case), end, last, enable_checkpointing=True)
    die_in_saves(module, trainer.strategy, writer=0 if engine == "ddp" else 1)
    trainer.fit(module, share_of(problem.loader(), trainer), ckpt_path="last")
    if trainer.is_global_zero:
        torch.save({"weights": end.result, "nodes": trainer.num_nodes}, "weights.pt")


if __name__ == "__main__":
    engine, case, *faults = sys.argv[1:]
    run(engine, case, *faults[int(os.environ["TORCHELASTIC_RESTART_COUNT"]) :][:1])
