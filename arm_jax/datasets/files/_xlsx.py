"""Excel workbooks."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from arm_jax.datasets.files._grid import Grid, Row, find_grid, plain_grid
from arm_jax.datasets.files._limits import Refusal
from arm_jax.datasets.files._numbers import UNCOMPUTED, is_number
from arm_jax.datasets.files._reader import Format, import_extra, zip_members
from arm_jax.datasets.files._samples import Options, listing
from arm_jax.datasets.files._source import Source, explained

Sheet = dict[int, dict[int, Any]]  # The values that are not empty, by row and column from 1.

# The most empty rows, or columns, that may lie between two filled cells.
_MAX_GAP = {"rows": 10_000, "columns": 1_000}
_MAX_BYTES = 2**31  # The limit on an unpacked workbook, enough for about fifty million cells.


def _recognises(source: Source) -> bool:
    is_named = source.suffix in (".xlsx", ".xlsm") and source.start.startswith(b"PK")
    return is_named or "xl/workbook.xml" in zip_members(source)


def _read(source: Source, options: Options) -> Grid:
    openpyxl = import_extra("openpyxl", "xlsx", source)
    with explained(source, FORMAT.name), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # openpyxl warns of unsupported styles.
        contents = io.BytesIO(source.path.read_bytes())
        with zipfile.ZipFile(contents) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise Refusal(f"{source} unpacks to more than the limit of 2 GB. Save it as CSV.")
            # Libraries that write formulas without computing them set this flag, which asks a
            # spreadsheet to compute them on opening. The stored results may then be placeholders.
            stale = re.search(rb"fullCalcOnLoad=.(1|true)", archive.read("xl/workbook.xml"))
        results, formulas = (
            openpyxl.load_workbook(contents, read_only=True, data_only=data_only)
            for data_only in (True, False)
        )
        shown = [sheet.title for sheet in results.worksheets if sheet.sheet_state == "visible"]
        wanted = shown if options.variable is None else {options.variable} & {*results.sheetnames}
        sheets = {title: _values(results[title], formulas[title], bool(stale)) for title in wanted}

    tables = [
        title
        for title, rows in sheets.items()
        if _holds_a_table(rows) or (rows and options.every_row)
    ]
    if len(tables) != 1:
        found = "several tables" if tables else "no table of numbers"
        where = "" if options.variable is None else f" on a sheet {options.variable!r}"
        raise ValueError(
            f"{source} holds {found}{where}. Choose a sheet with --variable NAME from: "
            f"{listing(map(repr, tables or results.sheetnames), 30)}."
        )
    [title] = tables
    name, values = f"{source}, sheet {title!r}", sheets[title]
    width = _width(name, values)
    # A sheet can hold numbers both as floats and as typed text, and all are converted to text here.
    # If there are floats, the decimal mark is fixed now, so that both kinds are parsed alike.
    has_fractions = any(
        isinstance(value, float) for row in values.values() for value in row.values()
    )
    decimal = options.decimal or ("." if has_fractions else None)
    rows = (
        Row(line, [_as_text(row.get(j + 1), decimal or ".") for j in range(width)])
        for line, row in values.items()
    )
    grid = (
        plain_grid(name, rows) if options.every_row else find_grid(name, rows, None, options.header)
    )
    others = [repr(other) for other in results.sheetnames if other != title]
    grid.notes.insert(0, f"Sheet: {title!r}{f'; set aside: {listing(others)}' * bool(others)}.")
    return grid._replace(decimal=decimal)


def _values(results: Any, formulas: Any, may_be_stale: bool) -> Sheet:
    """Read a sheet's filled cells, with `UNCOMPUTED` for each formula that has no stored result.

    openpyxl shows either a sheet's `results` or its `formulas`, so the sheet is passed in both
    forms. If `may_be_stale`, a stored result of 0 may be only a placeholder.
    """
    values: Sheet = {}
    empty = set()
    for cell in _stored_cells(results):
        if cell.value is not None and str(cell.value).strip():
            values.setdefault(cell.row, {})[cell.column] = cell.value
        elif cell.data_type != "str":  # "str" marks a formula that did compute, to empty text.
            empty.add((cell.row, cell.column))
    has_zeros = may_be_stale and any(0 in row.values() for row in values.values())
    cells = _stored_cells(formulas) if empty or has_zeros else ()
    places = [(cell.row, cell.column) for cell in cells if cell.data_type == "f"]
    # Zeros are placeholders only in a column where no formula has any other result.
    computed_columns = {j for i, j in places if values.get(i, {}).get(j, 0) != 0}
    for i, j in places:
        if (i, j) in empty or (has_zeros and j not in computed_columns and j in values.get(i, ())):
            values.setdefault(i, {})[j] = UNCOMPUTED
    return dict(sorted(values.items()))


def _stored_cells(sheet: Any) -> Iterator[Any]:
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # Some programs record a sheet's size wrongly, which would hide cells.
    return (cell for row in sheet.iter_rows() for cell in row if cell is not EMPTY_CELL)


def _width(name: str, values: Sheet) -> int:
    """Return the number of the last filled column, after refusing a cell far from all others.

    One accidental cell in a distant row or column would make the table huge and almost empty.
    """
    from openpyxl.utils import get_column_letter

    columns = sorted({j for row in values.values() for j in row})
    for kind, used in {"rows": list(values), "columns": columns}.items():
        for before, after in itertools.pairwise(used):
            if after - before - 1 > _MAX_GAP[kind]:
                i = after if kind == "rows" else next(i for i in values if after in values[i])
                cell = f"{get_column_letter(min(values[i]) if kind == 'rows' else after)}{i}"
                raise Refusal(
                    f"{name}: cell {cell} comes after {after - before - 1:,} empty {kind}, and "
                    f"the limit is {_MAX_GAP[kind]:,}. Delete it, or move it to the table."
                )
    return columns[-1]


def _holds_a_table(values: Sheet) -> bool:
    """Whether two rows hold two numbers each. A cover sheet or a list of settings does not."""
    rows = (row.values() for row in itertools.islice(values.values(), 1000))
    counts = (sum(v is UNCOMPUTED or is_number(str(v)) for v in row) for row in rows)
    return sum(count >= 2 for count in counts) >= 2


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value).strip()


FORMAT = Format(
    "an XLSX workbook",
    ("variable", "samples", "ignore", "keep", "header", "decimal"),
    _recognises,
    _read,
)
