"""Delimited text, such as CSV and TSV."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing
from operator import methodcaller

from arm_jax.datasets.files._grid import DELIMITERS, SAMPLE_ROWS, Grid, Row, find_grid, plain_grid
from arm_jax.datasets.files._not_tables import refuse_markup, refuse_prose
from arm_jax.datasets.files._numbers import is_number
from arm_jax.datasets.files._reader import Format
from arm_jax.datasets.files._samples import Options, listing
from arm_jax.datasets.files._source import Source

_MOVIELENS_DELIMITER = "::"  # The only delimiter of two characters, and only in lists of entries.


def _recognises(source: Source) -> bool:
    """Whether the file is text: it is UTF-16 or UTF-32, or it has no zero byte near its start.

    A pickle or a PDF may have no zero byte either, so those are excluded by their signatures.
    """
    is_binary = b"\0" in source.start[:4096] or re.match(rb"\x80[\x02-\x05]|%PDF", source.start)
    return not is_binary or source.wide_encoding is not None


def _read(source: Source, options: Options) -> Grid:
    encoding, delimiter = options.encoding or source.encoding, options.delimiter
    if delimiter is None:
        refuse_markup(source)
        infer = _delimiter_by_widths if options.every_row else _delimiter_by_numbers
        delimiter = infer(source, encoding)
    is_movielens = options.every_row and delimiter == _MOVIELENS_DELIMITER
    if not is_movielens and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, such as ';', got {delimiter!r}.")
    with closing(read_rows(source, encoding, delimiter)) as rows:
        if options.every_row:
            return plain_grid(source.name, rows, delimiter)
        grid = find_grid(source.name, rows, delimiter, options.header)
    if options.missing and delimiter == " " and (short := grid.cells[1:, -1] == "").any():
        raise ValueError(
            f"{source}, line {grid.lines[1 + short.argmax()]} is short, and spaces do not show "
            f"which cell it lacks. Write NA in each gap."
        )
    if options.encoding is None and not encoding.startswith("utf"):
        grid.notes.append(
            f"Not UTF-8, so read as {encoding}. If names look wrong, pass --encoding."
        )
    return grid


def read_rows(source: Source, encoding: str, delimiter: str) -> Generator[Row, None, None]:
    """Yield the rows that are not blank, with the white space around each cell removed."""
    try:
        with source.path.open(encoding=encoding) as file:
            # Drop byte-order marks, which joined files have on later lines too, and the Ctrl-Z
            # with which DOS programs end a file.
            lines: Iterator[str] = (line.lstrip("\ufeff").replace("\x1a", "") for line in file)
            if delimiter == " ":
                lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
            if len(delimiter) > 1:  # The csv module takes only one character, so substitute one.
                lines, delimiter = map(methodcaller("replace", delimiter, "\x1f"), lines), "\x1f"
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            line = 1
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    yield Row(line, cells)
                line = reader.line_num + 1
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{source} cannot be read as {encoding} ({error}). Pass --encoding."
        ) from error
    except csv.Error as error:
        raise ValueError(
            f"{source}, line {line}: {error}. Is a quotation mark left open?"
        ) from error


def _top_left(source: Source, encoding: str, delimiter: str) -> list[list[str]]:
    """Return up to 200 cells of each of the first rows, which is enough to try a delimiter on."""
    with closing(read_rows(source, encoding, delimiter)) as rows:
        return [row.cells[:200] for row in itertools.islice(rows, SAMPLE_ROWS)]


def _delimiter_by_widths(source: Source, encoding: str) -> str:
    """Choose the delimiter that splits the most rows into the same number of cells.

    This is for tables such as user, item, rating, or user, item, whose ids need not be numbers.
    """

    def score(delimiter: str) -> int:
        widths = Counter(map(len, _top_left(source, encoding, delimiter)))
        return max((count for width, count in widths.items() if width > 1), default=0)

    return max([*"\t;|,", _MOVIELENS_DELIMITER, " "], key=score)


def _delimiter_by_numbers(source: Source, encoding: str) -> str:
    """Choose the delimiter that leaves the most digits inside cells that are numbers."""
    scores, errors = {}, []
    for delimiter in DELIMITERS:
        try:
            rows = _top_left(source, encoding, delimiter)
        except ValueError as error:  # A long line that is not split exceeds csv's limit on a cell.
            errors.append(error)
        else:
            numbers = [cell for row in rows if len(row) > 1 for cell in row if is_number(cell)]
            scores[delimiter] = sum(map(str.isdigit, "".join(numbers)))
    # Prefer tabs to spaces. Splitting at spaces also splits at tabs, and would score higher by
    # cutting the numbers out of names such as "sample 12".
    if scores.get("\t") and not scores.get(",") and not scores.get(";"):
        return "\t"
    if not any(scores.values()):
        if errors:
            raise errors[0]
        raise ValueError(
            f"{source} holds no table of numbers with two or more columns, separated by "
            f"{listing(DELIMITERS.values())}. For another separator pass --delimiter."
        )
    best = max(scores, key=scores.__getitem__)
    refuse_prose(source, _top_left(source, encoding, best))
    return best


FORMAT = Format(
    "a table",
    ("samples", "ignore", "keep", "header", "delimiter", "decimal", "encoding"),
    _recognises,
    _read,
)
