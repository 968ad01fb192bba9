"""A model that opens autocast itself is checked in the precision that it computes in."""

import pytest
import torch
from torch import nn

import lightning_sparse as ls
from lightning_sparse.export import compaction


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(8, 300), nn.ReLU(), nn.Linear(300, 64))

    def forward(self, x):
        with torch.autocast("cpu", torch.bfloat16):
            return self.layers(x).float()


def test_rounding_in_bf16_passes_and_a_wrong_model_does_not():
    model, x = Mixed(), torch.randn(256, 8)
    other = Mixed()
    other.load_state_dict(model.state_dict())
    other.layers[2].weight.data *= 1.002
    assert not torch.allclose(other(x), model(x), rtol=0, atol=1e-4)
    compaction._require_same_outputs(model, other, x, inner=False)
    other.layers[2].weight.data *= 1.2
    with pytest.raises(ls.SparsityError, match="differs"):
        compaction._require_same_outputs(model, other, x, inner=False)
