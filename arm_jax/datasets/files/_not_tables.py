"""Refusing text that holds numbers but is not a table: markup, source code, logs and prose.

Such text often splits into columns of numbers by accident, and would be clustered without an error.
"""

import itertools
import re
from collections import Counter

import numpy as np

from arm_jax.datasets.files._column import Column
from arm_jax.datasets.files._grid import Grid
from arm_jax.datasets.files._numbers import is_number, is_word
from arm_jax.datasets.files._source import Source

_MARKUP = {
    "JSON": re.compile(r'\A\s*(\{\s*["}]|\[\s*([\[{"]|[-+.\deE]+\s*,))'),
    "XML or HTML": re.compile(r"\A\s*<(\?xml|!doctype|.*</\w)", re.IGNORECASE | re.DOTALL),
    "source code": re.compile(
        r"\A#!/|^(#include\s*[<\"]|import [\w.]+( as \w+)?;?$|from [\w.]+ import |def \w+\()"
        r"|^[^#%\n]{0,200}(=|<-) ?[\w.]*[(\[{]+ *$",
        re.MULTILINE,
    ),
}
_LOG_LEVEL = re.compile(r"\b(TRACE|DEBUG|INFO|WARN|WARNING|ERROR|CRITICAL|FATAL)\b")
_CURE = "Save the numbers as CSV. If it is a table, name its separator with --delimiter."


def refuse_markup(source: Source) -> None:
    """Refuse a file that begins like JSON, XML, HTML or source code."""
    for kind, pattern in _MARKUP.items():
        if pattern.search(source.start_text.replace("\r", "")):
            raise ValueError(f"{source} looks like {kind}, not a table of numbers. {_CURE}")


def refuse_prose(source: Source, rows: list[list[str]]) -> None:
    """Refuse a file whose rows with numbers are mostly words, and vary in length as prose does.

    The file passes if over two thirds of those rows have the same number of cells.
    """
    with_numbers = [cells for cells in rows if any(map(is_number, cells))]
    words = sum(is_word(cell) for cells in with_numbers for cell in cells)
    lengths = [len(cells) for cells in with_numbers]
    if 2 * words > sum(lengths) and 3 * max(Counter(lengths).values()) <= 2 * len(lengths):
        raise ValueError(f"{source} looks like prose, not a table of numbers. {_CURE}")


def refuse_running_text(grid: Grid, columns: list[Column]) -> None:
    """Refuse lines that form columns only because a program printed them from one template."""
    n_numeric = sum(column.is_numeric for column in columns)
    is_text = [not c.is_numeric and (c.cells[:100] != "").any() for c in columns]
    texts = [column.cells[:100] for column in itertools.compress(columns, is_text)]
    n_constant = sum(len(np.unique(cells)) == 1 for cells in texts)
    has_header = columns[0].heading is not None
    n_phrases = sum(text for text, _ in itertools.groupby(is_text))  # Runs of text columns.
    is_sentence = grid.delimiter == " " and (
        (n_phrases >= 3 and len(texts) >= n_numeric) or (not has_header and len(texts) > n_numeric)
    )
    # Every line repeats the same words before its numbers, as in "loss 0.5 accuracy 0.9".
    has_keys = (
        not has_header and n_constant >= 2 and (grid.delimiter == " " or len(texts) >= n_numeric)
    )
    if any(np.mean([_has_open_bracket(cell) for cell in cells]) > 0.5 for cells in texts):
        cause = "its lines hold brackets that span cells, as source code does"
    elif not has_header and any(all(map(_LOG_LEVEL.search, cells)) for cells in texts):
        cause = "its lines are those of a log"
    elif not has_header and texts and n_numeric < 2:
        cause = "it has no header, and at most one column of numbers"
    elif is_sentence or has_keys:
        cause = "its lines are words with numbers among them"
    else:
        return
    raise ValueError(f"{grid.name} is not a table of numbers: {cause}. {_CURE}")


def _has_open_bracket(cell: str) -> bool:
    return sum(map(cell.count, "([{")) != sum(map(cell.count, ")]}"))
