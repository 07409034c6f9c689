"""Limits on the sizes that a file may declare, and checks of sparse indices.

A file of a few bytes can declare a huge array. The limits are checked before such an array is
allocated, so that a damaged file gets a message and does not exhaust the memory.
"""

import math
from typing import Any

import numpy as np

from arm_jax._core import check_fits

_MAX_NUMBERS = 2**30  # In one dense array.
# A dense array with more than _SMALL_ARRAY numbers may have at most _MAX_EXPANSION numbers for each
# byte or sparse entry that the file stores.
_SMALL_ARRAY = 2**25
_MAX_EXPANSION = 10_000
# Limits on a sparse matrix's number of samples, and on the length of its longer side. Either
# count may exceed its limit if the matrix stores at least that many entries.
_MAX_SPARSE = {"samples": 2**20, "rows or columns": 2**24}


class Refusal(ValueError):
    """An error whose message already names the file, the cause and the cure.

    While a file is read, other exceptions (except MemoryError) are reworded as "the file cannot be
    read as ...". This one reaches the user unchanged.
    """


def check_dense(place: str, shape: tuple[int, ...], stored: int, dtype: Any = float) -> None:
    """Refuse a dense array that is too large, or far larger than the file's data for it.

    `place` names the array in the message. `stored` counts the bytes, or the sparse entries, from
    which the array is about to be made.
    """
    size = math.prod(map(int, shape))
    if size > max(_SMALL_ARRAY, _MAX_EXPANSION * stored):
        raise Refusal(
            f"{place} declares {_spell(shape)} numbers, and stores almost none of them. The limit "
            f"is {_SMALL_ARRAY:,}, or {_MAX_EXPANSION:,} for each stored byte or entry. Check its "
            "shape, or remove the empty rows and columns."
        )
    if size > _MAX_NUMBERS:
        raise Refusal(
            f"{place} has {_spell(shape)} numbers, and the limit is {_MAX_NUMBERS:,}. Use a part "
            "of it."
        )
    check_fits(place, shape, dtype, "Use fewer samples or features.")


def check_sparse(place: str, shape: tuple[int, ...], entries: int, n_samples: int) -> None:
    """Refuse a huge sparse matrix that is nearly empty: even empty rows cost memory and time."""
    for (what, limit), count in zip(_MAX_SPARSE.items(), (n_samples, max(shape)), strict=True):
        if count > max(limit, entries):
            raise Refusal(
                f"{place} is {_spell(shape)}, with only {entries:,} entries. The limit is "
                f"{limit:,} {what}, or one for each entry. Check its shape, or remove the empty "
                "rows and columns."
            )


def check_indices(matrix: Any) -> Any:
    """Return `matrix`, or raise if it is a CSR, CSC or BSR matrix with indices out of range.

    SciPy's compiled code trusts these indices, and a wrong one crashes the interpreter.
    """
    if hasattr(matrix, "indptr"):
        if (np.diff(matrix.indptr.astype(np.int64)) < 0).any():
            raise ValueError("its sparse index pointers are damaged: they decrease")
        try:
            matrix.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"its sparse indices are damaged: {error}") from error
    return matrix


def check_compressed_parts(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> None:
    """Refuse the three arrays of a CSR or CSC matrix if they do not fit each other.

    SciPy's constructor would silently drop the surplus entries, and round fractional indices.
    """
    whole = all((part == np.round(part)).all() for part in (indices, indptr))
    if not whole or not indptr.size or not len(data) == len(indices) == indptr[-1]:
        raise ValueError("its sparse indices are damaged: they do not match its entries")


def _spell(shape: tuple[int, ...]) -> str:
    """Write a shape as in "1,000 x 20"."""
    return " x ".join(f"{size:,}" for size in shape)
