"""Tables that list a matrix's entries: a row's id, a column's id and a value on each line."""

import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from arm_jax.datasets.files._arrays import Arrays, choose_samples
from arm_jax.datasets.files._column import Column
from arm_jax.datasets.files._formats import find_format
from arm_jax.datasets.files._grid import TEXT, Grid, is_summary
from arm_jax.datasets.files._load import check_options
from arm_jax.datasets.files._numbers import is_number, is_word, to_numbers
from arm_jax.datasets.files._samples import Options, listing
from arm_jax.datasets.files._source import open_source
from arm_jax.datasets.files._table import decimal_of, find_column

_HEADINGS = ["row", "column", "value"]  # For entries that came without any.
# How programs spell a number once it has been a float. An id such as 12e3 has no sign there.
_FLOAT = re.compile(r"-?(0|[1-9]\d*)(\.0+|,00?)|-?\d([.,]\d+)?[eE][-+]\d{2,3}")


class Listed(NamedTuple):
    """Entries as a file lists them."""

    ids: list[np.ndarray]  # Of the rows and of the columns, as text.
    values: np.ndarray
    headings: list[str]
    positions: list[int]
    notes: list[str]


def read_entries(path: Path, names: Sequence[str], **keywords: Any) -> Listed:
    """The three columns with these headings, or positions from 1. All others are ignored."""
    options = Options(**keywords, every_row=True)
    grid = _read_grid(path, options)
    top = options.header
    if top is None:
        by_heading = not all(re.fullmatch(r"-?\d+", name) for name in names)
        value = _find(grid, False, names[-1:])[0].cells[0] if not by_heading else ""
        top = grid.schema is not None or by_heading or is_word(value)
    *ids, column = columns = _find(grid, top, names)
    if len({each.position for each in columns}) < len(columns):
        raise ValueError(f"--entries {','.join(names)} names a column twice. Name three.")
    only_values = grid._replace(cells=grid.cells[:, [column.position]])
    decimal = options.decimal or grid.decimal or decimal_of(only_values, int(top))
    values = to_numbers(column.cells, decimal)
    count = _count_entries(grid.cells[int(top) :], ids, values)
    closing = grid.lines[top + count :]
    notes = [f"Skipped as totals or footnotes: line {listing(closing)}."] if len(closing) else []
    for row in np.flatnonzero(~np.isfinite(values[:count]))[:1]:
        raise ValueError(
            f"{grid.place(top + row, column.position)}: {column.cells[row]!r} is not a finite "
            "number. Delete the lines whose value is not known, or check --entries."
        )
    found = list(map(_plain, _ids(grid, top, [x._replace(cells=x.cells[:count]) for x in ids])))
    _refuse_repeats(grid, top, found)
    headings = [str(each.heading) for each in columns] if top else _HEADINGS
    return Listed(found, values[:count], headings, [each.position for each in ids], notes)


def read_pairs(path: Path, known: Listed, **keywords: Any) -> tuple[list[Any], list[Any]]:
    """The ids in a table's columns of the same headings, its only two, or the same places.

    They come as those of `read_entries` do, and then as the file spells them.
    """
    grid = _read_grid(path, Options(**keywords, every_row=True))
    if grid.cells.shape[1] == 1:  # The entries' delimiter need not be that of an earlier output.
        grid = _read_grid(path, Options(encoding=keywords.get("encoding"), every_row=True))
    # An output's headings may have an apostrophe in front, against spreadsheets.
    first, wanted = (
        [x.lower().lstrip("'") for x in row] for row in (grid.cells[0], known.headings)
    )
    if top := all(heading in first for heading in wanted[:2]):
        names = [str(first.index(heading) + 1) for heading in wanted[:2]]
    else:
        names = [str(j + 1) for j in ([0, 1] if len(first) == 2 else known.positions)]
        leading = [column.cells[0] for column in _find(grid, False, names, "--predict")]
        is_new = not any(cell in ids for cell, ids in zip(leading, known.ids, strict=True))
        is_text = all(is_word(cell.lstrip("'")) for cell in leading)
        top = grid.schema is not None or (is_new and is_text)
        if top and grid.schema is None and not any(is_number(ids[0]) for ids in known.ids):
            raise ValueError(
                f"{grid.place(0, 0)}: {leading} could be headings or new ids. Begin both tables "
                "with the same headings."
            )
    spelt = _ids(grid, top, _find(grid, top, names, "--predict"))
    return list(map(_plain, spelt)), spelt


def _count_entries(cells: np.ndarray, ids: list[Column], values: np.ndarray) -> int:
    """How many rows come before the closing totals and footnotes.

    A total is known by its word or, in any language, by its value. Its id occurs nowhere above.
    """
    for last in range(len(values) - 1, 0, -1):
        filled, above = [cell for cell in cells[last] if cell], values[:last]
        new = [x.cells[last] for x in ids if not (x.cells[:last] == x.cells[last]).any()]
        is_sum = abs(values[last]) > abs(above).max() and np.isclose(values[last], above.sum())
        has_label = any(is_word(cell) or not cell for cell in new)
        is_footnote = len(filled) == 1 and is_word(filled[0]) and " " in filled[0]
        in_front = is_summary(filled[0]) and not (cells[:last] == filled[0]).any()
        if not (is_footnote or in_front or any(map(is_summary, new)) or (is_sum and has_label)):
            return last + 1
    return 1


def _read_grid(path: Path, options: Options) -> Grid:
    with open_source(path.expanduser()) as source:
        format = find_format(source)
        check_options(source, format, options)
        contents = format.read(source, options)
    if isinstance(contents, Grid):
        return contents
    if not isinstance(contents, Arrays):
        raise ValueError(f"{source} is {format.name}. Pass a table with an entry on each line.")
    rows = choose_samples(source.name, contents, options._replace(samples="rows"))[0].X.T
    return Grid(source.name, rows.astype(TEXT), np.arange(len(rows)) + 1, [], decimal=".")


def _find(grid: Grid, top: bool, names: Sequence[str], option: str = "--entries") -> list[Column]:
    if len(grid.cells) == top:
        raise ValueError(f"{grid.name} has only a header. List an entry on each line below it.")
    columns = [
        Column(j, cells[0] if top else None, cells[int(top) :], np.zeros(0), False)
        for j, cells in enumerate(grid.cells.T)
    ]
    return [find_column(grid, columns, name, option) for name in names]


def _ids(grid: Grid, top: bool, columns: list[Column]) -> list[np.ndarray]:
    for column in columns:
        for row in np.flatnonzero(column.cells == "")[:1]:
            place = grid.place(top + row, column.position)
            raise ValueError(f"{place}: the id is empty. Fill it in, or delete the line.")
    return [column.cells.astype(object) for column in columns]


def _plain(ids: np.ndarray) -> np.ndarray:
    """As text, so 007 is not 7. But 7.0 and 7e+00 are, since programs turn numbers into floats."""
    import pandas as pd

    def plain(text: str) -> str:
        if not _FLOAT.fullmatch(text):
            return text
        number = Decimal(text.replace(",", "."))
        return str(int(number) if number == int(number) else float(number))

    codes, distinct = pd.factorize(ids)
    return np.array(list(map(plain, distinct)), object)[codes]


def _refuse_repeats(grid: Grid, top: bool, ids: list[np.ndarray]) -> None:
    import pandas as pd

    for row in np.flatnonzero(pd.MultiIndex.from_arrays(ids).duplicated())[:1]:
        raise ValueError(
            f"{grid.place(top + row, 0)}: the pair {ids[0][row]!r}, {ids[1][row]!r} is repeated. "
            "Keep one value for each pair, such as the last or the mean."
        )
