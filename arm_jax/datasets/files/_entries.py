"""Tables that list a matrix's entries: a row's id, a column's id and a value on each line."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from arm_jax.datasets.files._arrays import Arrays, choose_samples
from arm_jax.datasets.files._column import Column
from arm_jax.datasets.files._formats import find_format
from arm_jax.datasets.files._grid import TEXT, Grid
from arm_jax.datasets.files._load import check_options
from arm_jax.datasets.files._numbers import is_number, is_word, to_numbers
from arm_jax.datasets.files._samples import Layout, Options, Samples
from arm_jax.datasets.files._source import open_source
from arm_jax.datasets.files._table import decimal_of, find_column

_MOST_COLUMNS = 5  # Of a table that is taken for entries: two ids, a value, a time and an index.


class Listed(NamedTuple):
    """Entries as a file lists them."""

    ids: list[np.ndarray]  # Of the rows and of the columns, as text.
    values: np.ndarray
    headings: list[str] | None
    positions: list[int]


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
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"{grid.place(top + row, column.position)}: {column.cells[row]!r} is not a finite "
            "number. Delete the lines whose value is not known, or check --entries."
        )
    headings = [str(each.heading) for each in columns] if top else None
    listed = Listed(_ids(grid, top, ids), values, headings, [each.position for each in ids])
    _refuse_repeats(grid, top, listed.ids)
    return listed


def read_pairs(path: Path, known: Listed, **keywords: Any) -> list[np.ndarray]:
    """The ids in a table's columns of the same headings, its only two, or the same places."""
    grid = _read_grid(path, Options(**keywords, every_row=True))
    first = [cell.lower() for cell in grid.cells[0]]
    if known.headings and all(heading.lower() in first for heading in known.headings[:2]):
        places = [first.index(heading.lower()) for heading in known.headings[:2]]
        return _ids(grid, True, _find(grid, True, [str(j + 1) for j in places], "--predict"))
    names = [str(j + 1) for j in ([0, 1] if len(first) == 2 else known.positions)]
    leading = [ids[0] for ids in _ids(grid, False, _find(grid, False, names, "--predict"))]
    is_new = not any(cell in ids for cell, ids in zip(leading, known.ids, strict=True))
    top = grid.schema is not None or (is_new and all(map(is_word, leading)))
    if top and grid.schema is None and not any(is_number(ids[0]) for ids in known.ids):
        raise ValueError(
            f"{grid.place(0, 0)}: {leading} could be headings or new ids. Begin both tables with "
            "the same headings."
        )
    return _ids(grid, top, _find(grid, top, names, "--predict"))


def looks_like_entries(data: Samples, layout: Layout) -> bool:
    """Whether a narrow table begins with two ids that each repeat, but never together."""
    features, count = iter(data.X), len(data.X) + len(layout.aside)
    if layout.samples != "rows" or not 3 <= count <= _MOST_COLUMNS:
        return False
    columns = [
        np.asarray(layout.aside[j]) if j in layout.aside else next(features) for j in range(count)
    ]
    ids = [x for x in columns[:-1] if len(np.unique(x)) <= len(x) / 2][:2]
    whole = all(x.dtype.kind == "U" or (x == np.round(x)).all() for x in ids)
    return len(ids) == 2 and whole and len(set(zip(*ids, strict=True))) == len(ids[0])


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
    """As text, so 007 is not 7. But 7.0 is, since programs turn whole numbers into floats."""
    import pandas as pd

    found = []
    for column in columns:
        codes, distinct = pd.factorize(column.cells.astype(object))
        if "" in distinct:
            place = grid.place(top + int((column.cells == "").argmax()), column.position)
            raise ValueError(f"{place}: the id is empty. Fill it in, or delete the line.")
        floats = all(re.fullmatch(r"-?\d+\.0", each) for each in distinct)
        found.append(np.array([x[:-2] for x in distinct] if floats else distinct, object)[codes])
    return found


def _refuse_repeats(grid: Grid, top: bool, ids: list[np.ndarray]) -> None:
    import pandas as pd

    for row in np.flatnonzero(pd.MultiIndex.from_arrays(ids).duplicated())[:1]:
        raise ValueError(
            f"{grid.place(top + row, 0)}: the pair {ids[0][row]!r}, {ids[1][row]!r} is repeated. "
            "Keep one value for each pair, such as the last or the mean."
        )
