"""From a text file to a rectangle of cells: encoding, delimiter, titles and footnotes."""

import codecs
import csv
import itertools
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arm_jax.datasets._numbers import is_number, is_word
from arm_jax.datasets._samples import listing

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SUMMARY_ROWS = {"total", "totals", "grand total", "sum", "mean", "average"}
_SAMPLE_ROWS = 100
_CHUNK_CELLS = 500_000


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    """A table's cells as strings, and where in the file each came from."""

    path: Path
    cells: np.ndarray
    lines: np.ndarray
    delimiter: str
    notes: list[str]
    transposed: bool = False

    def place(self, row: int, column: int) -> str:
        if self.transposed:
            row, column = column, row
        return f"{self.path}, line {self.lines[row]}, column {column + 1}"


def read_grid(
    path: Path, *, encoding: str | None, delimiter: str | None, header: bool | None
) -> Grid:
    notes: list[str] = []
    encoding = encoding or detect_encoding(path, notes)
    delimiter = delimiter or _detect_delimiter(path, encoding)
    rows = read_rows(path, encoding, delimiter)
    head = list(itertools.islice(rows, _SAMPLE_ROWS))
    numeric = [row.cells for row in head if row.cells[1:] and any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(f"{path} has no rows of numbers split by {delimiter!r}. See --delimiter.")
    width = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    start = _count_titles(head, width, numeric[-1])
    head[start], is_title = _align_header(path, head[start:], width, delimiter, header)
    start += is_title
    skipped = [row.line for row in head[:start]]

    chunks, lines = [], []
    body = _body(path, itertools.chain(head[start:], rows), width, skipped)
    while chunk := list(itertools.islice(body, _CHUNK_CELLS // width + 1)):
        chunks.append(np.array([row.cells for row in chunk], dtype=np.dtypes.StringDType()))
        lines += [row.line for row in chunk]
    if len(lines) < 2:
        raise ValueError(f"{path} holds fewer than two rows of numbers; clustering needs more.")
    if skipped:
        notes.append(f"Skipped as titles, comments or totals: line {listing(sorted(skipped))}.")
    cells = np.concatenate(chunks)
    if blank := sorted(set(_lines_between(cells, lines)) - set(skipped)):
        notes.append(f"Skipped as blank, so they get no label: line {listing(blank)}.")
    return Grid(path, cells, np.array(lines), delimiter, notes)


def _lines_between(cells: np.ndarray, lines: list[int]) -> Iterator[int]:
    for row in np.flatnonzero(np.diff(lines) > 1):
        yield from range(lines[row] + 1 + "".join(cells[row]).count("\n"), lines[row + 1])


def detect_encoding(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero as every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd or start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise ValueError(
            f"{path} is not text, nor a MAT, NPY or NPZ file. Pickles are never loaded. "
            f"Save the data as CSV, or with numpy.save."
        )
    if _decodes(path, "utf-8"):
        return "utf-8"
    encoding = "cp1252" if _decodes(path, "cp1252") else "latin-1"
    notes.append(f"Not UTF-8, so read as {encoding}. If names look wrong, pass --encoding.")
    return encoding


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeDecodeError:
        return False
    return True


def read_rows(path: Path, encoding: str, delimiter: str) -> Generator[Row, None, None]:
    """Yield the rows that are not blank, with their cells trimmed."""
    try:
        with path.open(encoding=encoding) as file:
            lines = (line.lstrip("\ufeff").replace("\x1a", "") for line in file)
            if delimiter == " ":
                lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            line = 1
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    yield Row(line, cells)
                line = reader.line_num + 1
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{path} cannot be read as {encoding} ({error}). Pass --encoding."
        ) from error
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}. Is a quotation mark left open?") from error


def _detect_delimiter(path: Path, encoding: str) -> str:
    """Choose the delimiter that leaves the most digits inside cells that are numbers."""

    def score(delimiter: str) -> int:
        with closing(read_rows(path, encoding, delimiter)) as rows:
            split = [r.cells[:200] for r in itertools.islice(rows, _SAMPLE_ROWS) if r.cells[1:]]
        numbers = filter(is_number, itertools.chain.from_iterable(split))
        return sum(character.isdigit() for number in numbers for character in number)

    scores, errors = {}, []
    for delimiter in DELIMITERS:
        try:
            scores[delimiter] = score(delimiter)
        except ValueError as error:  # With the wrong delimiter, a long line is too long a cell.
            errors.append(error)
    if scores.get("\t") and not scores.get(",") and not scores.get(";"):
        return "\t"
    if not any(scores.values()):
        raise (
            errors[0]
            if errors
            else ValueError(
                f"{path} holds no table of numbers with two or more columns, separated by "
                f"{listing(DELIMITERS.values())}. For another separator pass --delimiter."
            )
        )
    return max(scores, key=scores.__getitem__)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _count_titles(head: list[Row], width: int, typical: list[str]) -> int:
    """Count the leading rows that are neither the header nor data."""
    needed = max(2, len(_filled(typical)) // 2 + 1)
    for index, (row, following) in enumerate(itertools.pairwise(head)):
        filled = _filled(row.cells)
        has_numbers = any(map(is_number, filled))
        above_words = not any(map(is_number, following.cells))
        fits = len(row.cells) == width and len(filled) >= needed
        if fits or (not above_words and (has_numbers or len(filled) >= 2)):
            return index
    return len(head) - 1


def _align_header(
    path: Path, rows: list[Row], width: int, delimiter: str, header: bool | None
) -> tuple[Row, bool]:
    """Fit the first row to the table's width. Also return whether it is a title after all."""
    (line, cells), below = rows[0], rows[min(1, len(rows) - 1)].cells
    is_comment = cells[0].startswith("#") and len(cells[0]) > (delimiter != " ")
    if is_comment:  # numpy.savetxt writes the header as a comment.
        cells = [cells[0].lstrip("# "), *cells[1:]][cells[0] == "#" :]
    names = not any(map(is_number, cells))
    has_row_names = below[-1] and (below[0].isdigit() or is_word(below[0]))
    if len(cells) == width - 1 and has_row_names and names and not is_comment:
        return Row(line, ["", *cells]), False  # R gives the column of row names no heading.
    if len(cells) == width or len(_filled(cells)) == len(_filled(below)):
        return (Row(line, cells) if names else rows[0]), False
    if not names and not is_comment:
        return rows[0], False
    is_prose = is_comment or delimiter == " " or (len(cells) < 3 and not "".join(below).isdigit())
    if header is False or is_prose:
        return rows[0], True
    raise ValueError(
        f"{path}, line {line}: the header has {len(cells)} cells, but the rows have {width}. If "
        f"commas both separate cells and mark decimals, save the table with semicolons. If the "
        f"line is only a title, pass --no-header."
    )


def _body(path: Path, rows: Iterator[Row], width: int, skipped: list[int]) -> Iterator[Row]:
    """Yield rows of equal width. Comments, totals and closing text go to `skipped`."""
    first = next(rows, None)
    if first is None:
        return
    yield _fit(path, first, width)
    closing_rows: list[Row] = []  # Held back until it is known whether data follows them.
    for row in rows:
        lead = row.cells[0] or _filled(row.cells)[0]
        is_comment = lead[0] == "#" and not (
            len(row.cells) == width and any(map(is_number, row.cells))
        )
        if is_comment or (row.cells == first.cells and is_word(lead) and is_word(row.cells[1])):
            skipped.append(row.line)
        elif lead.lower().rstrip(":") in _SUMMARY_ROWS or _is_footnote(lead, row.cells):
            closing_rows.append(row)
        else:
            yield from (_fit(path, held, width) for held in (*closing_rows, row))
            closing_rows.clear()
    skipped += [row.line for row in closing_rows]


def _is_footnote(lead: str, cells: list[str]) -> bool:
    return (" " in lead or ":" in lead) and not any(map(is_number, cells))


def _fit(path: Path, row: Row, width: int) -> Row:
    if any(row.cells[width:]):
        raise ValueError(
            f"{path}, line {row.line} has {len(row.cells)} cells, where other lines have {width}. "
            f"Remove the extra ones, or put quotation marks around a cell that holds the delimiter."
        )
    return Row(row.line, row.cells[:width] + [""] * (width - len(row.cells)))
