"""Meets a sparsity target: when to prune, what to prune, and how a chosen group reaches zero."""
