"""Extractive question answering: fine-tune a Hugging Face encoder on SQuAD while it is pruned."""

from lightning_sparse.recipes.squad.answers import answer_questions, score_answers
from lightning_sparse.recipes.squad.data import SquadData
from lightning_sparse.recipes.squad.module import QuestionAnswering
from lightning_sparse.recipes.squad.questions import Question, read_questions

__all__ = ["Question", "QuestionAnswering", "SquadData", "answer_questions", "read_questions", "score_answers"]
