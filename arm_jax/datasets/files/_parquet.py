"""Parquet files, and folders that hold one table as several Parquet files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from arm_jax.datasets.files._grid import TEXT, Grid
from arm_jax.datasets.files._limits import Refusal, check_dense
from arm_jax.datasets.files._reader import Format, import_extra
from arm_jax.datasets.files._samples import Options
from arm_jax.datasets.files._source import Source, explained, visible_files

# The cells are converted to strings, so that the code that interprets a CSV file's cells can take
# them. That takes about 64 bytes a cell, hence limits that are tighter than those for arrays.
_MAX_CELLS = 2**27
_MAX_COLUMNS = 2**18  # After the lists in a row have been spread over columns.


def _recognises(source: Source) -> bool:
    # The signature is PAR1. A CSV file may begin with a heading PAR1 too, so the control byte that
    # follows the signature in a Parquet file is required as well.
    return source.start[:5] in (b"PAR1\x15", b"PAR1\x19")


def _parts(source: Source) -> list[Path]:
    """List the Parquet files in a folder. Names that begin with _ are metadata, and left out."""
    files = visible_files(source.path) if source.path.is_dir() else []
    files = [file for file in files if not any(part.startswith("_") for part in file.parts)]
    return [
        file
        for file in files
        if file.suffix.lower() in (".parquet", ".parq", ".pq")
        or (not file.suffix and _recognises(Source("", source.path / file)))
    ]


def _table(source: Source) -> Any:
    """Read one file, or all the files of a folder in natural order, as a PyArrow table.

    A subfolder named key=value, as in Hive partitioning, adds a column `key` to its files' rows.
    """
    parquet = import_extra("pyarrow.parquet", "parquet", source)
    import pyarrow as pa

    parts = _parts(source) or [Path()]
    with explained(source, FORMAT.name):
        footers = [parquet.read_metadata(source.path / part) for part in parts]
        _check_size(source, footers, sum((source.path / part).stat().st_size for part in parts))
        tables: list[Any] = []
        for part in parts:
            with parquet.ParquetFile(source.path / part) as file:
                table = file.read()
            for key, _, value in (name.partition("=") for name in part.parts[:-1] if "=" in name):
                if key not in table.column_names:
                    cells = pa.array([unquote(value)] * len(table), pa.string())
                    table = table.append_column(key, cells.dictionary_encode())
            if tables and set(table.column_names) != set(tables[0].column_names):
                raise Refusal(
                    f"{source}: {part} has other columns than {parts[0]}. Name one of the files, "
                    "or keep only the parts of one table in the folder."
                )
            tables.append(table)
        return pa.concat_tables(tables, promote_options="permissive") if tables[1:] else table


def _check_size(source: Source, footers: list[Any], stored: int) -> None:
    """Refuse a table that is too large, by the counts of values in the files' metadata."""
    groups = [each.row_group(i) for each in footers for i in range(each.num_row_groups)]
    cells = sum(group.column(j).num_values for group in groups for j in range(group.num_columns))
    rows = max(sum(group.num_rows for group in groups), 1)
    if cells > min(_MAX_CELLS, _MAX_COLUMNS * rows):
        raise Refusal(
            f"{source} has {cells:,} values in {rows:,} rows. The limits are {_MAX_CELLS:,} in "
            f"all and {_MAX_COLUMNS:,} in a row. Save the numbers as an array, with numpy.save."
        )
    check_dense(source.name, (rows, cells // rows), stored, "V64")


def _read(source: Source, options: Options) -> Grid:
    table = _table(source)
    pandas = table.schema.pandas_metadata or {}
    kinds = {c.get("field_name"): c["pandas_type"] for c in pandas.get("columns", ())}
    index = pandas.get("index_columns", ())
    stored = zip(table.column_names, table.columns, strict=True)

    columns: list[np.ndarray] = []
    roles = {}
    # pandas stores its index after the other columns. Put it first, as a CSV file would have it.
    for name, column in sorted(stored, key=lambda pair: pair[0] not in index):
        if name in index:
            roles[len(columns)] = "index"
        elif kinds.get(name) == "categorical" or hasattr(column.type, "index_type"):
            roles[len(columns)] = "category"
        heading = "" if name.startswith("__index_level_") else name
        for title, cells in _as_text(heading, column.combine_chunks()):
            columns.append(np.concatenate([np.array([title], TEXT), cells]))
    rows = np.arange(table.num_rows + 1)
    return Grid(source.name, np.stack(columns, axis=1), rows, [], decimal=".", schema=roles)


def _as_text(heading: str, column: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a column's cells, with nulls empty. Structs and lists of one length are spread out."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_struct(column.type):
        for field, member in zip(column.type, column.flatten(), strict=True):
            yield from _as_text(f"{heading}.{field.name}", member)
    elif hasattr(column, "value_lengths") and not pa.types.is_map(column.type):
        lengths = pc.list_value_length(column).drop_null().unique().to_pylist()
        if len(lengths) != 1:
            yield heading, np.full(len(column), "lists of unequal lengths", TEXT)
        for position in range(lengths[0] if len(lengths) == 1 else 0):
            yield from _as_text(f"{heading}[{position}]", pc.list_element(column, position))
    elif pa.types.is_floating(column.type):
        # Convert to float64 first. The float32 nearest to 0.1 prints as "0.1", which would be read
        # back as a slightly different float64.
        numbers = column.to_numpy(zero_copy_only=False).astype(np.float64)
        yield heading, np.where(np.isnan(numbers), "", numbers.astype(TEXT))
    else:
        values = column.to_pylist()
        yield heading, np.array(["" if v is None else str(v).strip() for v in values], TEXT)


FORMAT = Format("a Parquet file", ("samples", "ignore", "keep"), _recognises, _read)
FOLDER = FORMAT._replace(name="a Parquet folder", recognises=lambda source: bool(_parts(source)))
