"""Temporary replacement of an object's attributes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def replaced(owner: object, name: str, value: Any) -> Iterator[None]:
    """Shadow an attribute on one instance, and leave its ``__dict__`` as it was afterwards."""
    attributes = vars(owner)
    had, previous = name in attributes, attributes.get(name)
    attributes[name] = value
    try:
        yield
    finally:
        if had:
            attributes[name] = previous
        else:
            attributes.pop(name, None)
