"""Answer a question with an exported model.

python examples/answer_question.py runs/bert_squad/export "Where is the tower?" "The tower stands in Paris."
"""

import sys

from transformers import AutoTokenizer

import lightning_sparse as ls
from lightning_sparse.recipes.squad import Question, answer_questions


def main(export: str, question: str, context: str) -> None:
    model = ls.load_compact(export)
    tokenizer = AutoTokenizer.from_pretrained(export)
    (answer,) = answer_questions(model, tokenizer, [Question("example", question, context)])
    print(answer)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
