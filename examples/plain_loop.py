"""AdaHSPG+ in a plain PyTorch loop: find which blocks of features a linear model needs.

python examples/plain_loop.py
"""

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_sparse as ls


def main() -> None:
    torch.manual_seed(0)
    x = torch.randn(1024, 50)
    y = x[:, :20] @ torch.randn(20, 1)  # Only the first four blocks of five features matter.
    batches = DataLoader(TensorDataset(x, y), batch_size=64, shuffle=True)
    model = nn.Linear(50, 1)

    def loss_fn(batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(model(batch[0]), batch[1])

    blocks = ls.GroupFamily("blocks", {"weight": 1}, count=10)
    base = torch.optim.SGD(model.parameters(), lr=0.05)
    optimizer = ls.SparseOptimizer(base, model, ls.AdaHSPG(lam=0.05), groups=[blocks])

    for _ in range(30):
        optimizer.begin_epoch(batches, loss_fn)  # Takes the full gradient, and picks this epoch's kind of step.
        for batch in batches:

            def closure(batch: list[Tensor] = batch) -> Tensor:
                optimizer.zero_grad()
                loss = loss_fn(batch)
                loss.backward()
                return loss

            optimizer.step(closure)

    print(f"group sparsity: {optimizer.metrics()['sparsity/group_sparsity']:.0%}")
    print("blocks in use:", model.weight.view(10, 5).any(dim=1).nonzero().flatten().tolist())


if __name__ == "__main__":
    main()
