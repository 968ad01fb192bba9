"""Hands a removed group's work to those that stay. docs/refit.md has the method."""
