"""Writing CSV and TSV tables, in a form in which a spreadsheet leaves their text unchanged.

A spreadsheet would run the cell =A1 as a formula, and turn 007 into 7. Such text is "protected" by
an apostrophe in front of it.
"""

import io
import re
import sys
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

# Text that a spreadsheet reads as a number, a date or a truth value, but still shows unchanged.
_HARMLESS = re.compile(
    r"-?(0|[1-9]\d{0,10})(\.\d*[1-9]|\.0)?|\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?|True|False"
)
# The characters that start a formula, and their full-width forms.
_SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
# Text that a spreadsheet would run or rewrite.
_CHANGED = re.compile(
    rf"\s*({_SIGN}|[\t\r]).*"  # A formula.
    r"|[$.(]?\d[\d\s.,:/%e+\-)]*"  # A number, a date or a time.
    r"|(jan|feb|mar|march|apr|may|jun|jul|aug|sep|sept|oct|nov|dec)[ \-]?\d+|true|false",
    re.IGNORECASE | re.DOTALL,
)
# Some spreadsheets split a cell at a semicolon, a tab or a line break even inside quotation marks.
# A formula that follows one would then run.
_AFTER_BREAK = re.compile(rf"([;\t\r\n])(?=[^\S\t\r\n]*{_SIGN})")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def write_table(
    path: Path | None,
    columns: Sequence[Any],
    headings: Sequence[str] | None,
    transposed: bool = False,
    raw: bool = False,
) -> None:
    """Write a table as TSV if `path` ends in .tsv, and otherwise as CSV.

    Args:
        path: The file to write, or None for standard output.
        columns: Each is a NumPy array of numbers or a list of strings.
        headings: One for each column, or None for a table without a header.
        transposed: Whether each of `columns` is written as a row of the file.
        raw: Whether the table is meant for a program. Text then gets no protecting apostrophe.
    """

    def as_cell(text: str) -> str:
        text = text if raw else protect(text)
        return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text

    words = chain(headings or (), *(x for x in columns if not isinstance(x, np.ndarray)))
    is_ascii = all(map(str.isascii, words))
    # `str` of a NumPy scalar has the fewest digits that identify the value in its dtype.
    cells: list[Iterable[str]] = [
        map(str if isinstance(column, np.ndarray) else as_cell, column) for column in columns
    ]
    if headings:
        cells = [chain([as_cell(x)], rest) for x, rest in zip(headings, cells, strict=True)]
    delimiter = "\t" if path is not None and path.suffix.lower() == ".tsv" else ","
    rows = cells if transposed else zip(*cells, strict=True)
    lines = (delimiter.join(row) + "\n" for row in rows)
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not is_ascii:
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        sys.stdout.writelines(lines)
        return
    # Excel needs a byte-order mark to read UTF-8; other programs are better off without one.
    encoding = "utf-8" if is_ascii or raw else "utf-8-sig"
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        file.writelines(lines)


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula, or rewrite."""
    changes = _CHANGED.fullmatch(text) and not _HARMLESS.fullmatch(text) and text != "-"
    return "'" * bool(changes) + _AFTER_BREAK.sub(r"\1'", text)
