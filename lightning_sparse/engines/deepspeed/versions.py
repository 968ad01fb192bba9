"""The releases of DeepSpeed that were tested, and what is said about the others."""

import re
import warnings

import deepspeed

from lightning_sparse.errors import SparsityError, SparsityWarning

OLDEST, NEWEST = (0, 18), (0, 20)
_INSTALL = f"pip install 'deepspeed>={OLDEST[0]}.{OLDEST[1]},<{NEWEST[0]}.{NEWEST[1] + 1}'"


def release() -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", deepspeed.__version__)[:3])


def engine_name(stage: int) -> str:
    return f"DeepSpeed {deepspeed.__version__} (ZeRO stage {int(stage)})"


def refuse_if_older() -> None:
    if release()[:2] < OLDEST:
        raise SparsityError(f"DeepSpeed {deepspeed.__version__} is too old for lightning-sparse. Run: {_INSTALL}")


def warn_if_newer() -> None:
    if release()[:2] > NEWEST:
        warnings.warn(
            f"DeepSpeed {deepspeed.__version__} is newer than any release that lightning-sparse was tested with. The "
            f"run stops if its shards are not where they are expected. For a tested release, run: {_INSTALL}",
            SparsityWarning,
            stacklevel=2,
        )


def cannot_follow(reason: str) -> SparsityError:
    return SparsityError(
        f"lightning-sparse cannot follow DeepSpeed {deepspeed.__version__}: {reason}. For a tested release, run: "
        f"{_INSTALL}"
    )
