"""From a rectangle of cells to samples: what each column is for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arm_jax.datasets._grid import DELIMITERS, Grid
from arm_jax.datasets._header import INDEX_NAME, count_header_rows
from arm_jax.datasets._numbers import (
    decimal_mark,
    is_missing,
    is_number,
    is_numeric_column,
    to_numbers,
)
from arm_jax.datasets._samples import (
    Samples,
    could_be_labels,
    is_label_name,
    listing,
    number_classes,
)


class Column(NamedTuple):
    position: int
    heading: str | None
    cells: np.ndarray
    numbers: np.ndarray
    is_numeric: bool

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"column {self.position + 1}"

    @property
    def values(self) -> np.ndarray:
        return self.numbers if np.isfinite(self.numbers).all() else self.cells


def read_table(
    grid: Grid,
    *,
    labels: str | None,
    ignore: Sequence[str],
    keep: Sequence[str],
    header: bool | None,
    decimal: str | None,
) -> Samples:
    top = count_header_rows(grid, header)
    decimal = decimal or _decimal_mark(grid, top)
    columns = [_column(grid, top, position, decimal) for position in range(grid.cells.shape[1])]
    separator = DELIMITERS.get(grid.delimiter, repr(grid.delimiter))
    notes = [
        f"Table: samples in {'columns' if grid.transposed else 'rows'}, separated by {separator}, "
        f"{'decimal commas, ' * (decimal == ',')}{'a' if top else 'no'} header.",
        *grid.notes,
    ]

    kept = {_find(grid, columns, name, "--keep").position for name in keep}
    roles = {_find(grid, columns, name, "--ignore").position: "ignored" for name in ignore}
    undecided = [c for c in columns if c.position not in kept | set(roles)]
    guessed = _guess_labels(undecided)
    truth = guessed if labels is None else [_find(grid, columns, labels, "--labels")]
    roles |= {column.position: "labels" for column in (*guessed, *truth)}
    for column in undecided:
        if column.position not in roles and (role := _role(grid, column)):
            roles[column.position] = role
    features = [column for column in columns if column.position not in roles]
    aside = [f"{c} ({roles[c.position]})" for c in columns if c.position in roles]
    if not features:
        raise ValueError(f"{grid.path} has no features left after setting aside {listing(aside)}.")
    _check_numbers(grid, top, features, decimal)
    if aside:
        notes.append(f"Set aside: {listing(aside, 30)}.")

    classes = None
    if len(truth) > 1:
        notes.append(f"True labels could be {listing(truth)}; choose with --labels.")
    elif truth and (gaps := np.flatnonzero(truth[0].cells == "")).size:
        place = grid.place(top + gaps[0], truth[0].position)
        raise ValueError(
            f"{place}: the label is empty. Fill it in, or pass --ignore {truth[0].position + 1}."
        )
    elif truth:
        classes = number_classes(truth[0].values, truth[0], notes)
    elif len(whole := [c for c in features if could_be_labels(c.numbers)]) == 1:
        notes.append(
            f"Read {whole[0]} as a feature; if it holds labels, pass --labels "
            f"{whole[0].position + 1}."
        )
    X = np.stack([column.numbers for column in features])
    return Samples(X, classes, _sample_names(columns, roles), notes)


def _column(grid: Grid, top: int, position: int, decimal: str) -> Column:
    cells = grid.cells[top:, position]
    heading = str(grid.cells[0, position]) if top else None
    numbers = to_numbers(cells, decimal)
    is_numeric = bool(np.isfinite(numbers).all()) or is_numeric_column(cells)
    return Column(position, heading, cells, numbers, is_numeric)


def _decimal_mark(grid: Grid, top: int) -> str:
    mark = decimal_mark(grid.cells[top:], grid.delimiter)
    if isinstance(mark, str):
        return mark
    row, column = top + mark[0], mark[1]
    raise ValueError(
        f"{grid.place(row, column)}: {grid.cells[row, column]!r} could have a decimal mark or a "
        f"thousands separator. Pass --decimal . or --decimal , to name the decimal mark."
    )


def _find(grid: Grid, columns: list[Column], name: str, option: str) -> Column:
    """Look a column up by its heading, or else by its position: 1 is the first, -1 the last."""
    matches = [c for c in columns if c.heading == name]
    matches = matches or [c for c in columns if (c.heading or "").lower() == name.lower()]
    if len(matches) == 1 and not name.isdigit():
        return matches[0]
    if re.fullmatch(r"-?\d+", name) and 1 <= abs(int(name)) <= len(columns):
        return columns[int(name) - (int(name) > 0)]
    headings = listing(repr(column.heading) for column in columns if column.heading)
    raise ValueError(
        f"{option} {name!r} matches {len(matches)} columns of {grid.path}. Give a position from 1 "
        f"to {len(columns)}{f', or one of {headings}' if headings else ''}."
    )


def _guess_labels(columns: list[Column]) -> list[Column]:
    headings = {(column.heading or "").lower() for column in columns}

    def is_named(heading: str) -> bool:
        return is_label_name(heading) or (heading.lower() == "y" and "x" not in headings)

    def could_be(column: Column) -> bool:
        present = column.cells != ""
        return could_be_labels((column.numbers if column.is_numeric else column.cells)[present])

    named = [column for column in columns if is_named(column.heading or "") and could_be(column)]
    return named or [
        column
        for column in columns
        if not column.is_numeric
        and (column.cells != "").all()
        and 2 <= len(np.unique(column.cells)) <= len(column.cells) // 2
    ]


def _role(grid: Grid, column: Column) -> str | None:
    """Say why a column is not a feature, or return None if it is one."""
    if not column.is_numeric:
        return "empty" if all(map(is_missing, column.cells)) else "text"
    numbers = np.where(np.isinf(column.numbers), np.nan, column.numbers)
    is_whole = bool((np.isnan(numbers) | (numbers == numbers.round())).all())
    if column.heading is not None and INDEX_NAME.fullmatch(column.heading):
        if column.heading and is_whole:
            return "index"
        if column.position == 0 and is_whole and len(np.unique(numbers)) == len(numbers):
            return "index"
        if column.position == 0 and not column.heading:
            raise ValueError(
                f"{grid.place(0, 0)} has no heading, so it could be an index or a feature. "
                f"Pass --ignore 1 or --keep 1."
            )
    counts_rows = is_whole and len(numbers) > 3 and (np.diff(numbers) == 1).all()
    return "index" if counts_rows and (column.position == 0 or numbers[0] in (0, 1)) else None


def _check_numbers(grid: Grid, top: int, features: list[Column], decimal: str) -> None:
    bad = np.stack([~np.isfinite(column.numbers) for column in features], axis=1)
    if not bad.any():
        return
    row, index = divmod(int(bad.argmax()), len(features))
    column = features[index]
    cell = column.cells[row]
    problem = f"{cell!r} is not a finite number" if cell else "the cell is empty"
    if is_number(cell) and not is_number(cell, decimal):
        problem = f"{cell!r} does not use the table's decimal mark, {decimal!r} (see --decimal)"
    heading = f" ({column})" if column.heading else ""
    others = f" The table has {bad.sum()} such cells." if bad.sum() > 1 else ""
    hint = " If this is the header, pass --header." if top + row == 0 else ""
    raise ValueError(
        f"{grid.place(top + row, column.position)}{heading}: {problem}. Put a number there, delete "
        f"the sample, or leave the feature out with --ignore {column.position + 1}.{others}{hint}"
    )


def _sample_names(columns: list[Column], roles: dict[int, str]) -> list[str] | None:
    """The column that best tells the samples apart, preferring words to numbers."""
    candidates = [c for c in columns if roles.get(c.position) in ("text", "index")]
    if not candidates:
        return None
    return max(candidates, key=lambda c: (len(np.unique(c.cells)), not c.is_numeric)).cells.tolist()
