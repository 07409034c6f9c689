"""Telling columns of integers that identify the samples from those that are measurements.

An identifier such as a patient number, if left among the features, can dominate the clustering.
"""

import re

import numpy as np

from arm_jax.datasets.files._column import Column

# Words in a heading that speak for an identifier, and words that speak for a measurement.
_NAMING_WORDS = re.compile(
    r"\bid\b|(^| )(no|nr|num|number|code|key|serial|barcode|accession|mrn|uid|pid|patient|subject"
    r"|participant|respondent|specimen|record|case|customer|user)$"
)
_MEASURING_WORDS = re.compile(
    r"\b(n|(num|number|no) \w+|count|total|sum|reads|pixel|px|intensity|age|amount|price|cost"
    r"|income|salary|revenue|sales|population|size|area|volume|mass|weight|height|length|score)s?\b"
)
_MAX_IDENTIFIERS = 3
# The significance level of the test that values are too regular to be measurements.
_SIGNIFICANCE = 1e-3


def find_identifiers(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """Return the numeric columns that are identifiers, and those that only may be."""
    whole = [column for column in columns if column.is_whole]
    ranges = np.array([(np.nanmin(c.numbers), np.nanmax(c.numbers)) for c in whole])
    found, possible = [], []
    for column in whole:
        present = np.isfinite(column.numbers)
        values, words = column.numbers[present], _words(column.heading)
        is_too_sparse = len(values) < 4 or present.mean() < 0.9
        if is_too_sparse or values.min() < 0 or _MEASURING_WORDS.search(words):
            continue
        is_named = _NAMING_WORDS.search(words) is not None
        # Compare the cells as text, because long identifiers lose their last digits as floats.
        distinct = len(np.unique(column.cells[present])) / len(values)
        if distinct < 0.9 and not is_named:
            continue
        # Pixels and counts come as many columns of similar magnitude, whereas an identifier
        # "stands alone". `alike` counts the columns of integers, this one included, whose range
        # reaches this column's magnitude.
        low, high = np.percentile(values, [25, 75])
        alike = np.count_nonzero((3 * ranges[:, 1] >= low) & (ranges[:, 0] <= high))
        stands_alone = alike <= min(2, len(columns) // 3 + 1)
        # In a table that is mostly integers, the column with the largest counts may stand alone
        # too. There, require the column to be ten times larger than any other.
        stands_out = stands_alone and (
            2 * len(whole) <= len(columns) + 1 or np.count_nonzero(10 * ranges[:, 1] >= low) == 1
        )
        if distinct == 1:
            is_identifier = (
                is_named
                or _is_zero_padded(column.cells[present])
                or _is_too_regular(values, column.position, len(whole))
                or (stands_out and _fills_its_range(values))
            )
        else:  # An identifier repeats if several rows belong to one patient.
            is_identifier = is_named and stands_alone and values.min() >= 100
        if is_identifier:
            found.append(column)
        elif stands_alone and len(values) >= 8:
            possible.append(column)
    # If many columns look like identifiers, as in a table of ranks, they are the data itself.
    if len(found) > _MAX_IDENTIFIERS or 2 * len(found) >= len(columns):
        return [], found + possible
    return found, possible


def _words(heading: str | None) -> str:
    """Split a heading into lower-case words: `PatientNo.` and `patient_no` give `patient no`."""
    return " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", heading or "")).lower()


def _is_zero_padded(cells: np.ndarray) -> bool:
    return any(re.fullmatch(r"0\d+", cell) for cell in cells)


def _is_too_regular(values: np.ndarray, position: int, n_columns: int) -> bool:
    """Whether distinct integers lie too close together, or are too well ordered, to be measured.

    `position` is their column's, from 0. `n_columns` columns are being tested, which multiplies
    the chance that one of them passes by accident.
    """
    n, span = len(values), np.ptp(values) + 1
    if span < n:  # The cells differ, so they must be integers too long for a float to tell apart.
        return True
    # The probability that n random integers within this span all differ (the birthday problem).
    no_ties = np.prod(1 - np.arange(n) / span)
    steps = np.diff(values)
    is_sorted = n >= 8 and ((steps > 0).all() or (steps < 0).all())
    # A table may be sorted by a measurement. So a sorted column must also be the first column, or
    # be unlikely to have no ties, or move in equal steps.
    is_numbered = is_sorted and (position == 0 or no_ties < 0.1 or np.ptp(steps) == 0)
    return bool(no_ties * n_columns < _SIGNIFICANCE or is_numbered)


def _fills_its_range(values: np.ndarray) -> bool:
    """Whether the values are spread uniformly, or in runs of near neighbours, as identifiers are.

    Measurements, by contrast, become rare towards the ends of their range.
    """
    n = len(values)
    if n < 8 or (n < 20 and values.min() < 1000):
        return False
    # A uniform distribution has a standard deviation of its range over sqrt(12). The term in
    # 1 / sqrt(n) allows for sampling error.
    is_even = values.std() / np.ptp(values) > (1 - 1.1 / np.sqrt(n)) / np.sqrt(12)
    return bool(is_even or np.median(np.diff(np.sort(values))) <= n / 15)
