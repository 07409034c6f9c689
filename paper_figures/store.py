"""Per-trial results: a CSV file for each method, which grows by a line as each trial ends."""

import json
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from arm_jax._core import atomic_path

_VERSION = 1


class Score(NamedTuple):
    trial: str
    clusters: int
    samples: int
    misclassified: int

    @property
    def error(self) -> float:
        """The share of misclassified samples, in per cent."""
        return 100 * self.misclassified / self.samples


class Time(NamedTuple):
    trial: str
    clusters: int
    milliseconds: int


Row = TypeVar("Row", Score, Time)


def read(path: Path, kind: type[Row]) -> dict[str, Row]:
    """Return the saved rows by the trial's name; an empty dict if there is no file."""
    return _parse(path, kind)[1] if path.exists() else {}


def resume(path: Path, kind: type[Row], conditions: dict[str, Any]) -> dict[str, Row]:
    """Make `path` ready for `append`, and return the rows that it has already.

    The file's first line records the `conditions` of measurement. If they differ, this raises.
    """
    header = json.loads(json.dumps({"version": _VERSION, **conditions}))
    rows: dict[str, Row]
    saved, rows = _parse(path, kind) if path.exists() else (header, {})
    if differing := sorted(key for key in header | saved if header.get(key) != saved.get(key)):
        raise ValueError(
            f"{path} was measured with other {' and '.join(differing)}. Delete it, or choose "
            "another folder with --output."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    # The file is rewritten, to drop a last line that is incomplete because a run was killed.
    with atomic_path(path) as temporary:
        lines = [f"# {json.dumps(header)}\n", _line(kind._fields), *map(_line, rows.values())]
        temporary.write_text("".join(lines))
    return rows


def append(path: Path, row: Row) -> None:
    with path.open("a") as file:
        file.write(_line(row))


def _line(cells: tuple[Any, ...]) -> str:
    return ",".join(map(str, cells)) + "\n"


def _parse(path: Path, kind: type[Row]) -> tuple[dict[str, Any], dict[str, Row]]:
    try:
        first, columns, *rows, _unfinished = path.read_text().split("\n")
        header = json.loads(first.removeprefix("#"))
        if header["version"] != _VERSION or columns != ",".join(kind._fields):
            raise ValueError
        cells = (row.split(",") for row in rows)
        return header, {name: kind(name, *map(int, counts)) for name, *counts in cells}
    except (ValueError, TypeError, KeyError):
        raise ValueError(
            f"{path} is not a file of trial results in version {_VERSION}. Delete it, or choose "
            "another folder with --output."
        ) from None
