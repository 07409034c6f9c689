"""Turning a table's cells into samples, by finding its features, names and labels."""

import re

import numpy as np

from arm_jax.datasets.files._column import Column, read_column
from arm_jax.datasets.files._grid import DELIMITERS, Grid
from arm_jax.datasets.files._header import INDEX_NAME, count_header_rows
from arm_jax.datasets.files._identifiers import find_identifiers
from arm_jax.datasets.files._not_tables import refuse_running_text
from arm_jax.datasets.files._numbers import (
    UNCOMPUTED,
    decimal_mark,
    is_censored,
    is_missing,
    is_number,
)
from arm_jax.datasets.files._samples import (
    MISSING_HINT,
    Layout,
    Options,
    Orientation,
    Samples,
    could_be_labels,
    is_label_name,
    listing,
    looks_like_entries,
    number_classes,
)

_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}($|[ T])")


def read_table(grid: Grid, options: Options) -> tuple[Samples, Layout]:
    """Return the samples in a table, and the layout in which the table holds them.

    A table with samples in columns is transposed first, so that from there on a column is always
    a feature, or else something to set aside, such as names or labels.
    """
    if len(grid.cells) < 2:
        raise ValueError(f"{grid.name} holds fewer than two rows of numbers. Add more samples.")
    samples: Orientation = options.samples or "rows"
    if samples == "columns":
        grid = grid._replace(cells=grid.cells.T, transposed=True)
    top = count_header_rows(grid, options.header)  # The index of the first row of data.
    decimal = options.decimal or grid.decimal or decimal_of(grid, top)
    headings = grid.cells[0].tolist() if top else None
    columns = [
        read_column(j, headings[j] if headings else None, cells, decimal)
        for j, cells in enumerate(grid.cells[top:].T)
    ]
    if grid.delimiter and not options.delimiter:
        refuse_running_text(grid, columns)
    notes = [_describe(grid, samples, decimal, top), *grid.notes]

    roles, label_columns, possible_ids = _assign_roles(grid, columns, options, notes)
    features = [column for column in columns if column.position not in roles]
    aside = [f"{c} ({roles[c.position]})" for c in columns if c.position in roles]
    if not features:
        raise ValueError(f"{grid.name} has no features left after setting aside {listing(aside)}.")
    _check_numbers(grid, top, features, decimal, options.missing)
    if aside:
        notes.append(f"Set aside: {listing(aside, 30)}.")

    classes = None
    if len(label_columns) > 1:
        notes.append(f"True labels could be {listing(label_columns)}; choose with --labels.")
    elif label_columns:
        classes = _read_labels(grid, top, label_columns[0], options, notes)
    elif len(whole := [c for c in features if could_be_labels(c.numbers)]) == 1:
        notes.append(
            f"Read {whole[0]} as a feature; if it holds labels, pass --labels "
            f"{whole[0].position + 1}."
        )
    X = np.stack([column.numbers for column in features])
    cells_aside = {j: columns[j].cells.tolist() for j in sorted(roles)}
    layout = Layout(samples, X.shape if grid.transposed else X.T.shape, headings, cells_aside)
    data = Samples(X, classes, _sample_names(columns, roles, notes), notes)
    if possible_ids and looks_like_entries(data, layout):
        notes.append("Each line looks like one entry of a matrix, with two ids, and not a sample.")
    elif possible_ids:
        notes.append(
            f"Kept among the features, though they may be identifiers: "
            f"{listing(possible_ids, 5)}. Leave an identifier out with --ignore."
        )
    return data, layout


def _describe(grid: Grid, samples: Orientation, decimal: str, top: int) -> str:
    """The note that tells the user how the table was read."""
    delimiter = DELIMITERS.get(grid.delimiter or "", repr(grid.delimiter))
    return (
        f"Table: samples in {samples}, {f'separated by {delimiter}, ' if grid.delimiter else ''}"
        f"{'decimal commas, ' if decimal == ',' else ''}{'a' if top else 'no'} header."
    )


def _assign_roles(
    grid: Grid, columns: list[Column], options: Options, notes: list[str]
) -> tuple[dict[int, str], list[Column], list[Column]]:
    """Decide which columns are not features.

    Returns:
        The role of each such column by its position, as a word such as "text", "index" or "labels";
        the columns that could be the true labels; and the features that may be identifiers.
    """
    has_header = columns[0].heading is not None
    kept = {find_column(grid, has_header, name, "--keep") for name in options.keep}
    roles = {find_column(grid, has_header, name, "--ignore"): "ignored" for name in options.ignore}
    declared = {} if grid.transposed else grid.schema or {}
    undecided = [c for c in columns if c.position not in kept and c.position not in roles]
    label_columns = guessed = _guess_labels(undecided)
    if options.labels is not None:
        label_columns = [columns[find_column(grid, has_header, options.labels, "--labels")]]
    # Columns that look like labels stay out of the features even if the user named another one.
    roles |= {column.position: "labels" for column in (*guessed, *label_columns)}
    for column in undecided:
        if column.position not in roles and (
            role := declared.get(column.position) or _role(grid, column)
        ):
            roles[column.position] = role

    identifiers, possible_ids = find_identifiers([c for c in columns if c.position not in roles])
    for column in (c for c in identifiers if c.position not in kept):
        roles[column.position] = "index"
        notes.append(
            f"Took {column} for an identifier; if it is a feature, pass --keep "
            f"{column.position + 1}."
        )
    return roles, label_columns, [column for column in possible_ids if column.position not in kept]


def _read_labels(
    grid: Grid, top: int, column: Column, options: Options, notes: list[str]
) -> np.ndarray:
    """Return a column's classes as integers from 0. Every sample must have a label."""
    for row in np.flatnonzero(_lacks_label(column, named=options.labels is not None))[:1]:
        raise ValueError(
            f"{grid.place(top + row, column.position)}: the label is empty. Fill it in, or pass "
            f"--ignore {column.position + 1}."
        )
    values = column.numbers if np.isfinite(column.numbers).all() else column.cells
    return number_classes(values, column, notes)


def decimal_of(grid: Grid, top: int, only_column: int | None = None) -> str:
    """Infer the decimal mark from row number `top` onwards, or raise if the user must name it."""
    cells = grid.cells[top:] if only_column is None else grid.cells[top:, [only_column]]
    mark = decimal_mark(cells, grid.delimiter)
    if isinstance(mark, str):
        return mark
    row, column = top + mark[0], only_column or mark[1]
    raise ValueError(
        f"{grid.place(row, column)}: {grid.cells[row, column]!r} could have a decimal mark or a "
        f"thousands separator. Pass --decimal . or --decimal , to name the decimal mark."
    )


def find_column(grid: Grid, has_header: bool, name: str, option: str) -> int:
    """Return the index of the column that the user called `name` in the flag `option`.

    `name` is a heading, or else a position: 1 is the first column and -1 the last.
    """
    width = grid.cells.shape[1]
    headings = grid.cells[0].tolist() if has_header else []
    matches = [j for j, heading in enumerate(headings) if heading == name]
    matches = matches or [j for j, x in enumerate(headings) if x.lower() == name.lower()]
    if len(matches) == 1 and not name.isdigit():
        return matches[0]
    if re.fullmatch(r"-?\d+", name) and 1 <= abs(position := int(name)) <= width:
        return position - 1 if position > 0 else width + position
    choices = listing(repr(heading) for heading in headings if heading)
    raise ValueError(
        f"{option} {name!r} matches {len(matches)} columns of {grid.name}. Give a position from 1 "
        f"to {width}{f', or one of {choices}' if choices else ''}."
    )


def _guess_labels(columns: list[Column]) -> list[Column]:
    """Return the columns that could hold the true labels.

    These are columns of classes under a heading such as "label", or "y" where no "x" makes it a
    coordinate. If there are none, they are the columns of text with few distinct values.
    """
    headings = {(column.heading or "").lower() for column in columns}

    def is_named(heading: str) -> bool:
        return is_label_name(heading) or (heading.lower() == "y" and "x" not in headings)

    def could_be(column: Column) -> bool:
        present = ~_lacks_label(column)
        # A column of a few integers and mostly words, such as 1, 2 and "other", is compared as
        # text. One with fractions among the words holds measurements with remarks, not classes.
        is_mixed = column.is_whole and 2 * np.isfinite(column.numbers).sum() < present.sum()
        as_words = not column.is_numeric or is_mixed
        return could_be_labels((column.cells if as_words else column.numbers)[present])

    named = [column for column in columns if is_named(column.heading or "") and could_be(column)]
    return named or [
        column
        for column in columns
        if not column.is_numeric
        and not _is_censored(column)
        and (column.cells != "").all()
        and 2 <= len(np.unique(column.cells)) <= len(column.cells) // 2
    ]


def _lacks_label(column: Column, named: bool = False) -> np.ndarray:
    """Mark the samples without a label.

    An empty cell is never a label. "NA" and the like are missing values among numbers, but count
    as a class among words (NA may be North America), or if the user `named` the column.
    """
    if column.is_numeric and not named:
        return np.array([is_missing(cell) for cell in column.cells])
    return column.cells == ""


def _is_censored(column: Column) -> bool:
    """Whether a column without numbers is mostly censored readings, such as <0.01."""
    present = [cell for cell in column.cells[:1000] if not is_missing(cell)]
    return 2 * sum(map(is_censored, present)) > len(present)


def _role(grid: Grid, column: Column) -> str | None:
    """Return "censored", "empty", "text" or "index" for a column to set aside, and else None."""
    if not column.is_numeric:
        if _is_censored(column):
            return "censored"
        return "empty" if all(map(is_missing, column.cells)) else "text"
    numbers, is_whole = column.numbers, column.is_whole
    if column.heading is not None and INDEX_NAME.fullmatch(column.heading):
        is_distinct = len(np.unique(numbers)) == len(numbers)
        if is_whole and (column.heading or (column.position == 0 and is_distinct)):
            return "index"
        if column.position == 0 and not column.heading:
            raise ValueError(
                f"{grid.place(0, 0)} has no heading, so it could be an index or a feature. "
                f"Pass --ignore 1 or --keep 1."
            )
    counts_rows = is_whole and len(numbers) > 3 and (np.diff(numbers) == 1).all()
    return "index" if counts_rows and (column.position == 0 or numbers[0] in (0, 1)) else None


def _check_numbers(
    grid: Grid, top: int, features: list[Column], decimal: str, missing: bool
) -> None:
    """Raise an error that explains the first cell of a feature that is not a finite number."""
    bad = np.stack([~np.isfinite(column.numbers) for column in features], axis=1)
    if missing:
        for rows, column in zip(bad.T, features, strict=True):
            rows[rows] = [not is_missing(cell) for cell in column.cells[rows]]
    if not bad.any():
        return
    row, index = divmod(int(bad.argmax()), len(features))
    column = features[index]
    cell = column.cells[row]
    problem = f"{cell!r} is not a finite number" if cell else "the cell is empty"
    if is_number(cell) and not is_number(cell, decimal):
        problem = f"{cell!r} does not use the table's decimal mark, {decimal!r} (see --decimal)"
    elif is_censored(cell):
        problem = f"{cell!r} is a reading beyond a detection limit, not a number"
    elif cell == UNCOMPUTED:
        problem = "the formula has no stored result. Open and save the workbook in a spreadsheet"
    heading = f" ({column})" if column.heading else ""
    others = f" The table has {bad.sum()} such cells." if bad.sum() > 1 else ""
    hint = " If this is the header, pass --header." if top + row == 0 else ""
    hint += MISSING_HINT * is_missing(cell)
    raise ValueError(
        f"{grid.place(top + row, column.position)}{heading}: {problem}. Put a number there, delete "
        f"the sample, or leave the feature out with --ignore {column.position + 1}.{others}{hint}"
    )


def _sample_names(
    columns: list[Column], roles: dict[int, str], notes: list[str]
) -> list[str] | None:
    """Return the cells of the text or index column that has the most distinct values.

    In a tie, words are preferred to numbers, and both to dates.
    """
    candidates = [c for c in columns if roles.get(c.position) in ("text", "index")]
    if not candidates:
        return None

    def merit(column: Column) -> tuple[int, bool, bool]:
        is_date = bool(_DATE.match(column.cells[0]))
        return len(np.unique(column.cells)), not is_date, not column.is_numeric

    chosen = max(candidates, key=merit)
    if len(candidates) > 1:
        notes.append(f"Names: {chosen}; for another column's, pass --ignore {chosen.position + 1}.")
    return chosen.cells.tolist()
