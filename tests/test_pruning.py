"""``prune``: what stays takes over the work of what goes."""

import copy
import gc
import random
import warnings

import pytest
import pytorch_lightning as pl
import torch
import transformers
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import lightning_sparse as ls
from lightning_sparse.refit import replay
from tests.helpers import twins
from tests.helpers.twins import NETWORKS, batches, error, size

pytestmark = pytest.mark.filterwarnings("error::lightning_sparse.SparsityWarning")


def prune(model, target=0.5, data=None, **options):
    return ls.prune(model, batches() if data is None else data, target, **{"loss_fn": twins.loss, **options})


def assert_same(model, other, tolerance=0.0):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", NETWORKS)
def test_twins_go_at_almost_no_cost(name):
    model = NETWORKS[name]()
    small = prune(model)
    example = batches()[0][0]
    before, after = (ls.find_groups(m, example) for m in (model, small))
    assert [family.count for family in after] == [family.count // 2 for family in before]
    assert error(model, small) < 0.03


def test_several_targets_take_one_calibration_and_give_what_each_gives_alone():
    model, backward_passes = NETWORKS["residual"](), []

    def counting(model, batch):
        if (loss := twins.loss(model, batch)).requires_grad:
            loss.register_hook(backward_passes.append)
        return loss

    several = prune(model, (0.7, 0.2), loss_fn=counting, target_unit="parameters")
    assert len(backward_passes) == 1 + len(batches())
    assert size(several[0]) < size(several[1]) < size(model)
    for small, target in zip(several, (0.7, 0.2), strict=True):
        assert_same(small, prune(model, target, target_unit="parameters"))


def test_a_small_budget_takes_more_passes_and_gives_the_same_model():
    model, passes = NETWORKS["normalized"](), {}
    for budget in (25_000, 1e9):

        def counting(model, batch, budget=budget):
            passes[budget] = passes.get(budget, 0) + torch.is_grad_enabled()
            return twins.loss(model, batch)

        passes[budget, "model"] = prune(model, loss_fn=counting, memory_budget=budget)
    assert passes[25_000] > passes[1e9]
    assert_same(passes[25_000, "model"], passes[1e9, "model"], 1e-6)


def test_memory_does_not_grow_with_the_data():
    def peak(count):
        model, sizes = NETWORKS["residual"](), []

        def measuring(model, batch):
            if len(sizes) < 12 and batch[1][0] < 0:
                tensors = [t for t in gc.get_objects() if type(t) is torch.Tensor]
                sizes.append(
                    sum({t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}.values())
                )
            return twins.loss(model, batch)

        def stream():
            for seed in range(count):
                x, y = batches(1, seed=seed)[0]
                y[0] = -100 if seed == count - 1 else y[0]
                yield x, y

        prune(model, data=stream(), loss_fn=measuring)
        assert len(sizes) > 4
        return max(sizes)

    gc.collect()
    gc.disable()
    try:
        gc.freeze()
        assert peak(24) < 1.05 * peak(3)
    finally:
        gc.unfreeze()
        gc.enable()


def test_the_model_and_the_random_streams_are_left_as_they_were():
    model = nn.Sequential(NETWORKS["normalized"](), nn.Dropout())
    twins.loss(model, batches()[0]).backward()
    model[0][0].weight.requires_grad_(False)
    model[0][1].eval()
    before, gradients = copy.deepcopy(model), [p.grad for p in model.parameters()]
    shuffled = DataLoader(TensorDataset(*batches(1, 256)[0]), 64, shuffle=True)
    streams = torch.get_rng_state(), random.getstate()
    with torch.no_grad():
        small = prune(model, data=shuffled)
    assert_same(model, before)
    assert torch.equal(torch.get_rng_state(), streams[0]) and random.getstate() == streams[1]
    assert all(p.grad is gradient for p, gradient in zip(model.parameters(), gradients, strict=True))
    for other in (model, small):
        assert [m.training for m in other.modules()] == [m.training for m in before.modules()]
        assert [p.requires_grad for p in other.parameters()] == [p.requires_grad for p in before.parameters()]
        assert not any(m._forward_hooks or m._forward_pre_hooks or "forward" in vars(m) for m in other.modules())


class Lit(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net, self.teacher = NETWORKS["linear"](), NETWORKS["linear"]()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        mixed = batch[0] + 0.1 * torch.randn_like(batch[0])
        with torch.no_grad():
            taught = self.teacher(mixed)
        self.log("loss", loss := F.mse_loss(self(mixed), taught))
        return {"loss": loss}


def test_a_lightning_module_needs_no_loss_and_its_teacher_stays_whole(tmp_path):
    module = Lit()
    with pytest.warns(ls.SparsityWarning) as caught:
        small = ls.prune(module, batches(), 0.5)
    assert "No gradient of the loss reaches ['teacher.1', 'teacher.3']" in str(caught[-1].message)
    assert_same(small.teacher, module.teacher)
    assert (small.net[1].out_features, small.net[3].out_features) == (8, 4)
    assert error(module, small) < 0.03
    ls.save_compact(small, tmp_path)
    assert_same(ls.load_compact(tmp_path, Lit()), small)


class Scaled(nn.Linear):
    def forward(self, x):
        return super().forward(2 * x)


def test_a_follower_that_cannot_be_refitted_is_named_and_its_groups_cost_in_full():
    model = nn.Sequential(nn.Flatten(), twins.twinned(nn.Linear(108, 8)), nn.ReLU(), Scaled(8, 4))
    model[3].weight.data[:, [1, 5]] *= 1e-3
    with pytest.warns(ls.SparsityWarning, match="'3': it is not one of torch's own"):
        small = prune(model, 0.25)
    # Twins of any other pair would have been free for a follower that could be refitted.
    assert torch.equal(small[1].weight, model[1].weight[[0, 2, 3, 4, 6, 7]])


def test_a_follower_too_wide_for_the_budget_is_named():
    with pytest.warns(ls.SparsityWarning, match="'3': its statistics need a memory_budget of 20,800 bytes"):
        assert size(prune(NETWORKS["flattened"](), memory_budget=20_000)) == 4 * 28 + 37 * 4


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_precisions(dtype):
    model = NETWORKS["linear"]()
    small = prune(copy.deepcopy(model).to(dtype))
    assert {p.dtype for p in small.parameters()} == {dtype}
    assert size(small) < size(model) / 2 and error(model, small) < 0.06


def test_under_autocast():
    model = NETWORKS["normalized"]()
    with torch.autocast("cpu", torch.bfloat16):
        small = prune(model)
        x = batches()[0][0]
        assert torch.equal(small.eval()(x), copy.deepcopy(small)(x))
    assert error(model, small) < 0.1


def test_the_targets_options():
    model = nn.Sequential(nn.Flatten(), nn.Linear(108, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 4))
    assert prune(model, 0.5, exclude=["1"])[3].weight.shape == (16, 32)
    assert prune(model, 0.5, max_layer_sparsity=0.5)[3].weight.shape == (16, 16)
    assert {size % 8 for size in prune(model, 0.45, round_to=8)[3].weight.shape} == {0}
    example = batches()[0][0][:1]
    flops = ls.compare(model, prune(model, 0.6, target_unit="flops", example_input=example), example, seconds=0)
    assert 0.4 <= flops.small.flops / flops.dense.flops < 0.41
    assert_same(prune(model, 0), model)


TRANSFORMERS = {
    "bert": lambda: transformers.BertForMaskedLM(
        transformers.BertConfig(
            vocab_size=30,
            hidden_size=16,
            num_hidden_layers=2,
            num_attention_heads=4,
            intermediate_size=24,
            initializer_range=0.3,
        )
    ),
    "gpt2": lambda: transformers.GPT2LMHeadModel(
        transformers.GPT2Config(vocab_size=30, n_embd=16, n_layer=2, n_head=4, n_inner=24, initializer_range=0.3)
    ),
    "llama": lambda: transformers.LlamaForCausalLM(
        transformers.LlamaConfig(
            vocab_size=30,
            hidden_size=16,
            num_hidden_layers=2,
            num_attention_heads=4,
            num_key_value_heads=2,
            intermediate_size=24,
            initializer_range=0.3,
        )
    ),
}


def texts(padding=0, count=4):
    generator = torch.Generator().manual_seed(1)
    tokens = [torch.randint(1, 30, (16, 12), generator=generator) for _ in range(count)]
    padded = [F.pad(part, (0, padding)) for part in tokens]
    return [{"input_ids": t, "attention_mask": (t > 0).long(), "labels": t.masked_fill(t == 0, -100)} for t in padded]


def language_loss(model, batch):
    return model(**batch).loss


@pytest.mark.parametrize("name", TRANSFORMERS)
def test_transformers_end_nearer_to_the_dense_model_than_without_the_refit(name, monkeypatch):
    model, tokens = TRANSFORMERS[name]().eval(), texts(count=9)[-1]["input_ids"]
    options = {"loss_fn": language_loss, "target_unit": "parameters"}
    small = prune(model, 0.4, texts(count=8), **options)
    assert size(small) < size(model)
    monkeypatch.setattr("lightning_sparse.drivers.one_shot.refit_layer", lambda *_: None)
    corrected = prune(model, 0.4, texts(count=8), **options)
    monkeypatch.setattr("lightning_sparse.refit.calibration.Calibration._write", lambda *_: None)
    cut = prune(model, 0.4, texts(count=8), **options)
    with torch.no_grad():
        errors = [float((m(tokens).logits - model(tokens).logits).norm()) for m in (small, corrected, cut)]
    assert errors == sorted(errors) and errors[0] < 0.9 * errors[2]


@pytest.mark.parametrize("name", ["bert", "llama"])
def test_padding_is_not_data(name):
    model = TRANSFORMERS[name]()
    assert_same(*(prune(model, 0.4, texts(padding), loss_fn=language_loss) for padding in (0, 9)), 2e-3)


class Skips(nn.Module):
    """The last layer reads every block's output, so none of them can be left out."""

    def __init__(self):
        super().__init__()
        self.blocks = nn.ModuleList([nn.Linear(108, 16), nn.Linear(16, 16), nn.Linear(16, 16)])
        self.head = nn.Linear(48, 4)

    def forward(self, x):
        outputs = [x.flatten(1)]
        for block in self.blocks:
            outputs.append(block(outputs[-1]).tanh())
        return self.head(torch.cat(outputs[1:], 1))


@pytest.mark.parametrize("name", ["gpt2", "skips"])
def test_leaving_out_finished_blocks_changes_nothing(name, monkeypatch):
    model, calls = Skips() if name == "skips" else TRANSFORMERS[name](), []
    options = {} if name == "skips" else {"data": texts(), "loss_fn": language_loss}
    first = model.blocks[0] if name == "skips" else model.transformer.h[0].ln_1
    first.register_forward_pre_hook(lambda *_: calls.append(1))
    quick, quick_calls = prune(model, **options), len(calls)
    monkeypatch.setattr(replay, "_blocks", lambda model: ())
    assert_same(prune(model, **options), quick)
    assert name == "skips" or quick_calls < len(calls) - quick_calls


def test_progress_is_shown_unless_it_is_turned_off(capsys):
    prune(NETWORKS["linear"]())
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("Calibrating", "Ranking", "Refitting"))
    prune(NETWORKS["linear"](), verbose=False)
    assert capsys.readouterr().err == ""


def test_too_few_rows_get_a_warning():
    with pytest.warns(ls.SparsityWarning, match="'3' has 10 rows for 72 inputs"):
        small = prune(NETWORKS["flattened"](), data=batches(1, 10))
    assert all(p.isfinite().all() for p in small.parameters())


def with_nan():
    data = batches()
    data[2][0][0] = torch.nan
    return data


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": []}, "no batches"),
        ({"data": batches()[0][0]}, "batches is one Tensor"),
        ({"data": with_nan()}, "not finite on calibration batch 2"),
        ({"loss_fn": None}, "needs a loss"),
        ({"loss_fn": lambda m, b: F.cross_entropy(m(b[0]), b[1], reduction="none")}, r"shape \(64,\)"),
        ({"loss_fn": lambda m, b: twins.loss(m, b).item()}, "loss is a float"),
        ({"loss_fn": lambda m, b: twins.loss(m, b).detach()}, "reaches no group"),
        ({"loss_fn": lambda m, b: twins.loss(m, b) + m[0].weight.abs().mean()}, "give an example_input"),
        ({"target": 0.99}, "out of reach"),
        ({"target": [0.5, 50]}, r"not in \[0, 1\)"),
        ({"target": []}, "no target"),
        ({"groups": "rows"}, "groups='rows' names none"),
        ({"groups": [ls.GroupFamily("mine", {"0.weight": 0})]}, "family 'mine' names none"),
        ({"memory_budget": "2GB"}, "number of bytes"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(options, message):
    model = NETWORKS["normalized"]()
    before = copy.deepcopy(model)
    with pytest.raises(ls.SparsityError, match=message), warnings.catch_warnings(action="ignore"):
        prune(model, **options)
    assert_same(model, before)
    assert model.training and all(p.requires_grad and p.grad is None for p in model.parameters())


def test_a_loss_that_ignores_its_model_is_refused():
    model = NETWORKS["linear"]()
    with pytest.raises(ls.SparsityError, match="must run the model that it is given"):
        prune(model, loss_fn=lambda _, batch: twins.loss(model, batch))
