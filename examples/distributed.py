"""One module under any strategy, then a smaller model from its checkpoint.

On a laptop:      python examples/distributed.py --strategy deepspeed_cpu_stage_3 --accelerator cpu --devices 2
On one GPU node:  python examples/distributed.py --strategy deepspeed_stage_3
On each of two:   torchrun --nnodes 2 --node-rank RANK --nproc-per-node gpu --master-addr HOST --max-restarts 3 \\
                      examples/distributed.py --strategy deepspeed_stage_3 --nodes 2
With SLURM:       sbatch examples/slurm.sh
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_sparse as ls


class Classifier(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(32, 256), nn.GELU(), nn.Linear(256, 256), nn.GELU(), nn.Linear(256, 4))
        self.example_input_array = torch.ones(1, 32)

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=3e-3)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--strategy", default="ddp")
    parser.add_argument("--accelerator", default="auto")
    parser.add_argument("--devices", type=int, help="on each node; by default, all")
    parser.add_argument("--nodes", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/distributed"), help="a folder that all nodes share")
    args = parser.parse_args(argv)

    pl.seed_everything(0)
    x = torch.randn(2048, 32)
    batches = DataLoader(TensorDataset(x, x[:, :4].argmax(dim=1)), batch_size=128, shuffle=True)
    trainer = pl.Trainer(
        strategy=args.strategy,
        accelerator=args.accelerator,
        devices=args.devices or "auto",
        num_nodes=args.nodes,
        max_epochs=5,
        default_root_dir=args.out,
        callbacks=[
            ls.SparsityCallback(target_sparsity=0.75, target_unit="parameters"),
            ModelCheckpoint(args.out, save_last=True, enable_version_counter=False),
        ],
    )
    trainer.fit(
        Classifier(), batches, ckpt_path="last"
    )  # After a restart, this goes on from the last whole checkpoint.

    if trainer.is_global_zero:
        model = ls.load_weights(args.out / "last.ckpt", Classifier())
        small = ls.compact(model)
        print(ls.compare(model, small))
        ls.save_compact(small, args.out / "small")


if __name__ == "__main__":
    main()
