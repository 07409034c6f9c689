"""The limits on what a file may declare, checked before its contents are read or expanded."""

import math
from typing import Any

import numpy as np

from arm_jax._core import check_fits

MOST_NUMBERS = 2**30  # One dense array may hold so many.
MOST_CELLS = 2**27  # In a table, whose cells are held as text.
MOST_COLUMNS = 2**18  # That a Parquet row's lists may spread over.
_FREELY_EXPANDED = 2**25  # Beyond so many numbers, an array must have contents to match:
_MOST_EXPANSION = 10_000  # at most so many numbers for each stored byte or entry.
_LONGEST_HOLLOW_SIDE = 2**24  # Of a sparse matrix, unless it has at least as many entries.
_MOST_HOLLOW_SAMPLES = 2**20


class Refusal(ValueError):
    """An error that names its own cause and cure, so a reader does not put it down to damage."""


def check_dense(place: str, shape: tuple[int, ...], stored: int, dtype: Any = float) -> None:
    """For an array that is about to be made from `stored` bytes or entries."""
    size, sides = math.prod(map(int, shape)), _sides(shape)
    if size > max(_FREELY_EXPANDED, _MOST_EXPANSION * stored):
        raise Refusal(
            f"{place} declares {sides} numbers, and stores almost none of them. The limit is "
            f"{_FREELY_EXPANDED:,}, or {_MOST_EXPANSION:,} for each stored byte or entry. Check "
            "its shape, or remove the empty rows and columns."
        )
    if size > MOST_NUMBERS:
        raise Refusal(
            f"{place} has {sides} numbers, and the limit is {MOST_NUMBERS:,}. Use a part of it."
        )
    check_fits(place, shape, dtype, "Use fewer samples or features.")


def check_sparse(place: str, shape: tuple[int, ...], entries: int, samples: int = 0) -> None:
    """Each row and each column costs memory and time, even an empty one."""
    limits = {"samples": _MOST_HOLLOW_SAMPLES, "rows or columns": _LONGEST_HOLLOW_SIDE}
    for (what, limit), count in zip(limits.items(), (samples, max(shape)), strict=True):
        if count > max(limit, entries):
            raise Refusal(
                f"{place} is {_sides(shape)}, with only {entries:,} entries. The limit is "
                f"{limit:,} {what}, or one for each entry. Check its shape, or remove the empty "
                "rows and columns."
            )


def check_indices(matrix: Any) -> Any:
    """SciPy trusts the indices of a compressed sparse matrix, and crashes on wrong ones."""
    if hasattr(matrix, "indptr"):
        if (np.diff(matrix.indptr.astype(np.int64)) < 0).any():
            raise ValueError("its sparse index pointers are damaged: they fall")
        try:
            matrix.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"its sparse indices are damaged: {error}") from error
    return matrix


def check_parts(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> None:
    """What SciPy would repair without a word, by dropping entries or by rounding indices."""
    whole = all((part == np.round(part)).all() for part in (indices, indptr))
    if not whole or not indptr.size or not len(data) == len(indices) == indptr[-1]:
        raise ValueError("its sparse indices are damaged: they do not match its entries")


def _sides(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{side:,}" for side in shape)
