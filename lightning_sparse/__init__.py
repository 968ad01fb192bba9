"""Train sparse, then physically smaller, networks with one PyTorch Lightning callback."""

import importlib
from typing import TYPE_CHECKING, Any

from lightning_sparse.callback import SparsityCallback
from lightning_sparse.errors import SparsityError, SparsityWarning
from lightning_sparse.groups.family import GroupFamily, Span
from lightning_sparse.groups.structure import Structure
from lightning_sparse.methods.adahspg import AdaHSPG
from lightning_sparse.methods.base import Method
from lightning_sparse.methods.hspg import HSPG
from lightning_sparse.methods.obprox_sg import OBProxSG
from lightning_sparse.methods.prox_sg import ProxSG
from lightning_sparse.methods.prox_svrg import ProxSVRG
from lightning_sparse.methods.rda import RDA
from lightning_sparse.metrics import Density, GroupSparsity
from lightning_sparse.optimizer import SparseOptimizer
from lightning_sparse.strategies import CPUDeepSpeedStrategy

if TYPE_CHECKING:
    from lightning_sparse.export import Comparison, compact, compare, load_compact, load_weights, save_compact
    from lightning_sparse.groups.discovery import Heads, Neurons, find_groups, register_block
    from lightning_sparse.pruning import prune
    from lightning_sparse.tuning import search_lam, truncate

__version__ = "0.1.0"

# Loaded on first use, which keeps the import quick.
_LAZY = {
    "export": ("Comparison", "compact", "compare", "load_compact", "load_weights", "save_compact"),
    "groups.discovery": ("Heads", "Neurons", "find_groups", "register_block"),
    "pruning": ("prune",),
    "tuning": ("search_lam", "truncate"),
}

__all__ = [
    "HSPG",
    "RDA",
    "AdaHSPG",
    "CPUDeepSpeedStrategy",
    "Comparison",
    "Density",
    "GroupFamily",
    "GroupSparsity",
    "Heads",
    "Method",
    "Neurons",
    "OBProxSG",
    "ProxSG",
    "ProxSVRG",
    "Span",
    "SparseOptimizer",
    "SparsityCallback",
    "SparsityError",
    "SparsityWarning",
    "Structure",
    "compact",
    "compare",
    "find_groups",
    "load_compact",
    "load_weights",
    "prune",
    "register_block",
    "save_compact",
    "search_lam",
    "truncate",
]


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
