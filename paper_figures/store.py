"""Per-trial results: a CSV file for each method, which grows by a line as each trial ends."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from arm_jax._atomic import atomic_path

_VERSION = 1
_COLUMNS = "trial,clusters,samples,misclassified"


class Score(NamedTuple):
    trial: str
    clusters: int
    samples: int
    misclassified: int

    @property
    def error(self) -> float:
        """In per cent."""
        return 100 * self.misclassified / self.samples


def read(path: Path) -> dict[str, Score]:
    """The saved scores by trial; none if there is no file."""
    return _parse(path)[1] if path.exists() else {}


def resume(path: Path, conditions: dict[str, Any]) -> dict[str, Score]:
    """Make `path` ready for `append`, and return its scores if they came from these conditions."""
    header = json.loads(json.dumps({"version": _VERSION, **conditions}))
    saved, scores = _parse(path) if path.exists() else (header, {})
    if differing := sorted(key for key in header | saved if header.get(key) != saved.get(key)):
        raise ValueError(
            f"{path} was measured with other {' and '.join(differing)}. Delete it, or choose "
            "another folder with --output."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:  # Rewriting drops a line that a kill cut short.
        lines = [f"# {json.dumps(header)}\n{_COLUMNS}\n", *map(_line, scores.values())]
        temporary.write_text("".join(lines))
    return scores


def append(path: Path, score: Score) -> None:
    with path.open("a") as file:
        file.write(_line(score))


def _line(score: Score) -> str:
    return ",".join(map(str, score)) + "\n"


def _parse(path: Path) -> tuple[dict[str, Any], dict[str, Score]]:
    try:
        first, columns, *rows, _unfinished = path.read_text().split("\n")
        header = json.loads(first.removeprefix("#"))
        if header["version"] != _VERSION or columns != _COLUMNS:
            raise ValueError
        cells = (row.split(",") for row in rows)
        return header, {name: Score(name, *map(int, counts)) for name, *counts in cells}
    except (ValueError, TypeError, KeyError):
        raise ValueError(
            f"{path} is not a file of trial results in version {_VERSION}. Delete it, or choose "
            "another folder with --output."
        ) from None
