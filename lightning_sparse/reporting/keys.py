"""The names under which a run is logged."""

import re
from collections.abc import Iterable

PREFIX = "sparsity/"
GROUP_SPARSITY = PREFIX + "group_sparsity"
DENSITY = PREFIX + "density"
PARAMETERS_LEFT = PREFIX + "parameters_left"
FLOPS_LEFT = PREFIX + "flops_left"
TARGET = PREFIX + "target"
LOSS = PREFIX + "loss"
PENALTY = PREFIX + "penalty"
OBJECTIVE = PREFIX + "objective"
PHASE = PREFIX + "phase"
EPSILON = PREFIX + "epsilon"
CHI_HALF_SPACE = PREFIX + "chi_half_space"
CHI_PROXIMAL = PREFIX + "chi_proximal"
NEWLY_ZEROED = PREFIX + "newly_zeroed"
REVIVED = PREFIX + "revived"
REFITS = PREFIX + "refits"
REFIT_COST = PREFIX + "refit_cost"
REFIT_RECOVERED = PREFIX + "refit_recovered"

LAYER = PREFIX + "layer/"
"""Followed by a layer's name: the share of its groups that are zero."""

SCORE = PREFIX + "score"
"""The module's own validation metric, repeated in one row with the sparsity at which it was measured."""

SCORE_NAME = PREFIX + "score_name"
LAYER_TABLE = PREFIX + "layer_table"
CURVES_PICTURE = PREFIX + "curves_and_phases"
LAYERS_PICTURE = PREFIX + "layers_over_time"
HEADS_PICTURE = PREFIX + "surviving_heads"
SCORE_PICTURE = PREFIX + "score_against_sparsity"
PICTURES = (CURVES_PICTURE, LAYERS_PICTURE, HEADS_PICTURE, SCORE_PICTURE)

WANDB_STEP = "trainer/global_step"

_SCORE_WORDS = ("f1", "accuracy", "acc", "top1", "acc1", "auroc", "auc", "miou", "iou", "map", "bleu", "r2")
_VALIDATION_WORDS = {"val", "valid", "validation", "dev", "eval"}
_OTHER_STAGE_WORDS = {"train", "training", "test", "step"}


def pick_score(names: Iterable[str]) -> str | None:
    """The logged metric that best stands for the model's quality: an accuracy if there is one, else a loss."""
    ranked = []
    for name in names:
        words = set(re.split(r"[^a-z0-9]+", name.lower()))
        if name.startswith(PREFIX) or words & _OTHER_STAGE_WORDS:
            continue
        of_validation = bool(words & _VALIDATION_WORDS)
        rank = next((rank for rank, word in enumerate(_SCORE_WORDS) if word in words), None)
        if rank is not None or of_validation:
            ranked.append((not of_validation, rank is None, rank or 0, "loss" in words, name))
    return min(ranked)[-1] if ranked else None
