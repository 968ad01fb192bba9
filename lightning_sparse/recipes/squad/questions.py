"""Reading SQuAD 1.1 and 2.0 from the original JSON, from the hub's JSON Lines, or from the hub itself."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_sparse.errors import SparsityError, import_extra
from lightning_sparse.files.text import open_text

MAX_CHARACTERS = 2**30
_COMMENT_LINE = re.compile(r"^[ \t]*(?:#|//).*", re.MULTILINE)  # Never inside a JSON string, which holds no line break.
_NOT_BLANK = re.compile(r"\S")
_HUB_NAME = re.compile(r"(?P<name>[\w-][\w.-]*/[\w.-]+|[\w-]+)(?::(?P<split>.+))?")
_FILE_SUFFIXES = {".json", ".jsonl", ".ndjson", ".txt", ".gz", ".bz2", ".xz"}
_KINDS = {str: "text", int: "a whole number", list: "a list", dict: "an object"}

Placed = tuple[str, Any]
"""A record with the words that say where it stands, for error messages."""


@dataclass(frozen=True)
class Question:
    """A question about a context. It is unanswerable if it has no answers; training uses the first one."""

    id: str
    text: str
    context: str
    answers: tuple[str, ...] = ()
    answer_start: int = 0
    title: str = ""


def read_questions(source: str | Path, split: str = "validation") -> list[Question]:
    """Read and check all questions of a file, or of a hub data set.

    Args:
        source: A JSON or JSON Lines file, compressed or not; or a name for ``datasets.load_dataset``, optionally with
            a split, as in ``"rajpurkar/squad:train[:10%]"``.
        split: The split to take where a hub name gives none.
    """
    hub = _HUB_NAME.fullmatch(str(source))
    if hub and not Path(source).is_file() and Path(hub["name"]).suffix.lower() not in _FILE_SUFFIXES:
        records = _hub_records(hub["name"], hub["split"] or split)
    else:
        records = _file_records(Path(source))
    questions = list(_questions(records))
    if not questions:
        raise SparsityError(f"{source} holds no questions. Give a file in SQuAD's JSON or JSON Lines layout.")
    return questions


def _hub_records(name: str, split: str) -> Iterator[Placed]:
    datasets = import_extra("datasets", "datasets")
    try:
        rows = datasets.load_dataset(name, split=split)
    except (OSError, ValueError) as error:
        raise SparsityError(f"{name!r} is not a file, and loading it as a data set failed: {error}") from error
    for number, row in enumerate(rows):
        yield f"{name}, {split} row {number}", row


def _file_records(path: Path) -> Iterator[Placed]:
    """Each top-level JSON value, so that one document and JSON Lines need no telling apart."""
    with open_text(path) as file:
        text = file.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise SparsityError(
            f"{path} has more than {MAX_CHARACTERS:,} characters, the most that is read into memory. Use a part of it."
        )
    text = _COMMENT_LINE.sub("", text)
    decoder, line, start, end = json.JSONDecoder(parse_float=_number), 1, 0, 0
    while following := _NOT_BLANK.search(text, end):
        line, start = line + text.count("\n", start, following.start()), following.start()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise SparsityError(
                f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg.removesuffix(' at')}). "
                "Correct it, or copy the file again if it was cut off."
            ) from error
        except RecursionError as error:
            raise SparsityError(f"{path}, line {line}: the JSON is nested too deeply to be SQuAD.") from error
        yield f"{path}, line {line}", value


def _number(text: str) -> int | float:
    """Data frames write a position as 19.0."""
    return int(value) if (value := float(text)).is_integer() else value


def _questions(records: Iterable[Placed]) -> Iterator[Question]:
    for place, record in records:
        if isinstance(record, list):
            yield from _questions((f"{place}, item {number}", item) for number, item in enumerate(record))
        elif isinstance(record, dict) and "data" in record:
            yield from _questions(_children(place, record, "data", separator=", "))
        elif isinstance(record, dict) and "paragraphs" in record:
            for paragraph_place, paragraph in _children(place, record, "paragraphs"):
                context = _field(paragraph_place, paragraph, "context", str)
                for question_place, entry in _children(paragraph_place, paragraph, "qas"):
                    yield _question(question_place, entry, context, record.get("title"))
        else:
            yield _question(place, record, _field(place, record, "context", str), record.get("title"))


def _question(place: str, entry: Any, context: str, title: str | None) -> Question:
    text = _field(place, entry, "question", str)
    identifier = str(_field(place, entry, "id", str, int))
    place = f"{place} (id {identifier!r})"
    if not text.strip() or not context.strip():
        raise SparsityError(f"{place}: the question or its context is empty. Fill it in, or remove the question.")
    answers = _answers(place, entry)
    for answer, start in answers:
        if not answer.strip():
            raise SparsityError(f"{place}: an answer is empty. Give an unanswerable question no answers at all.")
        if start < 0 or not context.startswith(answer, start):
            found = context.find(answer)
            fix = f"The answer first occurs at {found}." if found >= 0 else "The answer is nowhere in the context."
            raise SparsityError(
                f"{place}: answer_start is {start}, where the context has {context[start : start + len(answer)]!r} "
                f"and not {answer!r}. {fix} Positions count Unicode characters from 0."
            )
    texts = tuple(answer for answer, _ in answers)
    return Question(identifier, text, context, texts, answers[0][1] if answers else 0, str(title or ""))


def _answers(place: str, entry: dict[str, Any]) -> list[tuple[str, int]]:
    if entry.get("is_impossible") is True:
        return []
    answers = _field(place, entry, "answers", list, dict)
    if isinstance(answers, dict):  # The hub's layout: a list for each key.
        texts, starts = _field(place, answers, "text", list), _field(place, answers, "answer_start", list)
        if len(texts) != len(starts):
            raise SparsityError(
                f"{place}: {len(texts)} answer texts but {len(starts)} starts. Give one start for each."
            )
        answers = [{"text": text, "answer_start": start} for text, start in zip(texts, starts, strict=True)]
    return [(_field(place, answer, "text", str), _field(place, answer, "answer_start", int)) for answer in answers]


def _children(place: str, record: Any, key: str, separator: str = ".") -> Iterator[Placed]:
    for number, child in enumerate(_field(place, record, key, list)):
        yield f"{place}{separator}{key}[{number}]", child


def _field(place: str, record: Any, key: str, *kinds: type) -> Any:
    if not isinstance(record, dict):
        raise SparsityError(f"{place}: expected an object with the key {key!r}, found {record!r:.60}.")
    if key not in record:
        raise SparsityError(f"{place}: the key {key!r} is missing. The keys there are {list(record)!r:.200}.")
    if type(record[key]) not in kinds:
        expected = " or ".join(_KINDS[kind] for kind in kinds)
        raise SparsityError(f"{place}: {key!r} must be {expected}, not {record[key]!r:.60}.")
    return record[key]
