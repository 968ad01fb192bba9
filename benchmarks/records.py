"""Keep each finished run of a benchmark on disk, so that a stopped benchmark resumes, and print tables."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import mean, stdev
from typing import Any

Result = dict[str, Any]


class Records:
    """Results by name, in a JSON Lines file. Delete the file to measure afresh."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self._path = path
        self._results = dict(json.loads(line) for line in path.read_text().splitlines())

    def get(self, name: str, measure: Callable[..., Result], *args: Any) -> Result:
        if name not in self._results:
            self._results[name] = measure(*args)
            with self._path.open("a") as file:
                print(json.dumps([name, self._results[name]]), file=file)
        return self._results[name]


def spread(results: Sequence[Result], key: str, digits: int, scale: float = 1) -> str:
    """The mean of one figure over runs, with its standard deviation if there are several."""
    values = [scale * result[key] for result in results]
    return f"{mean(values):.{digits}f}" + (f" ± {stdev(values):.{digits}f}" if len(values) > 1 else "")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
