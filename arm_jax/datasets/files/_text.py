"""Delimited text, such as CSV and TSV."""

import csv
import itertools
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing
from operator import methodcaller

from arm_jax.datasets.files._encoding import is_text
from arm_jax.datasets.files._grid import SAMPLE_ROWS, Grid, Row, find_grid, plain_grid
from arm_jax.datasets.files._not_tables import refuse_markup, refuse_prose
from arm_jax.datasets.files._numbers import is_number
from arm_jax.datasets.files._reader import Format
from arm_jax.datasets.files._samples import Options, listing
from arm_jax.datasets.files._source import Source

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def _read(source: Source, options: Options) -> Grid:
    if options.delimiter is None:
        refuse_markup(source)
    encoding = options.encoding or source.encoding
    if options.every_row:
        delimiter = options.delimiter or _even_delimiter(source, encoding)
        with closing(read_rows(source, encoding, delimiter)) as rows:
            return plain_grid(source.name, rows, delimiter)
    delimiter = options.delimiter or _detect_delimiter(source, encoding)
    with closing(read_rows(source, encoding, delimiter)) as rows:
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
    return grid._replace(form=f"separated by {_DELIMITERS.get(delimiter, repr(delimiter))}, ")


def read_rows(source: Source, encoding: str, delimiter: str) -> Generator[Row, None, None]:
    """Yield the rows that are not blank, with their cells trimmed."""
    try:
        with source.path.open(encoding=encoding) as file:
            lines: Iterator[str] = (line.lstrip("\ufeff").replace("\x1a", "") for line in file)
            if delimiter == " ":
                lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
            if len(delimiter) > 1:  # The csv module takes only one character.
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


def _even_delimiter(source: Source, encoding: str) -> str:
    """For tables that may hold no number: the first delimiter that splits the most rows alike."""

    def score(delimiter: str) -> int:
        with closing(read_rows(source, encoding, delimiter)) as rows:
            widths = Counter(len(row.cells) for row in itertools.islice(rows, SAMPLE_ROWS))
        return max((count for width, count in widths.items() if width > 1), default=0)

    return max([*"\t;|,", "::", " "], key=score)  # MovieLens lists its ratings with colons.


def _detect_delimiter(source: Source, encoding: str) -> str:
    """Choose the delimiter that leaves the most digits inside cells that are numbers."""

    def score(delimiter: str) -> int:
        with closing(read_rows(source, encoding, delimiter)) as rows:
            split = [r.cells[:200] for r in itertools.islice(rows, SAMPLE_ROWS) if r.cells[1:]]
        numbers = filter(is_number, itertools.chain.from_iterable(split))
        return sum(character.isdigit() for number in numbers for character in number)

    scores, errors = {}, []
    for delimiter in _DELIMITERS:
        try:
            scores[delimiter] = score(delimiter)
        except ValueError as error:  # With the wrong delimiter, a long line is too long a cell.
            errors.append(error)
    if scores.get("\t") and not scores.get(",") and not scores.get(";"):
        return "\t"
    if not any(scores.values()):
        raise (
            errors[0]
            if errors
            else ValueError(
                f"{source} holds no table of numbers with two or more columns, separated by "
                f"{listing(_DELIMITERS.values())}. For another separator pass --delimiter."
            )
        )
    best = max(scores, key=scores.__getitem__)
    with closing(read_rows(source, encoding, best)) as rows:
        refuse_prose(
            source, (Row(r.line, r.cells[:200]) for r in itertools.islice(rows, SAMPLE_ROWS))
        )
    return best


FORMAT = Format(
    "a table",
    ("samples", "ignore", "keep", "header", "delimiter", "decimal", "encoding"),
    lambda source: is_text(source.start),
    _read,
)
