"""Tables that list a matrix's entries, one a line: a row's id, a column's id and a value."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from arm_jax.datasets.files._arrays import Arrays, choose_samples
from arm_jax.datasets.files._formats import read_contents
from arm_jax.datasets.files._grid import SUMMARY, TEXT, Grid, is_summary
from arm_jax.datasets.files._numbers import is_number, is_word, to_numbers
from arm_jax.datasets.files._samples import Options, listing
from arm_jax.datasets.files._source import open_source
from arm_jax.datasets.files._table import decimal_of, find_column

# An id that a program has stored as a float: 7.0, 7,00 or 7.000e+00. The exponent must have a sign,
# as printf gives it, so that an id such as 12e3 does not match, and stays as it is.
_FLOAT = re.compile(r"-?(0|[1-9]\d*)(\.0+|,00?)|-?\d([.,]\d+)?[eE][-+]\d{2,3}")
# The part of a subtotal's label that is not an id, as in "Total", "Total for ann" or "ann Total".
# "All" is the label that pandas gives to the margins of a table.
_WORDS = f"{SUMMARY}|all|count"
_SUBTOTAL = re.compile(rf"^({_WORDS}):?($| (for |of )?)|[ -]+({_WORDS}):?$", re.IGNORECASE)
# For a word in a subtotal's label, the statistics that its value may be. Other words mean a sum.
_STATISTICS = {"mean": ["mean"], "average": ["mean"], "count": ["count"], "all": ["sum", "mean"]}
# The relative error allowed in a subtotal, since reports round: a mean of 3.67 is written as 3.7.
_ROUNDING = 0.02
# A summary of the whole table is looked for in this many lines at each of its ends.
_LONGEST_SUMMARY = 20


class Entries(NamedTuple):
    """The entries of a matrix, as a file lists them.

    Attributes:
        ids: Two arrays of strings: the row's id and the column's id of each entry.
        values: The value of each entry.
        headings: The headings of the two id columns and of the value column.
        positions: The positions of the two id columns in the file, from 0.
        notes: Sentences for the user about lines that were skipped, or that perhaps should be.
    """

    ids: list[np.ndarray]
    values: np.ndarray
    headings: list[str]
    positions: list[int]
    notes: list[str]


def read_entries(path: Path, names: Sequence[str], **keywords: Any) -> Entries:
    """Read a table that has one entry on each line, leaving out its totals and footnotes.

    `names` gives the columns of the row's id, the column's id and the value, each by its heading
    or by its position from 1. Other columns are ignored. `keywords` are fields of `Options`.
    """
    options = Options(**keywords, every_row=True)
    grid = _read_grid(path, options)
    has_header = options.header
    if has_header is None:
        has_header = (
            grid.schema is not None
            or not all(re.fullmatch(r"-?\d+", name) for name in names)
            or is_word(grid.cells[0, find_column(grid, False, names[2], "--entries")])
        )
    positions = [find_column(grid, has_header, name, "--entries") for name in names]
    if len(set(positions)) < len(positions):
        raise ValueError(
            f"--entries {','.join(names)} names a column twice. Name three different columns."
        )
    headings = grid.cells[0, positions].tolist() if has_header else ["row", "column", "value"]
    *id_columns, value_column = positions
    body = _select_rows(grid, slice(has_header, None))
    decimal = options.decimal or grid.decimal or decimal_of(body, 0, only_column=value_column)
    values = to_numbers(body.cells[:, value_column], decimal)
    ids = [_canonical_ids(body.cells[:, j]) for j in id_columns]

    rows, notes = _entry_rows(body, ids, values)
    body, values, ids = _select_rows(body, rows), values[rows], [each[rows] for each in ids]
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"{body.place(row, value_column)}: {body.cells[row, value_column]!r} is not a finite "
            "number. Delete the lines whose value is not known, or check --entries."
        )
    _refuse_empty_ids(body, id_columns)
    _refuse_repeated_pairs(body, ids)
    return Entries(ids, values, headings, id_columns, notes)


def read_pairs(path: Path, known: Entries, **keywords: Any) -> tuple[list[Any], list[Any]]:
    """Read the pairs of ids for which a value is to be predicted.

    The ids are in the two columns that have the same headings as those of `known`. Failing that,
    they are in the table's only two columns, or else at the same positions as in `known`.

    Returns:
        Two lists, each with the two columns of ids. The first spells ids as `known.ids` does, with
        7 for 7.0. The second spells them as the file does.
    """
    grid = _read_grid(path, Options(**keywords, every_row=True))
    # --delimiter describes the table of entries. If it does not split this table, which may be an
    # earlier output of `arm-jax complete` with commas, infer the delimiter instead.
    if grid.cells.shape[1] == 1:
        grid = _read_grid(path, Options(encoding=keywords.get("encoding"), every_row=True))
    # `arm-jax complete` writes an apostrophe before a heading that a spreadsheet would rewrite.
    first_row, wanted = (
        [x.lower().lstrip("'") for x in row] for row in (grid.cells[0], known.headings[:2])
    )
    if has_header := all(heading in first_row for heading in wanted):
        columns = [first_row.index(heading) for heading in wanted]
    else:
        positions = [0, 1] if len(first_row) == 2 else known.positions
        columns = [find_column(grid, False, str(j + 1), "--predict") for j in positions]
        has_header = grid.schema is not None or _begins_with_headings(grid, columns, known)
    body = _select_rows(grid, slice(has_header, None))
    _refuse_empty_ids(body, columns)
    as_spelt = [body.cells[:, j] for j in columns]
    return list(map(_canonical_ids, as_spelt)), as_spelt


def _begins_with_headings(grid: Grid, columns: list[int], known: Entries) -> bool:
    """Whether a table of pairs begins with two words that are not among the known ids."""
    cells = grid.cells[0, columns].tolist()
    is_known = any(cell in ids for cell, ids in zip(cells, known.ids, strict=True))
    if is_known or not all(is_word(cell.lstrip("'")) for cell in cells):
        return False
    if not any(is_number(ids[0]) for ids in known.ids):
        raise ValueError(
            f"{grid.place(0, 0)}: {cells} could be headings or new ids. Begin both tables with "
            "the same headings."
        )
    return True


def _read_grid(path: Path, options: Options) -> Grid:
    """Read a table's cells. A matrix in a file of arrays is treated as a table of numbers."""
    with open_source(path.expanduser()) as source:
        contents = read_contents(source, options)
    if isinstance(contents, Grid):
        return contents
    if not isinstance(contents, Arrays):
        raise ValueError(f"{source} is not a table. Pass a table with an entry on each line.")
    rows = choose_samples(source.name, contents, options._replace(samples="rows"))[0].X.T
    return Grid(source.name, rows.astype(TEXT), np.arange(len(rows)) + 1, [], decimal=".")


def _select_rows(grid: Grid, rows: slice | np.ndarray) -> Grid:
    if not len(grid.lines[rows]):
        raise ValueError(f"{grid.name} has only a header or totals. List an entry on each line.")
    return grid._replace(cells=grid.cells[rows], lines=grid.lines[rows])


def _entry_rows(
    body: Grid, ids: list[np.ndarray], values: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return the indices of the rows that are entries, and notes about totals for the user."""
    has_label, is_subtotal = _find_subtotals(ids, values)
    summary = _find_summary(body.cells, ids, values, is_subtotal)
    rows = np.setdiff1d(np.flatnonzero(~is_subtotal), summary, assume_unique=True)
    notes = []
    if len(skipped := np.delete(body.lines, rows)):
        notes.append(f"Skipped as totals or footnotes: line {listing(skipped)}.")
    if len(doubtful := body.lines[rows[has_label[rows]]]):
        notes.append(
            f"Read as entries, though an id is named like a total: line {listing(doubtful)}. The "
            "values do not confirm that these lines are totals. If they are, delete them."
        )
    return rows, notes


def _find_subtotals(ids: list[np.ndarray], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks: the rows that are labelled like subtotals, and those that are subtotals.

    A labelled row that lacks an id, such as `ann Total,,9`, cannot be an entry. But `ann,Total,9`
    could be a rating of an item called Total, so the values decide. The labels `ann Total` and
    `bob Total` have the same form, " total". All rows with one form of label are subtotals if most
    of them hold the sum, mean or count of the entries that they refer to. A row that refers to only
    one entry is no evidence, since two ratings are often equal by chance.
    """
    import pandas as pd

    # For each form of label, such as " total", a mapping such as {"ann Total": "ann"}.
    forms: dict[str, dict[str, str]] = {}
    known = {"", *ids[0], *ids[1]}
    for match in filter(None, map(_SUBTOTAL.search, known)):
        if (subject := _SUBTOTAL.sub("", match.string, count=1)) in known:
            forms.setdefault(match[0].lower(), {})[match.string] = subject
    forms |= {label: {label: ""} for label in _ids_of_sums(ids, values)}
    labels = [label for subjects in forms.values() for label in subjects]
    row_ids, column_ids = (pd.Index(each, dtype=object) for each in ids)
    has_label = row_ids.isin(labels) | column_ids.isin(labels)
    is_subtotal = has_label & ((ids[0] == "") | (ids[1] == ""))

    for (form, subjects), (own, other) in itertools.product(forms.items(), (ids, ids[::-1])):
        rows = np.flatnonzero(pd.Index(own).isin(list(subjects)))
        referred_to = [subjects[own[row]] or other[row] for row in rows]
        statistics = _STATISTICS.get(form.strip(" -:").split(" ")[0], ["sum"])
        for column, statistic in itertools.product(ids, statistics):
            groups = pd.Series(values[~has_label]).groupby(column[~has_label])
            expected = groups.agg(statistic)[groups.size() > 1].reindex(referred_to)
            agrees = np.isclose(values[rows], expected, rtol=_ROUNDING, atol=0)
            is_subtotal[rows] |= 2 * agrees.sum() > expected.count()
    return has_label, is_subtotal


def _ids_of_sums(ids: list[np.ndarray], values: np.ndarray) -> list[str]:
    """Find subtotals in any language: ids whose value is, in most groups, the sum of the others.

    A group is all lines with the same id in the other column, such as one user's ratings.
    """
    import pandas as pd

    found = []
    for own, other in (ids, ids[::-1]):
        groups = pd.Series(values).groupby(other, sort=False)
        is_sum = np.isclose(2 * values, groups.transform("sum"), atol=0) & (values != 0)
        is_large = groups.transform("size") > 2  # Two ratings are often equal by chance.
        counts = pd.Series(own[is_sum & is_large]).value_counts()
        found += counts.index[counts > max(np.sum(groups.size() > 2) / 2, 1)].tolist()
    return [label for label in found if label and not is_number(label)]


def _find_summary(
    cells: np.ndarray, ids: list[np.ndarray], values: np.ndarray, is_subtotal: np.ndarray
) -> list[int]:
    """Return the rows of a summary of the whole table, such as "Total", "Std" and a footnote.

    Each such row has a label: an empty id, or a word that no other row has in that column. An entry
    of a user with one rating looks the same, so more evidence is needed. The first test works in
    any language: if a labelled row's value is the sum of the other rows, once some labelled rows at
    the table's two ends are left out, then it and those rows are the summary. Failing that, the
    summary runs from a word such as "Total", or from a footnote, to the end of the table.
    """

    def labels(row: int) -> list[str]:
        """Return those of the row's ids, and of its first filled cell, that are labels."""
        columns = cells[:, np.argmax(cells[row] != "")], *ids
        worded = (x for x in columns if not x[row] or is_word(x[row]))
        return [x[row] for x in worded if not x[row] or np.sum(x == x[row]) == 1]

    def is_named(row: int) -> bool:
        """Whether the row is a footnote, or has a label such as "Total" or "Mean"."""
        first, *others = [cell for cell in cells[row] if cell] or [""]
        is_footnote = not others and is_word(first) and " " in first
        # After a known first id, as in `ann,Total,4`, the word may be the name of an item.
        has_new_id = np.sum(ids[0] == ids[0][row]) == 1
        return is_footnote or any(is_summary(x) and (has_new_id or x == first) for x in labels(row))

    rows = range(len(values))
    head, tail = (
        list(itertools.takewhile(lambda x: is_subtotal[x] or labels(x), end[:_LONGEST_SUMMARY]))
        for end in (rows, rows[::-1])
    )
    ends = itertools.product(range(len(head) + 1), range(len(tail) + 1))
    candidates = [head[:top] + tail[:bottom] for top, bottom in ends]
    amounts = np.where(is_subtotal, 0, values)
    # Sorting a table by its ids can move the total to any line.
    largest = int(np.nan_to_num(abs(amounts)).argmax())
    if labels(largest) and largest not in head + tail:
        candidates += [[largest, *each] for each in candidates]
    named = [tail[: index + 1] for index, row in enumerate(tail) if row and is_named(row)]
    return _holding_the_sum(candidates, values, amounts) or max(named, key=len, default=[])


def _holding_the_sum(
    candidates: list[list[int]], values: np.ndarray, amounts: np.ndarray
) -> list[int]:
    """Return the candidate that holds a total, or an empty list if none does.

    Each candidate lists rows that may be the table's summary. A total is a value equal to the sum
    of `amounts` outside the candidate. To rule out chance, those other rows must be at least half
    of the table, and each must be smaller than the total.
    """
    # Each candidate costs a pass over the table, and there can be hundreds. So first drop those
    # whose values are all too small to be a total of the rows that are in no candidate.
    peak = abs(np.delete(amounts, list(set().union(*candidates)))).max(initial=0)
    found = []
    for rows in (each for each in candidates if (abs(values[each]) > peak).any()):
        rest = np.delete(amounts, rows)
        if len(rest) > 1 and len(rest) >= len(rows):
            is_sum = np.isclose(values[rows], rest.sum()) & (abs(values[rows]) > abs(rest).max())
            found += [(abs(x - rest.sum()), len(rows), rows) for x in values[rows][is_sum]]
    return min(found, key=lambda match: match[:2], default=(0, 0, []))[2]


def _canonical_ids(ids: np.ndarray) -> np.ndarray:
    """Spell 7.0 and 7e+00 as 7, since many programs turn whole numbers into floats.

    Ids are otherwise compared as text, so 007 and 7 stay different.
    """
    import pandas as pd

    def canonical(text: str) -> str:
        if not _FLOAT.fullmatch(text):
            return unicodedata.normalize("NFC", text)  # An accent has two encodings in Unicode.
        number = Decimal(text.replace(",", "."))
        return str(int(number) if number == int(number) else float(number))

    codes, distinct = pd.factorize(ids.astype(object))
    return np.array(list(map(canonical, distinct)), object)[codes]


def _refuse_empty_ids(body: Grid, columns: list[int]) -> None:
    for row, index in np.argwhere((body.cells == "")[:, columns])[:1]:
        raise ValueError(
            f"{body.place(row, columns[index])}: the id is empty. Fill it in, or delete the line."
        )


def _refuse_repeated_pairs(body: Grid, ids: list[np.ndarray]) -> None:
    import pandas as pd

    for row in np.flatnonzero(pd.MultiIndex.from_arrays(ids).duplicated())[:1]:
        raise ValueError(
            f"{body.place(row, 0)}: the pair {ids[0][row]!r}, {ids[1][row]!r} is repeated. "
            "Keep one value for each pair, such as the last or the mean."
        )
