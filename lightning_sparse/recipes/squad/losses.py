"""The span loss, and distillation from a dense teacher. Padding counts in none of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from lightning_sparse.recipes.squad.windows import Batch, model_inputs

_TEMPERATURE = 2.0


def span_loss(output: Any, batch: Batch) -> Tensor:
    """The cross-entropy of the answer's first and last token."""
    positions = torch.cat([batch["start_positions"], batch["end_positions"]])
    return functional.cross_entropy(_span_logits(output, batch), positions)


class Teacher:
    """A frozen dense model for the pruned one to imitate.

    It is no ``nn.Module``, so as an attribute of one it stays out of ``named_parameters()`` and checkpoints: no
    optimizer trains it, no engine shards it and nothing prunes it. Each rank holds a whole copy.
    """

    def __init__(self, model: Any) -> None:
        self.model = model.eval().requires_grad_(False)

    def losses(self, output: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        """How far the student's ``output``, with hidden states, is from the teacher's: in logits and in layers."""
        # The student's logits tell the device and precision in use, whichever plugin or engine chose them.
        like = output.start_logits
        if (self.model.device, self.model.dtype) != (like.device, like.dtype):
            self.model.to(like.device, like.dtype)
        with torch.no_grad():
            taught = self.model(**model_inputs(batch), output_hidden_states=True)
        return (
            _divergence(_span_logits(output, batch), _span_logits(taught, batch)),
            _layer_error(output.hidden_states[1:], taught.hidden_states[1:], batch["attention_mask"]),
        )


def _span_logits(output: Any, batch: Batch) -> Tensor:
    """Start logits, then end logits. Padding gets a finite floor, since 0 * inf would be NaN in the divergence."""
    logits = torch.stack([output.start_logits, output.end_logits]).float()
    return logits.masked_fill(batch["attention_mask"] == 0, -1e4).flatten(0, 1)


def _divergence(student: Tensor, teacher: Tensor) -> Tensor:
    student, teacher = (student / _TEMPERATURE).log_softmax(-1), (teacher / _TEMPERATURE).log_softmax(-1)
    return functional.kl_div(student, teacher, reduction="batchmean", log_target=True) * _TEMPERATURE**2


def _layer_error(student: Sequence[Tensor], teacher: Sequence[Tensor], mask: Tensor) -> Tensor:
    """The mean squared error of the layers' outputs. Removing heads and neurons keeps their number and width."""
    errors = [(ours.float() - theirs.float()).square().mean(-1) for ours, theirs in zip(student, teacher, strict=True)]
    return (torch.stack(errors).mean(0) * mask).sum() / mask.sum()
