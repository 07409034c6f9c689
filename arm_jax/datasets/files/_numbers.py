"""Recognising and converting numbers in the forms that people and spreadsheets write."""

import re
from collections import Counter
from contextlib import suppress

import numpy as np

_MISSING = {"", "-", "--", "?", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
# Censored readings: what a laboratory writes for a value beyond its limit of detection, such as
# "<0.01", "<LOD" or "n.d.".
_CENSORED = re.compile(
    r"([<>\u2264\u2265\uff1c\uff1e]=?|below|above|less than)\s*([-+]?[\d.,]+(e[-+]?\d+)?)"
    r"|[<>\u2264\u2265]=?\s*[a-z][a-z. ]*|(below|above) .*(limit|detection|range|lod|loq)"
    r"|n[./]? ?[dq]\.?|b\.?[dq]\.?(l\.?)?|[blu]?lo[dq]|blq|trace|(not |un|non-?)detect(ed|able)?",
    re.IGNORECASE,
)
# The workbook reader puts this in a cell whose formula has never been computed.
UNCOMPUTED = "=?"
# Spaces and apostrophes, which separate thousands with either decimal mark.
_GROUPING = " '\u2019\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Word processors write a minus as one of these two characters.
_SIGNS = {"\u2212": "-", "\u2013": "-"}
_PLAIN_SIGNS = str.maketrans(_SIGNS)
# For each decimal mark, the translation to what `float` accepts. Fortran writes 1e3 as 1D3.
_PLAIN = {
    decimal: str.maketrans(
        {decimal: ".", "d": "e", "D": "e", **_SIGNS, **dict.fromkeys(thousands + _GROUPING)}
    )
    for decimal, thousands in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Whether the cell is a number with the given decimal mark, or by default with either."""
    cell = cell.translate(_PLAIN_SIGNS)
    return any(_NUMBER[mark].fullmatch(cell) for mark in decimal or ".,")


def is_censored(cell: str) -> bool:
    return _CENSORED.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether the cell is text: not a number, an infinity, a missing value or a censored one."""
    # Accountants write -1.5 as (1.5) or 1.5-. If such cells counted as words, their column would be
    # set aside as text. Counted as values, they cause an error that names the cell.
    bare = cell.strip("()-")
    is_value = is_number(bare) or bare.lower().lstrip("+") in ("inf", "infinity", UNCOMPUTED)
    return not (is_missing(cell) or is_value or is_censored(cell))


def is_numeric_column(cells: np.ndarray) -> bool:
    """Whether a column holds measurements, so that a word in it is a mistake and not a name."""
    # Testing every cell is slow, so accept a column at once if a sample of it has no words.
    sample = [c for c in (*cells[:10], *cells[:: len(cells) // 25 + 1]) if not is_missing(c)]
    if sample and not any(is_word(cell) or is_censored(cell) for cell in sample):
        return True
    counts = Counter(cell for cell in cells.tolist() if not is_missing(cell))
    words = Counter({cell: n for cell, n in counts.items() if is_word(cell)})
    numbers = [cell for cell in counts if cell not in words and not is_censored(cell)]
    if not numbers:
        return False
    # A column in which words are the majority is still numeric if it has varied numbers among a few
    # recurring remarks, such as "saturated". In a column of names the words would all differ, and
    # in a column of classes the numbers would repeat.
    is_varied = 2 * len(numbers) > sum(counts[cell] for cell in numbers)
    has_fractions = any("." in cell or "," in cell for cell in numbers)
    among_remarks = 2 * len(words) <= words.total() and (
        len(numbers) > 2 * len(words) or (is_varied and has_fractions)
    )
    return 2 * words.total() <= counts.total() or among_remarks


def to_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Convert a vector of strings; what is not a number becomes NaN."""
    # NumPy's conversion is fast, but it reads 2024_01 as 202401, and 1.234 as a fraction even where
    # the point separates thousands. So it is used only for columns without those characters.
    foreign = "_" if decimal == "." else "_."
    if not any((np.strings.find(cells, mark) >= 0).any() for mark in foreign):
        with suppress(ValueError), np.errstate(over="ignore"):
            plain = cells if decimal == "." else np.strings.replace(cells, ",", ".")
            return np.where((plain == "") | (plain == "NA"), "nan", plain).astype(float)
    return np.array(
        [float(c.translate(_PLAIN[decimal])) if is_number(c, decimal) else np.nan for c in cells]
    )


def decimal_mark(cells: np.ndarray, delimiter: str | None) -> str | tuple[int, int]:
    """Infer a table's decimal mark by a majority vote of its cells.

    A cell votes if it is a number under only one of the two marks, as 0,5 is and 1,234 is not.

    Returns:
        "." or ",". If the mark cannot be inferred, the row and column of an ambiguous cell.
    """
    commas = np.strings.find(cells, ",") >= 0
    if delimiter != ";" and not commas.any():
        return "."
    marked = np.flatnonzero(commas | (np.strings.find(cells, ".") >= 0))
    # In a large table only a sample votes. Its stride is prime, so that it is unlikely to share a
    # factor with the number of columns, and so to miss some of them.
    sample = marked if marked.size < 20_000 else np.union1d(marked[:10_000], marked[::101])
    votes = {".": 0, ",": 0}
    ambiguous = []
    for index in sample:
        row, column = divmod(int(index), cells.shape[1])
        readings = [mark for mark in votes if is_number(cells[row, column], mark)]
        if len(readings) == 1:
            votes[readings[0]] += 1
        elif readings:
            ambiguous.append((row, column))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Only ambiguous cells, such as 1,234, are left. Tables with semicolons usually have decimal
    # commas, and all others decimal points. Accept that only if no cell uses the other mark.
    usual = "," if delimiter == ";" else "."
    return next((cell for cell in ambiguous if usual not in cells[cell]), usual)
