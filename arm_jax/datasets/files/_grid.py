"""Cutting a rectangular table out of rows of cells, without titles, comments and totals."""

import itertools
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arm_jax.datasets.files._numbers import is_number, is_word
from arm_jax.datasets.files._samples import listing

TEXT = np.dtypes.StringDType()
# The delimiters that are tried, with their names for messages. In a tie the earlier one wins.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# The words that label a row of totals or means, as a regular expression.
SUMMARY = "(?:grand |sub[ -]?)?totals?|sum|mean|average"
# The number of leading rows from which a table's delimiter, width and header are inferred.
SAMPLE_ROWS = 100
# Rows are moved into NumPy this many cells at a time, since Python's strings take far more memory.
_CHUNK_CELLS = 500_000


class Row(NamedTuple):
    """The cells of a row that is not blank, and the row's line number in the file, from 1."""

    line: int
    cells: list[str]


class Grid(NamedTuple):
    """A table's cells as strings, and where in the file each came from.

    Attributes:
        name: What messages call the table.
        cells: A matrix of strings. The header, if there is one, is its first row.
        lines: The line number in the file of each row.
        notes: Sentences for the user about what was assumed or skipped.
        delimiter: What separated the cells in a text file. None for other formats.
        decimal: The decimal mark, if the format fixes it. Otherwise it is inferred later.
        schema: None unless the format declares its columns, as Parquet does. The first row is then
            known to be a header, and `schema` maps the position of each column that is declared
            not to be a feature to "index" or "category".
        transposed: Whether `cells` is the transpose of the file's table, whose samples are columns.
    """

    name: str
    cells: np.ndarray
    lines: np.ndarray
    notes: list[str]
    delimiter: str | None = None
    decimal: str | None = None
    schema: dict[int, str] | None = None
    transposed: bool = False

    def place(self, row: int, column: int) -> str:
        """Say where `cells[row, column]` is in the file, for a message."""
        if self.transposed:
            row, column = column, row
        unit = "line" if self.delimiter else "row"
        return f"{self.name}, {unit} {self.lines[row]}, column {column + 1}"


def find_grid(name: str, rows: Iterator[Row], delimiter: str | None, header: bool | None) -> Grid:
    """Find the table of numbers among the rows of a text file, or of a sheet (no `delimiter`).

    The table's width is the most common length of the leading rows that hold a number.
    """
    head = list(itertools.islice(rows, SAMPLE_ROWS))
    numeric = [row.cells for row in head if row.cells[1:] and any(map(is_number, row.cells))]
    if not numeric:
        cure = f" split by {delimiter!r}. See --delimiter" if delimiter else " near its top"
        raise ValueError(f"{name} has no rows of numbers{cure}.")
    width = statistics.mode(map(len, reversed(numeric)))  # In a tie, the later rows win.
    start = _count_titles(head, width, numeric[-1])
    head[start], is_title = _align_header(name, head[start:], width, delimiter, header)
    start += is_title
    skipped = [row.line for row in head[:start]]

    body = _data_rows(itertools.chain(head[start:], rows), width, skipped)
    grid = _as_grid(name, body, width, delimiter)
    unit = "line" if delimiter else "row"
    if skipped:
        grid.notes.append(
            f"Skipped as titles, comments or totals: {unit} {listing(sorted(skipped))}."
        )
    if blank := sorted(set(_lines_between_rows(grid)) - set(skipped)):
        grid.notes.append(f"Skipped as blank, so they get no label: {unit} {listing(blank)}.")
    return grid


def plain_grid(name: str, rows: Iterator[Row], delimiter: str | None = None) -> Grid:
    """Make a grid of all the rows below any title, whether or not they hold numbers."""
    head = list(itertools.islice(rows, SAMPLE_ROWS))
    if not head:
        raise ValueError(f"{name} is empty.")
    # A title or a comment fills only one cell. A header fills at least two, though perhaps not all:
    # pandas gives its index no heading.
    needed = min(2, statistics.mode(len(_filled(row.cells)) for row in reversed(head)))
    head = list(itertools.dropwhile(lambda row: len(_filled(row.cells)) < needed, head))
    width = max(len(row.cells) for row in head[:2])
    return _as_grid(name, itertools.chain(head, rows), width, delimiter)


def _as_grid(name: str, rows: Iterator[Row], width: int, delimiter: str | None) -> Grid:
    """Collect rows into a matrix of strings with `width` columns."""
    chunks: list[np.ndarray] = [np.empty((0, width), TEXT)]
    lines = []
    while chunk := list(itertools.islice(rows, _CHUNK_CELLS // width + 1)):
        chunks.append(np.array([_padded(name, row, width) for row in chunk], dtype=TEXT))
        lines += [row.line for row in chunk]
    return Grid(name, np.concatenate(chunks), np.array(lines), [], delimiter)


def _padded(name: str, row: Row, width: int) -> list[str]:
    """Return exactly `width` cells, by adding or dropping empty ones at the end of the row."""
    if len(row.cells) == width:  # The usual case. Copying every row is slow in a long table.
        return row.cells
    if any(row.cells[width:]):
        raise ValueError(
            f"{name}, line {row.line} has {len(row.cells)} cells, where other lines have {width}. "
            f"Remove the extra ones, or put quotation marks around a cell that holds the delimiter."
        )
    return row.cells[:width] + [""] * (width - len(row.cells))


def _lines_between_rows(grid: Grid) -> Iterator[int]:
    """Yield the numbers of the lines that lie between two rows of the grid, and belong to none."""
    for row in np.flatnonzero(np.diff(grid.lines) > 1):
        breaks = "".join(grid.cells[row]).count("\n")  # A quoted cell may span several lines.
        yield from range(grid.lines[row] + 1 + breaks, grid.lines[row + 1])


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _count_titles(head: list[Row], width: int, typical: list[str]) -> int:
    """Count the leading rows that are neither the header nor data.

    The table starts at the first row that passes one of two tests. Either it has `width` cells and
    is more than half as full as the `typical` row of data. Or the next row holds a number, and the
    row itself is not just one cell of text, as a title is.
    """
    needed = max(2, len(_filled(typical)) // 2 + 1)
    for index, (row, following) in enumerate(itertools.pairwise(head)):
        filled = _filled(row.cells)
        is_full = len(row.cells) == width and len(filled) >= needed
        is_above_numbers = any(map(is_number, following.cells))
        if is_full or (is_above_numbers and (len(filled) >= 2 or is_number(filled[0]))):
            return index
    return len(head) - 1


def _align_header(
    name: str, rows: list[Row], width: int, delimiter: str | None, header: bool | None
) -> tuple[Row, bool]:
    """Fit a table's first row, which may be a header, to the table's width.

    Returns:
        The fitted row, and whether it turned out to be a title, which the caller must skip.
    """
    (line, cells), below = rows[0], rows[min(1, len(rows) - 1)].cells
    is_comment = cells[0].startswith("#") and len(cells[0]) > (delimiter != " ")
    if is_comment:  # numpy.savetxt writes the header as a comment, so drop the "#".
        cells = [cells[0].lstrip("# "), *cells[1:]][cells[0] == "#" :]
    is_all_text = not any(map(is_number, cells))
    has_row_names = below[-1] and (below[0].isdigit() or is_word(below[0]))
    if len(cells) == width - 1 and has_row_names and is_all_text and not is_comment:
        return Row(line, ["", *cells]), False  # R gives the column of row names no heading.
    if len(cells) == width or len(_filled(cells)) == len(_filled(below)):
        return (Row(line, cells) if is_all_text else rows[0]), False
    if not is_all_text and not is_comment:
        return rows[0], False
    is_prose = is_comment or delimiter == " " or (len(cells) < 3 and not "".join(below).isdigit())
    if header is False or is_prose:
        return rows[0], True
    raise ValueError(
        f"{name}, line {line}: the header has {len(cells)} cells, but the rows have {width}. If "
        f"commas both separate cells and mark decimals, save the table with semicolons. If the "
        f"line is only a title, pass --no-header."
    )


def _data_rows(rows: Iterator[Row], width: int, skipped: list[int]) -> Iterator[Row]:
    """Yield the header and the data, and append the line numbers of other rows to `skipped`.

    The other rows are comments, repeats of the header, and totals and footnotes at the table's end.
    """
    first = next(rows, None)
    if first is None:
        return
    yield first
    # A row that looks like a total or a footnote is held back. If data follows, it was data too.
    held_back: list[Row] = []
    for row in rows:
        lead = row.cells[0] or _filled(row.cells)[0]
        is_comment = lead[0] == "#" and not (
            len(row.cells) == width and any(map(is_number, row.cells))
        )
        if is_comment or (row.cells == first.cells and is_word(lead) and is_word(row.cells[1])):
            skipped.append(row.line)
        elif is_summary(lead) or _is_footnote(lead, row.cells):
            held_back.append(row)
        else:
            yield from (*held_back, row)
            held_back.clear()
    skipped += [row.line for row in held_back]


def is_summary(cell: str) -> bool:
    """Whether the cell is the label of a row of totals or means, such as "Total:"."""
    return re.fullmatch(SUMMARY, cell.lower().rstrip(":")) is not None


def _is_footnote(lead: str, cells: list[str]) -> bool:
    """Whether a row without numbers reads like a remark. `lead` is its first filled cell."""
    is_lone_word = len(cells) == 1 and is_word(lead)
    return (is_lone_word or " " in lead or ":" in lead) and not any(map(is_number, cells))
