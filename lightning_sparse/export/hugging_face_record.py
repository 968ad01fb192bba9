"""Records a Hugging Face model's class and settings as plain data, and builds a dense one from that."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from lightning_sparse.errors import SparsityError, import_extra
from lightning_sparse.export.examples import is_pretrained_model

# With these settings, transformers fetches or imports code that the setting names.
_CODE_SETTINGS = ("auto_map", "custom_pipelines", "quantization_config", "trust_remote_code", "backbone")


def describe_pretrained(model: Any) -> dict[str, Any] | None:
    """What :func:`build_pretrained` needs, or ``None`` if the model's class is not one of transformers' own."""
    if not is_pretrained_model(model) or not type(model).__module__.startswith("transformers."):
        return None
    generation = getattr(model, "generation_config", None)
    return {
        "class": type(model).__name__,
        "config": _without_code(json.loads(model.config.to_json_string(use_diff=False))),
        "eager_attention": getattr(model.config, "_attn_implementation", None) == "eager",
        "generation_config": generation and _without_code(json.loads(generation.to_json_string())),
    }


def build_pretrained(description: Mapping[str, Any], weights: set[str]) -> nn.Module:
    """A dense model with random weights, of a class that the installed transformers itself provides."""
    transformers = import_extra("transformers", "transformers")
    cls: Any = getattr(transformers, str(description["class"]), None)
    if transformers.PreTrainedModel not in getattr(cls, "__mro__", ()):
        raise SparsityError(
            f"transformers {transformers.__version__} has no model {description['class']!r}. "
            "Install the version that made the export."
        )
    config = cls.config_class.from_dict(_without_code(description["config"]))
    with torch.random.fork_rng(devices=[]):
        model = cls(config)
    if description["eager_attention"]:
        model.set_attn_implementation("eager")
    # The config does not record add_pooling_layer=False.
    if "pooler.dense.weight" in model.state_dict().keys() - weights:
        model.pooler = None
    if description["generation_config"]:
        model.generation_config = transformers.GenerationConfig.from_dict(
            _without_code(description["generation_config"])
        )
    return model


def _without_code(settings: Any) -> Any:
    if not isinstance(settings, dict):
        return settings
    return {key: _without_code(value) for key, value in settings.items() if not _may_name_code(key, value)}


def _may_name_code(key: str, value: Any) -> bool:
    if isinstance(value, int):  # A label's number, under a key of any name.
        return key == "trust_remote_code"
    return (
        key.startswith("_") or key in _CODE_SETTINGS or key.endswith(("attn_implementation", "experts_implementation"))
    )
