"""Random groups are zeroed, removed, saved and reloaded, and the outputs stay the same."""

from functools import partial

import pytest
import torch
from torch import nn

from lightning_sparse.export import compact, load_compact, save_compact
from lightning_sparse.groups.discovery import find_groups
from lightning_sparse.groups.whole import group_norms, zero_groups
from lightning_sparse.recipes.images import VGG16, MobileNetV1, ResNet18
from tests.helpers.networks import NETWORKS, assert_same, count_parameters, randomize, zero_at_random

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def round_trip(build, size, folder):
    torch.manual_seed(0)
    model, example, unseen = randomize(build()), torch.randn(1, 3, size, size), torch.randn(4, 3, size, size)
    structure = find_groups(model, example)
    masks = zero_at_random(model, structure)
    small = compact(model, example)
    save_compact(small, folder)
    reloaded = load_compact(folder, build())

    assert count_parameters(reloaded) == count_parameters(small) < count_parameters(model)
    assert repr(reloaded) == repr(small)
    assert_same(small(unseen), model(unseen))
    assert_same(reloaded(unseen), model(unseen))
    assert all(group_norms(small, family).all() for family in find_groups(small, example))
    reloaded.train()(unseen).square().sum().backward()
    assert all(parameter.grad is not None for parameter in reloaded.parameters())
    return structure, masks, small


@pytest.mark.parametrize("name", NETWORKS)
def test_each_kind_of_coupling(name, tmp_path):
    build, expected = NETWORKS[name]
    structure, _, _ = round_trip(build, 8, tmp_path)
    assert {family.name: family.count for family in structure} == expected


@pytest.mark.parametrize("network", [VGG16, ResNet18, MobileNetV1])
def test_the_papers_networks(network, tmp_path):
    structure, masks, small = round_trip(partial(network, width=0.25), 32, tmp_path)
    assert list(structure.left_out.values()) == ["it is the model's output"]
    for name, mask in masks.items():
        assert len(small.get_submodule(name).weight) == (~mask).sum()


@pytest.mark.parametrize("name", NETWORKS)
def test_a_layer_that_is_all_zero_keeps_one_group(name):
    torch.manual_seed(0)
    model, example = randomize(NETWORKS[name][0]()), torch.randn(2, 3, 8, 8)
    for family in find_groups(model, example):
        zero_groups(model, family, [True] * family.count)
    small = compact(model, example)
    assert all(parameter.numel() for parameter in small.parameters())
    assert_same(small(example), model(example))


def test_ties_and_frozen_weights_survive(tmp_path):
    def build():
        model = NETWORKS["tied weights"][0]()
        model.right.weight = nn.Parameter(model.left.weight.clone())
        return model

    model, example = NETWORKS["tied weights"][0](), torch.randn(2, 3, 8, 8)
    model.a.requires_grad_(False)
    zero_at_random(model, find_groups(model, example))
    small = compact(model, example)
    save_compact(small, tmp_path)
    for result in (small, load_compact(tmp_path, build())):
        assert result.left.weight is result.right.weight
        assert result.left.weight.shape[0] < 8
        assert [name for name, p in result.named_parameters() if not p.requires_grad] == ["a.weight", "a.bias"]
