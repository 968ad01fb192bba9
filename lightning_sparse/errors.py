"""The package's error and warning types."""

import importlib
from types import ModuleType


class SparsityError(ValueError):
    """A setting, model or file that cannot work. The message names the cause and the fix."""


class SparsityWarning(UserWarning):
    """The run goes on, but its result may not be the sparse model that was asked for."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This feature needs '{error.name}', which is not installed. "
            f"In a clone of lightning-sparse, run: pip install '.[{extra}]'",
            name=error.name,
        ) from error
