"""Telling a table's header from its first sample."""

import re

import numpy as np

from arm_jax.datasets.files._grid import Grid
from arm_jax.datasets.files._numbers import is_number, is_numeric_column, is_word, to_numbers
from arm_jax.datasets.files._samples import is_label_name, listing

# Headings for a column that numbers or names the samples, such as "", "id" or "patientID".
INDEX_NAME = re.compile(
    r"(?i:|#|unnamed: \d+(\.\d+)?|(.*[\W_])?(id|name)|index|idx|no\.?|nr\.?|row|sample|file(name)?)"
    r"|.*[a-z]I[Dd]"
)


def count_header_rows(grid: Grid, header: bool | None) -> int:
    """Return 0 for no header, 1 for a header, and 2 if a row of units follows the header.

    `header` is the user's answer to whether there is one, or None to infer it.
    """
    if header is False:
        return 0
    if grid.schema is not None and (not grid.transposed or grid.schema.get(0) == "index"):
        return 1
    cells = grid.cells[:, :200]
    numeric = [j for j in range(cells.shape[1]) if is_numeric_column(cells[1:, j])]

    def is_heading(row: np.ndarray) -> bool:
        """Whether, in the numeric columns, the row has words, and no more numbers than words."""
        words = sum(map(is_word, row[numeric]))
        return words > 0 and words >= sum(map(is_number, row[numeric]))

    if not (header or is_heading(cells[0]) or _has_numbers_as_headings(grid)):
        return 0
    has_units = (
        len(cells) > 3
        and (is_heading(cells[1]) or {*cells[1]} - {""} == {"-"})  # A dash stands for no unit.
        and not any(map(is_number, cells[1]))
    )
    if has_units:
        grid.notes.append(f"Skipped as a second header: {grid.place(1, 0)} onwards.")
    return 1 + has_units


def _has_numbers_as_headings(grid: Grid) -> bool:
    """Whether a first row of numbers, such as wavelengths or 0, 1, 2, is nevertheless a header.

    Raises an error if the row is evenly spaced like headings, but could also be a sample.
    """
    first, below = grid.cells[0], grid.cells[1:20]
    for cell, cells in zip(first, below.T, strict=True):
        # A cell such as "id" or "label" is a heading, unless those below it are similar: the
        # samples themselves may be called "a_name", "b_name" and so on.
        if _is_customary_heading(cell) and not any(map(_is_customary_heading, cells)):
            return True
    # pandas and R leave the cell above the row names empty.
    if not first[0] and all(is_word(cell) or cell.isdigit() for cell in below[:, 0]):
        starts_counting = np.array_equal(to_numbers(below[:2, 0], "."), [0, 1])
        if starts_counting or not is_numeric_column(below[:, 0]) or _is_evenly_spaced(first):
            return True
    if not _is_evenly_spaced(first) or _is_evenly_spaced(below[0]):
        return False
    numbers = [cell for cell in first if is_number(cell)]
    counts = numbers in ([str(i + start) for i in range(len(numbers))] for start in (0, 1))
    fractions = any(is_number(cell) and not cell.lstrip("-").isdigit() for cell in below[0])
    if counts and (fractions or len(numbers) >= 8):
        return True  # pandas gives unnamed columns the headings 0, 1, 2, ...
    if len(numbers) < (3 if counts else 4):  # A sample this short may be evenly spaced by chance.
        return False
    raise ValueError(
        f"{grid.place(0, 0)}: {listing(numbers, 4)} could be headings or a sample. "
        f"Pass --header or --no-header."
    )


def _is_customary_heading(cell: str) -> bool:
    return bool(cell and (is_label_name(cell) or INDEX_NAME.fullmatch(cell)))


def _is_evenly_spaced(cells: np.ndarray) -> bool:
    """Whether the numbers among the cells rise or fall in equal steps."""
    numbers = to_numbers(cells, ".")
    steps = np.diff(numbers[np.isfinite(numbers)])
    return steps.size > 0 and steps[0] != 0 and np.allclose(steps, steps[0], atol=0)
