"""One column of a table, and whether it holds numbers."""

from typing import NamedTuple

import numpy as np

from arm_jax.datasets.files._numbers import is_numeric_column, to_numbers


class Column(NamedTuple):
    """One column of a table, below its header.

    Attributes:
        position: The column's place in the table, from 0.
        heading: Its cell in the header, or None if the table has no header.
        cells: Its cells, as strings.
        numbers: Its cells as floats, with NaN for each cell that is not a number.
        is_numeric: Whether the column holds measurements, even if some cells are not numbers.
    """

    position: int
    heading: str | None
    cells: np.ndarray
    numbers: np.ndarray
    is_numeric: bool

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"column {self.position + 1}"

    @property
    def is_whole(self) -> bool:
        """Whether the column holds at least one number, and all its numbers are integers."""
        numbers = self.numbers[np.isfinite(self.numbers)]
        return bool(numbers.size and (numbers == numbers.round()).all())


def read_column(position: int, heading: str | None, cells: np.ndarray, decimal: str) -> Column:
    numbers = to_numbers(cells, decimal)
    is_numeric = bool(np.isfinite(numbers).all()) or is_numeric_column(cells)
    return Column(position, heading, cells, numbers, is_numeric)
