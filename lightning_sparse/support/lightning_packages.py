"""Lightning comes as two packages with unrelated classes, so kinds are told by name."""

import importlib.util
from typing import TYPE_CHECKING

import pytorch_lightning

if TYPE_CHECKING or importlib.util.find_spec("lightning") is None:
    Callback = pytorch_lightning.Callback
else:
    try:
        from lightning.pytorch import Callback as _UnifiedCallback
    except ImportError:  # Another package named "lightning".
        Callback = pytorch_lightning.Callback
    else:

        class Callback(pytorch_lightning.Callback, _UnifiedCallback):
            """A callback to both packages."""


def is_a(instance: object, *class_names: str) -> bool:
    return any(base.__name__ in class_names for base in type(instance).__mro__)


def shards_parameters(strategy: object) -> bool:
    return is_a(strategy, "DeepSpeedStrategy", "FSDPStrategy", "ModelParallelStrategy")
