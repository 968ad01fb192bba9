"""From start and end logits to answers, and from answers to exact match and F1."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics.functional.text import squad

from lightning_sparse.recipes.squad.questions import Question
from lightning_sparse.recipes.squad.windows import NO_ANSWER, Batch, Windows, model_inputs


class Candidate(NamedTuple):
    """One window's best answer, as a range of characters in the context of question number ``question``."""

    question: int
    score: float
    no_answer_score: float
    start: int
    stop: int


def best_candidates(
    batch: Batch, start_logits: Tensor, end_logits: Tensor, max_answer_length: int = 30
) -> list[Candidate]:
    """For each window, the span inside the context with the highest sum of start and end logit."""
    start_logits, end_logits, offsets = start_logits.float(), end_logits.float(), batch["offsets"]
    no_answer_scores = start_logits[:, NO_ANSWER] + end_logits[:, NO_ANSWER]
    outside = offsets[..., 0] < 0
    starts = start_logits.masked_fill(outside, -torch.inf)
    ends = nn.functional.pad(end_logits.masked_fill(outside, -torch.inf), (0, max_answer_length - 1), value=-torch.inf)
    scores, best = (starts[..., None] + ends.unfold(1, max_answer_length, 1)).flatten(1).max(dim=1)
    rows, first = torch.arange(len(best), device=best.device), best // max_answer_length
    last = first + best % max_answer_length
    columns = (batch["question"], scores, no_answer_scores, offsets[rows, first, 0], offsets[rows, last, 1])
    return [Candidate(*values) for values in zip(*(column.tolist() for column in columns), strict=True)]


def choose_answers(
    questions: Sequence[Question], candidates: Iterable[Candidate], no_answer_threshold: float | None = None
) -> dict[int, str]:
    """One answer for each question number, whatever the order of the candidates and however often they repeat.

    With a threshold, the answer is empty if in every window "no answer" beats the best span by more than that.
    """
    by_question: dict[int, list[Candidate]] = {}
    for candidate in sorted(candidates):
        by_question.setdefault(candidate.question, []).append(candidate)
    answers = {}
    for number, found in by_question.items():
        best = found[-1]
        margin = min(candidate.no_answer_score for candidate in found) - best.score
        abstain = no_answer_threshold is not None and margin > no_answer_threshold
        answers[number] = "" if abstain else questions[number].context[best.start : best.stop]
    return answers


def score_answers(questions: Sequence[Question], answers: Mapping[int, str]) -> dict[str, float]:
    """``exact_match`` and ``f1``, in percent, over the questions that were answered."""
    predictions = [{"id": str(number), "prediction_text": answer} for number, answer in answers.items()]
    targets: list[Any] = [
        {"id": str(number), "answers": {"text": list(questions[number].answers) or [""]}} for number in answers
    ]
    return {name: float(value) for name, value in squad(predictions, targets).items()}


@torch.inference_mode()
def answer_questions(
    model: nn.Module,
    tokenizer: Any,
    questions: Sequence[Question],
    *,
    batch_size: int = 8,
    no_answer_threshold: float | None = None,
    **window_options: Any,
) -> list[str]:
    """Answer with a Hugging Face model in evaluation mode, dense or compact. ``window_options`` go to ``Windows``."""
    if not questions:
        return []
    windows = Windows(questions, tokenizer, **window_options)
    device = next(model.parameters()).device
    candidates = []
    for rows in windows.lengths.argsort(descending=True, stable=True).split(batch_size):
        batch = {name: values.to(device) for name, values in windows.collate(rows.tolist()).items()}
        output = model(**model_inputs(batch))
        candidates += best_candidates(batch, output.start_logits, output.end_logits)
    return list(choose_answers(questions, candidates, no_answer_threshold).values())
