"""Finds the groups that can be removed from a model once they are zero."""

from lightning_sparse.groups.discovery.blocks import Heads, Neurons
from lightning_sparse.groups.discovery.find import find_groups
from lightning_sparse.groups.discovery.registry import register_block
from lightning_sparse.groups.discovery.table import describe

__all__ = ["Heads", "Neurons", "describe", "find_groups", "register_block"]
