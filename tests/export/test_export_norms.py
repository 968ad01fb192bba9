"""Norm layers shrink and load whichever class they have."""

import json

import pytest
import torch
from pytorch_lightning.plugins import TorchSyncBatchNorm
from torch import nn

import lightning_sparse as ls
from lightning_sparse.export.folder import RECORD, _seal

X = torch.randn(5, 4, 3, generator=torch.Generator().manual_seed(0))


class OwnBatchNorm(nn.modules.batchnorm._BatchNorm):
    def _check_input_dim(self, input):
        pass


def network(norm=nn.BatchNorm1d):
    return nn.Sequential(nn.Conv1d(4, 6, 1), norm(6), nn.ReLU(), nn.Conv1d(6, 2, 1))


def save_half(net, folder):
    for parameter in net[:2].parameters():
        parameter.data[:3] = 0
    small = ls.compact(net, X)
    assert small[1].num_features == 3
    ls.save_compact(small, folder)


def assert_loads(folder, fresh, net):
    assert ls.load_compact(folder, fresh)[1].num_features == 3
    torch.testing.assert_close(fresh(X), net.eval()(X))


TRAINED = {
    "synchronized": lambda: TorchSyncBatchNorm().apply(network()),
    "after_sync_batchnorm": lambda: TorchSyncBatchNorm().revert(TorchSyncBatchNorm().apply(network())),
    "own_class": lambda: network(OwnBatchNorm),
}


@pytest.mark.parametrize("build", TRAINED.values(), ids=TRAINED)
def test_an_export_loads_into_its_own_kind_of_norm_and_into_torchs(build, tmp_path):
    save_half(net := build(), tmp_path)
    assert_loads(tmp_path, build(), net)
    assert_loads(tmp_path, network(), net)


@pytest.mark.parametrize("norm", [OwnBatchNorm, nn.BatchNorm1d])
def test_an_export_that_did_not_record_a_norms_width_loads(norm, tmp_path):
    save_half(net := network(OwnBatchNorm), tmp_path)
    record = json.loads((tmp_path / RECORD).read_text())
    del record["sha256"], record["sizes"]["1.num_features"]
    (tmp_path / RECORD).write_text(json.dumps({**record, "sha256": _seal(record)}))
    assert_loads(tmp_path, network(norm), net)
