"""From a rectangle of cells to samples: what each column is for."""

import re

import numpy as np

from arm_jax.datasets.files._column import Column, read_column
from arm_jax.datasets.files._grid import Grid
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
    samples: Orientation = options.samples or "rows"
    if samples == "columns":
        grid = grid._replace(cells=grid.cells.T, transposed=True)
    top = count_header_rows(grid, options.header)
    decimal = options.decimal or grid.decimal or decimal_of(grid, top)
    headings = grid.cells[0].tolist() if top else None
    columns = [
        read_column(j, headings[j] if headings else None, cells, decimal)
        for j, cells in enumerate(grid.cells[top:].T)
    ]
    if grid.delimiter and not options.delimiter:
        refuse_running_text(grid, columns)
    notes = [
        f"Table: samples in {samples}, {grid.form}"
        f"{'decimal commas, ' * (decimal == ',')}{'a' if top else 'no'} header.",
        *grid.notes,
    ]

    roles, truth, doubtful = _assign_roles(grid, columns, options, notes)
    features = [column for column in columns if column.position not in roles]
    aside = [f"{c} ({roles[c.position]})" for c in columns if c.position in roles]
    if not features:
        raise ValueError(f"{grid.name} has no features left after setting aside {listing(aside)}.")
    _check_numbers(grid, top, features, decimal, options.missing)
    if aside:
        notes.append(f"Set aside: {listing(aside, 30)}.")

    classes = None
    if len(truth) > 1:
        notes.append(f"True labels could be {listing(truth)}; choose with --labels.")
    elif truth and (gaps := np.flatnonzero(_gaps(truth[0], named=options.labels is not None))).size:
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
    cells_aside = {j: columns[j].cells.tolist() for j in sorted(roles)}
    layout = Layout(samples, X.shape if grid.transposed else X.T.shape, headings, cells_aside)
    data = Samples(X, classes, _sample_names(columns, roles, notes), notes)
    if doubtful and looks_like_entries(data, layout):
        notes.append("Each line looks like one entry of a matrix, with two ids, and not a sample.")
    elif doubtful:
        notes.append(
            f"Kept among the features, though they may be identifiers: {listing(doubtful, 5)}. "
            f"Leave an identifier out with --ignore."
        )
    return data, layout


def _assign_roles(
    grid: Grid, columns: list[Column], options: Options, notes: list[str]
) -> tuple[dict[int, str], list[Column], list[Column]]:
    """Why each column that is no feature is none; those that may be labels; and doubtful ids."""
    kept = {find_column(grid, columns, name, "--keep").position for name in options.keep}
    roles = {
        find_column(grid, columns, name, "--ignore").position: "ignored" for name in options.ignore
    }
    declared = {} if grid.transposed else grid.schema or {}
    undecided = [c for c in columns if c.position not in kept and c.position not in roles]
    guessed = _guess_labels(undecided)
    truth = (
        guessed
        if options.labels is None
        else [find_column(grid, columns, options.labels, "--labels")]
    )
    roles |= {column.position: "labels" for column in (*guessed, *truth)}
    for column in undecided:
        if column.position not in roles and (
            role := declared.get(column.position) or _role(grid, column)
        ):
            roles[column.position] = role

    identifiers, doubtful = find_identifiers([c for c in columns if c.position not in roles])
    for column in (c for c in identifiers if c.position not in kept):
        roles[column.position] = "index"
        notes.append(
            f"Took {column} for an identifier; if it is a feature, pass --keep "
            f"{column.position + 1}."
        )
    return roles, truth, [column for column in doubtful if column.position not in kept]


def decimal_of(grid: Grid, top: int) -> str:
    mark = decimal_mark(grid.cells[top:], grid.delimiter)
    if isinstance(mark, str):
        return mark
    row, column = top + mark[0], mark[1]
    raise ValueError(
        f"{grid.place(row, column)}: {grid.cells[row, column]!r} could have a decimal mark or a "
        f"thousands separator. Pass --decimal . or --decimal , to name the decimal mark."
    )


def find_column(grid: Grid, columns: list[Column], name: str, option: str) -> Column:
    """Look a column up by its heading, or else by its position: 1 is the first, -1 the last."""
    matches = [c for c in columns if c.heading == name]
    matches = matches or [c for c in columns if (c.heading or "").lower() == name.lower()]
    if len(matches) == 1 and not name.isdigit():
        return matches[0]
    if re.fullmatch(r"-?\d+", name) and 1 <= abs(int(name)) <= len(columns):
        return columns[int(name) - (int(name) > 0)]
    headings = listing(repr(column.heading) for column in columns if column.heading)
    raise ValueError(
        f"{option} {name!r} matches {len(matches)} columns of {grid.name}. Give a position from 1 "
        f"to {len(columns)}{f', or one of {headings}' if headings else ''}."
    )


def _guess_labels(columns: list[Column]) -> list[Column]:
    headings = {(column.heading or "").lower() for column in columns}

    def is_named(heading: str) -> bool:
        return is_label_name(heading) or (heading.lower() == "y" and "x" not in headings)

    def could_be(column: Column) -> bool:
        present = ~_gaps(column)
        # Classes such as 1, 2 and "other" are words. Measurements among remarks are no classes.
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


def _gaps(column: Column, named: bool = False) -> np.ndarray:
    """Where labels are absent. Among words, or in a column that was named, NA is a class."""
    if column.is_numeric and not named:
        return np.array([is_missing(cell) for cell in column.cells])
    return column.cells == ""


def _is_censored(column: Column) -> bool:
    """Whether a column without numbers is mostly readings beyond a limit, such as <0.01."""
    present = [cell for cell in column.cells[:1000] if not is_missing(cell)]
    return 2 * sum(map(is_censored, present)) > len(present)


def _role(grid: Grid, column: Column) -> str | None:
    """Say why a column is not a feature, or return None if it is one."""
    if not column.is_numeric:
        if _is_censored(column):
            return "censored"
        return "empty" if all(map(is_missing, column.cells)) else "text"
    numbers, is_whole = column.numbers, column.is_whole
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


def _check_numbers(
    grid: Grid, top: int, features: list[Column], decimal: str, missing: bool
) -> None:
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
        problem = f"{cell!r} is a reading beyond a limit, not a number"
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
    """The column that best tells the samples apart: words before numbers, and dates last."""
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
