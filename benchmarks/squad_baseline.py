"""Torch-Pruning on DistilBERT's heads and feed-forward neurons, the baseline of ``squad.py``."""

from collections.abc import Iterable
from typing import Any

import torch
import torch_pruning as tp

from lightning_sparse.recipes.squad.losses import span_loss
from lightning_sparse.recipes.squad.windows import Batch, model_inputs

IMPORTANCES = {"magnitude": tp.importance.GroupMagnitudeImportance, "taylor": tp.importance.GroupTaylorImportance}


def prune(model: Any, importance: str, share: float, batches: Iterable[Batch]) -> None:
    """Remove about ``share`` of the heads and of the neurons, each ranked across all layers, in place.

    The whole number of heads is rounded down and the neurons make up for it, so ``share`` of the encoder goes.
    """
    batches = list(batches)
    layers, config = model.distilbert.transformer.layer, model.config
    attentions = [layer.attention for layer in layers]
    heads = config.n_heads * len(layers)
    head_share = int(share * heads) / heads
    attention_size, neuron_size = 4 * config.dim, 2 * config.hidden_dim
    neuron_share = share + (share - head_share) * attention_size / neuron_size

    frozen = [parameter for parameter in model.parameters() if not parameter.requires_grad]
    model.requires_grad_(True)  # Torch-Pruning traces the autograd graph.
    pruner = tp.pruner.BasePruner(
        model,
        {name: values[:1] for name, values in model_inputs(batches[0]).items()},
        importance=IMPORTANCES[importance](),
        global_pruning=True,
        isomorphic=True,
        pruning_ratio=neuron_share,
        head_pruning_ratio=head_share - 1e-6,
        num_heads={linear: config.n_heads for a in attentions for linear in (a.q_lin, a.k_lin, a.v_lin)},
        prune_num_heads=True,
        prune_head_dims=False,
        ignored_layers=[model.qa_outputs, *(a.out_lin for a in attentions), *(layer.ffn.lin2 for layer in layers)],
        output_transform=lambda output: output.start_logits.sum() + output.end_logits.sum(),
    )
    for parameter in frozen:
        parameter.requires_grad_(False)
    if importance == "taylor":
        for batch in batches:
            with torch.autocast("cpu", torch.bfloat16):
                loss = span_loss(model(**model_inputs(batch)), batch)
            loss.backward()
    pruner.step()
    model.zero_grad()
    model.train()
