"""A job for torchrun: ``ENGINE CASE [FAULT ...]``. Its n-th start meets the n-th fault. It writes ``weights.pt``."""

import os
import signal
import sys
from pathlib import Path

import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from tests import problem
from tests.engines import AtEnd, distributed_trainer, share_of


class Faulty(problem.Regression):
    fault = None

    def die_if(self, fault, epoch):
        if (self.fault, self.current_epoch, self.global_rank) == (fault, epoch, 1):
            Path(f"met-{fault}").touch()
            if fault == "error":
                raise RuntimeError("one rank fails")
            os.kill(os.getpid(), signal.SIGKILL)

    def training_step(self, batch, batch_idx):
        if batch_idx == 2:
            is_extra_pass = "log" in vars(self)
            self.die_if(*(("snapshot", 2) if is_extra_pass else ("mid_epoch", 1)))
            self.die_if("error", 0)
        return self.loss(batch)


def main(engine, case, *faults):
    module, end, start = Faulty(), AtEnd(), int(os.environ["TORCHELASTIC_RESTART_COUNT"])
    module.fault = faults[start] if start < len(faults) else None
    save = torch.save

    def die_while_writing(contents, file, *args, **kwargs):
        if "last" in str(file):
            if (module.fault, module.current_epoch, module.global_rank) == ("save", 2, 1):
                Path(file).write_bytes(b"half a file")
            module.die_if("save", 2)
        save(contents, file, *args, **kwargs)

    torch.save = die_while_writing
    last = ModelCheckpoint("checkpoints", save_last=True, enable_version_counter=False)
    trainer = distributed_trainer(engine, problem.callback(case), end, last, enable_checkpointing=True)
    trainer.fit(module, share_of(problem.loader(), trainer), ckpt_path="last")
    if trainer.is_global_zero:
        save(
            {"weights": end.result, "resumed": trainer.ckpt_path is not None, "nodes": trainer.num_nodes}, "weights.pt"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
