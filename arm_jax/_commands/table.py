"""The one writer of tables. Text stays text when a spreadsheet opens them."""

import io
import re
import sys
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from arm_jax._core import atomic_path

# What a spreadsheet turns into a number or a date with the same meaning and spelling.
_HARMLESS = re.compile(
    r"-?(0|[1-9]\d{0,10})(\.\d*[1-9]|\.0)?|\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?|True|False"
)
_SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
_CHANGED = re.compile(
    rf"\s*({_SIGN}|[\t\r]).*"  # A formula begins like this.
    r"|[$.(]?\d[\d\s.,:/%e+\-)]*"  # This is a number, a date or a time.
    r"|(jan|feb|mar|march|apr|may|jun|jul|aug|sep|sept|oct|nov|dec)[ \-]?\d+|true|false",
    re.IGNORECASE | re.DOTALL,
)
# Some programs split a cell at these despite its quotes, and would run what follows.
_AFTER_BREAK = re.compile(rf"([;\t\r\n])(?=[^\S\t\r\n]*{_SIGN})")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def write_table(
    path: Path | None,
    columns: Sequence[Any],
    headings: Sequence[str] | None,
    turned: bool = False,
    raw: bool = False,
) -> None:
    """Write arrays of numbers and lists of text: as TSV to .tsv, and otherwise as CSV.

    Without a path they go to standard output. If `turned`, each of them is a line.
    If `raw`, text is only quoted, and not guarded against spreadsheets.
    """

    def as_cell(text: str) -> str:
        text = text if raw else guarded(text)
        return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text

    words = chain(headings or (), *(x for x in columns if not isinstance(x, np.ndarray)))
    is_ascii = all(map(str.isascii, words))
    # NumPy spells each number with the fewest digits that its precision needs.
    cells: list[Iterable[str]] = [
        map(str if isinstance(column, np.ndarray) else as_cell, column) for column in columns
    ]
    if headings:
        cells = [chain([as_cell(x)], rest) for x, rest in zip(headings, cells, strict=True)]
    delimiter = "\t" if path is not None and path.suffix.lower() == ".tsv" else ","
    lines = (delimiter.join(row) + "\n" for row in (cells if turned else zip(*cells, strict=True)))
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not is_ascii:
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        sys.stdout.writelines(lines)
        return
    # Excel needs a byte-order mark to read UTF-8; other programs are better off without one.
    encoding = "utf-8" if is_ascii or raw else "utf-8-sig"
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        file.writelines(lines)


def guarded(text: str) -> str:
    """With an apostrophe before whatever a spreadsheet would run or rewrite."""
    changes = _CHANGED.fullmatch(text) and not _HARMLESS.fullmatch(text) and text != "-"
    return "'" * bool(changes) + _AFTER_BREAK.sub(r"\1'", text)
