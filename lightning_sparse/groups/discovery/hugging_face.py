"""The blocks of Hugging Face's models, by class name, so that ``transformers`` need not be imported.

Classes are listed one by one, because a look-alike may mix its heads (with a norm or a position bias across them).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from lightning_sparse.groups.discovery.blocks import Heads, Neurons

_BERT = {
    "Attention": Heads(
        "self.query",
        "self.key",
        "self.value",
        "output.dense",
        head_size="self.attention_head_size",
        sizes=("self.num_attention_heads", "self.all_head_size"),
    ),
    "Layer": Neurons("intermediate.dense", "output.dense", activation="intermediate.intermediate_act_fn"),
}
_DISTILBERT = {
    "DistilBertSelfAttention": Heads("q_lin", "k_lin", "v_lin", "out_lin", "attention_head_size", ("n_heads", "dim")),
    "FFN": Neurons("lin1", "lin2", activation="activation"),
}
_VIT = {
    "Attention": Heads("q_proj", "k_proj", "v_proj", "o_proj", "head_dim", ("num_attention_heads",)),
    "MLP": Neurons("fc1", "fc2", activation="activation_fn"),
}
_GPT2_HEADS = Heads("c_attn", "c_attn", "c_attn", "c_proj", "head_dim", ("num_heads", "split_size"))
_GPT2 = {"Attention": _GPT2_HEADS, "MLP": Neurons("c_fc", "c_proj", activation="act")}
_LLAMA = {
    "Attention": Heads("q_proj", "k_proj", "v_proj", "o_proj", "head_dim"),
    "MLP": Neurons("up_proj", "down_proj", gate="gate_proj", sizes=("intermediate_size",)),
}

_MODELS: list[tuple[str, str, Mapping[str, Any]]] = [  # The package, its classes' prefix, and their blocks.
    ("bert", "Bert", _BERT),
    ("camembert", "Camembert", _BERT),
    ("electra", "Electra", _BERT),
    ("roberta", "Roberta", _BERT),
    ("xlm_roberta", "XLMRoberta", _BERT),
    ("distilbert", "", _DISTILBERT),
    ("vit", "ViT", _VIT),
    ("deit", "DeiT", _VIT),
    ("gpt2", "GPT2", _GPT2),
    ("llama", "Llama", _LLAMA),
    ("gemma", "Gemma", _LLAMA),
    ("mistral", "Mistral", _LLAMA),
    ("qwen2", "Qwen2", _LLAMA),
    ("qwen3", "Qwen3", _LLAMA),
]
_BLOCKS = {
    (f"transformers.models.{package}.modeling_{package}", prefix + suffix): part
    for package, prefix, blocks in _MODELS
    for suffix, part in blocks.items()
}


def known_parts(cls: type, block: nn.Module) -> tuple[Heads | Neurons, ...]:
    part = _BLOCKS.get((cls.__module__, cls.__name__))
    if part is _GPT2_HEADS and block.is_cross_attention:
        part = replace(_GPT2_HEADS, query="q_attn")
    return () if part is None else (part,)
