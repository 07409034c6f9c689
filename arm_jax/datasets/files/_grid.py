"""From rows of cells to a rectangle: titles, comments, totals and footnotes are left out."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arm_jax.datasets.files._numbers import is_number, is_word
from arm_jax.datasets.files._samples import listing

TEXT = np.dtypes.StringDType()
_SUMMARY_ROWS = {"total", "totals", "grand total", "sum", "mean", "average"}
SAMPLE_ROWS = 100
_CHUNK_CELLS = 500_000


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    """A table's cells as strings, and where in the file each came from.

    Attributes:
        name: What messages call the table.
        cells: The rows, the header among them.
        lines: The number that the file gives each row.
        notes: What was assumed or skipped.
        delimiter: What separated the cells, in a text file.
        form: Words about that, for the notes.
        decimal: The decimal mark, if it need not be inferred.
        schema: Given if the format declares its columns: the first row is then the header. It
            maps the positions of those that are no features to "index" or "category".
        transposed: Whether `cells` has been turned, so that samples are rows.
    """

    name: str
    cells: np.ndarray
    lines: np.ndarray
    notes: list[str]
    delimiter: str | None = None
    form: str = ""
    decimal: str | None = None
    schema: dict[int, str] | None = None
    transposed: bool = False

    def place(self, row: int, column: int) -> str:
        if self.transposed:
            row, column = column, row
        unit = "line" if self.delimiter else "row"
        return f"{self.name}, {unit} {self.lines[row]}, column {column + 1}"


def find_grid(name: str, rows: Iterator[Row], delimiter: str | None, header: bool | None) -> Grid:
    """Find the table among the rows of a text file, or, without a delimiter, of a sheet."""
    notes: list[str] = []
    unit = "line" if delimiter else "row"
    head = list(itertools.islice(rows, SAMPLE_ROWS))
    numeric = [row.cells for row in head if row.cells[1:] and any(map(is_number, row.cells))]
    if not numeric:
        cure = f" split by {delimiter!r}. See --delimiter" if delimiter else " near its top"
        raise ValueError(f"{name} has no rows of numbers{cure}.")
    width = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    start = _count_titles(head, width, numeric[-1])
    head[start], is_title = _align_header(name, head[start:], width, delimiter, header)
    start += is_title
    skipped = [row.line for row in head[:start]]

    chunks, lines = [], []
    body = _body(name, itertools.chain(head[start:], rows), width, skipped)
    while chunk := list(itertools.islice(body, _CHUNK_CELLS // width + 1)):
        chunks.append(np.array([row.cells for row in chunk], dtype=TEXT))
        lines += [row.line for row in chunk]
    if len(lines) < 2:
        raise ValueError(f"{name} holds fewer than two rows of numbers; clustering needs more.")
    if skipped:
        notes.append(f"Skipped as titles, comments or totals: {unit} {listing(sorted(skipped))}.")
    cells = np.concatenate(chunks)
    if blank := sorted(set(_lines_between(cells, lines)) - set(skipped)):
        notes.append(f"Skipped as blank, so they get no label: {unit} {listing(blank)}.")
    return Grid(name, cells, np.array(lines), notes, delimiter)


def plain_grid(name: str, rows: Iterator[Row], delimiter: str | None = None) -> Grid:
    """Every row from the first that is as wide as most, whatever its cells hold."""
    head = list(itertools.islice(rows, SAMPLE_ROWS))
    if not head:
        raise ValueError(f"{name} is empty.")
    width = Counter(len(_filled(row.cells)) for row in reversed(head)).most_common(1)[0][0]
    # A heading may be absent, as that of pandas' index is. A title or a comment fills one cell.
    head = list(itertools.dropwhile(lambda row: len(_filled(row.cells)) < min(width, 2), head))
    width, chunks, lines = max(len(row.cells) for row in head[:2]), [], []
    rows = (_fit(name, row, width) for row in itertools.chain(head, rows))
    while chunk := list(itertools.islice(rows, _CHUNK_CELLS // width + 1)):
        chunks.append(np.array([row.cells for row in chunk], dtype=TEXT))
        lines += [row.line for row in chunk]
    return Grid(name, np.concatenate(chunks), np.array(lines), [], delimiter)


def _lines_between(cells: np.ndarray, lines: list[int]) -> Iterator[int]:
    for row in np.flatnonzero(np.diff(lines) > 1):
        yield from range(lines[row] + 1 + "".join(cells[row]).count("\n"), lines[row + 1])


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
    name: str, rows: list[Row], width: int, delimiter: str | None, header: bool | None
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
        f"{name}, line {line}: the header has {len(cells)} cells, but the rows have {width}. If "
        f"commas both separate cells and mark decimals, save the table with semicolons. If the "
        f"line is only a title, pass --no-header."
    )


def _body(name: str, rows: Iterator[Row], width: int, skipped: list[int]) -> Iterator[Row]:
    """Yield rows of equal width. Comments, totals and closing text go to `skipped`."""
    first = next(rows, None)
    if first is None:
        return
    yield _fit(name, first, width)
    closing_rows: list[Row] = []  # Held back until it is known whether data follows them.
    for row in rows:
        lead = row.cells[0] or _filled(row.cells)[0]
        is_comment = lead[0] == "#" and not (
            len(row.cells) == width and any(map(is_number, row.cells))
        )
        if is_comment or (row.cells == first.cells and is_word(lead) and is_word(row.cells[1])):
            skipped.append(row.line)
        elif is_summary(lead) or _is_footnote(lead, row.cells):
            closing_rows.append(row)
        else:
            yield from (_fit(name, held, width) for held in (*closing_rows, row))
            closing_rows.clear()
    skipped += [row.line for row in closing_rows]


def is_summary(cell: str) -> bool:
    return cell.lower().rstrip(":") in _SUMMARY_ROWS


def _is_footnote(lead: str, cells: list[str]) -> bool:
    stands_alone = len(cells) == 1 and is_word(lead)
    return (stands_alone or " " in lead or ":" in lead) and not any(map(is_number, cells))


def _fit(name: str, row: Row, width: int) -> Row:
    if any(row.cells[width:]):
        raise ValueError(
            f"{name}, line {row.line} has {len(row.cells)} cells, where other lines have {width}. "
            f"Remove the extra ones, or put quotation marks around a cell that holds the delimiter."
        )
    return Row(row.line, row.cells[:width] + [""] * (width - len(row.cells)))
