"""A network with every awkward layout, and ways to train it under a given DeepSpeed config."""

import copy
import functools
import os

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import lightning_sparse as ls
from tests.helpers import problem
from tests.helpers.engines import AtEnd, share_of, whole_weights
from tests.helpers.launching import launch

SAMPLES = 30
FAMILIES = [
    ls.GroupFamily("taps", {"conv.weight": 1}),
    ls.GroupFamily("hidden", {"hidden.weight": 0, "hidden.bias": 0}),
    ls.GroupFamily("shared", {"shared.weight": 1}),
]
METHODS = {
    "hspg": ls.HSPG(1.05, prox_for=3, epsilon=0.8),
    "prox_svrg": ls.ProxSVRG(1.3),
}


class Awkward(pl.LightningModule):
    """Tied, frozen and unused weights, of sizes that no number of ranks divides."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(3)
            self.frozen = nn.Linear(problem.FEATURES, 12).requires_grad_(False)
            self.conv = nn.Conv2d(3, 5, 2)
            self.hidden = nn.Linear(5, 7)
            self.shared, self.tied = nn.Linear(7, 7), nn.Linear(7, 7)
            self.tied.weight = self.shared.weight
            self.unused = nn.Linear(1, 3)
            self.out = nn.Linear(7, 1)
            self.skip = nn.Linear(problem.FEATURES, 7, bias=False)

    def forward(self, x):
        taps = self.conv(self.frozen(x).view(-1, 3, 2, 2)).flatten(1).tanh()
        hidden = self.hidden(taps).tanh() + self.skip(x)
        return self.out(self.tied(self.shared(hidden).tanh()) + hidden)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return (self(x).float() - y).square().mean() / 2

    def parameter_groups(self):
        weights, biases = ([p for n, p in self.named_parameters() if n.endswith(kind)] for kind in ("weight", "bias"))
        return [{"params": []}, {"params": weights, "lr": 0.08}, {"params": biases, "lr": 0.05}]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameter_groups())


def callback(method):
    return ls.SparsityCallback(METHODS[method], groups=FAMILIES, verbose=False)


def config(stage, zero=None, **others):
    """Stage 3 gets several sub-groups and some persistent parameters. Small buffers start quickly."""
    small = {"sub_group_size": 20, "stage3_param_persistence_threshold": 10}
    small |= {"reduce_bucket_size": 1000, "allgather_bucket_size": 1000}
    return {
        "zero_optimization": {"stage": stage, **small, **(zero or {})},
        "zero_allow_untested_optimizer": True,
        **others,
    }


def trainer_for(settings, *callbacks, strategy=None, **options):
    made = ls.CPUDeepSpeedStrategy(config=copy.deepcopy(settings), **(strategy or {}))
    options = {"max_epochs": 2, "devices": int(os.environ["WORLD_SIZE"]), **options}
    return problem.trainer(*callbacks, strategy=made, use_distributed_sampler=False, **options)


def working_weights(trainer):
    return {name: weight.float() for name, weight in whole_weights(trainer, master=False).items()}


def fit(settings, *callbacks, module=None, keep=working_weights, ckpt_path=None, **options):
    end = AtEnd(keep)
    trainer = trainer_for(settings, *callbacks, end, **options)
    trainer.fit(module or Awkward(), share_of(problem.loader(SAMPLES), trainer), ckpt_path=ckpt_path)
    return end.result


@functools.cache
def one_process(method, clip=None):
    module = Awkward()
    problem.trainer(callback(method), max_epochs=2, gradient_clip_val=clip).fit(module, problem.loader(SAMPLES))
    return problem.weights(module)


def allow_fp16(patch):
    """DeepSpeed asks for a CPU with fp16 instructions, though torch can do without them."""
    from deepspeed.accelerator import get_accelerator

    patch.setattr(type(get_accelerator()), "is_fp16_supported", lambda _: True)


def results_of(module, checks, ranks=2):
    """A fixture that runs a module's checks in one launch, and looks up what each returned."""

    @pytest.fixture(scope="module")
    def result(tmp_path_factory):
        by_rank = launch(
            "tests.helpers.engines:run_checks", ranks, tmp_path_factory.mktemp("deepspeed"), module, checks
        )
        return lambda *key, rank=0: by_rank[rank][key]

    return result
