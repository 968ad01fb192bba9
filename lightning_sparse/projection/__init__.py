"""Applies the rules to the weights that this rank owns."""
