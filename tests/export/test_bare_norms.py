"""A norm with no tensors takes its size from its input when a model is compacted."""

import torch
from torch import nn

from lightning_sparse.export.size_attributes import measuring_bare_norms


def test_a_subclass_of_an_instance_norm_is_measured_with_or_without_a_batch():
    class Norm(nn.InstanceNorm1d):
        pass

    for shape in [(4, 9), (2, 4, 9)]:
        with measuring_bare_norms(norm := Norm(6)):
            norm(torch.randn(shape))
        assert norm.num_features == 4
