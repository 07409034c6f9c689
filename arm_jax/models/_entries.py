"""A matrix as a checked list of its known entries, from any form in which users pass one."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from arm_jax._core import (
    as_array,
    as_count,
    as_mask,
    as_real,
    is_sparse,
    is_traced,
    on_host,
    place_of,
    with_plain_types,
)

Indices = Int[np.ndarray, " entries"]


class Entries(NamedTuple):
    rows: Indices
    cols: Indices
    values: Float[Array, " entries"]
    shape: tuple[int, int]


def as_entries(M: Any, observed: ArrayLike | None = None, shape: Any = None) -> Entries:
    """List the known entries of a sparse matrix, an array with gaps, or `(values, (rows, cols))`.

    The values may be traced, but not their positions. Repeated positions, indices out of range and
    values that are not finite raise an error, except that traced values are not checked.
    """
    is_listed = isinstance(M, tuple) and len(M) == 2 and _is_pair_of_vectors(M[1])
    if observed is not None and (is_listed or is_sparse(M)):
        raise ValueError("M lists its entries, so it needs no mask. Drop observed.")
    if is_listed:
        values, (rows, cols) = M
    elif is_sparse(M) and M.ndim == 2:
        listed = stored_entries(M)
        values, rows, cols, shape = listed.data, listed.row, listed.col, shape or M.shape
    else:
        matrix = on_host(as_array(M, "M"))
        if matrix.ndim != 2:
            raise ValueError(
                f"M must be 2-D, but has shape {matrix.shape}. For more axes, use complete_tensor."
            )
        rows, cols = np.nonzero(_concrete(as_mask(observed, M, matrix, "M")))
        values, shape = with_plain_types(lambda M: M[rows, cols])(matrix), shape or matrix.shape
    values, rows, cols = as_real(on_host(values), "M"), _concrete(rows), _concrete(cols)
    if values.ndim != 1 or not values.shape == rows.shape == cols.shape:
        raise ValueError(
            f"M has values, rows and cols of shapes {values.shape}, {rows.shape} and {cols.shape}. "
            "Pass three vectors of one length."
        )
    if not values.size:
        raise ValueError("M has no entry. Store the known ones; NaN marks a gap in an array.")
    shape = (int(rows.max()) + 1, int(cols.max()) + 1) if shape is None else shape
    if np.shape(shape) != (2,):
        raise ValueError(f"shape is {shape!r}. Pass the numbers of rows and of columns.")
    m, n = (as_count(side, "Each side of shape") for side in shape)
    entries = Entries(as_indices(rows, "rows", m), as_indices(cols, "cols", n), values, (m, n))
    if not is_traced(values) and (bad := np.flatnonzero(~np.isfinite(on_host(values)))).size:
        raise ValueError(
            f"M holds {values[bad[0]]} as {values.dtype} at row {entries.rows[bad[0]]}, column "
            f"{entries.cols[bad[0]]}. Leave out the entries that are not known."
        )
    if is_listed:
        _refuse_repeats(entries[:2], entries.shape, "M")
    return entries


def stored_entries(M: Any, name: str = "M") -> Any:
    """Return a sparse array as COO, in which every stored entry counts as known, even a zero.

    Repeated entries are refused, because SciPy would add them up. So are zeros that may be padding.
    """
    if may_hold_padding(M):
        raise ValueError(
            f"{name} is in the format {M.format.upper()}, whose padding cannot be told from known "
            "zeros. Build it as COO or CSR. If no zero is known, convert it with tocsr() and call "
            "eliminate_zeros()."
        )
    listed = M.tocoo()
    _refuse_repeats(listed.coords, M.shape, name)
    return listed


def may_hold_padding(M: Any) -> bool:
    """Whether a sparse array stores zeros in a format, BSR or DIA, that pads with zeros itself."""
    is_padded = M.format == "dia" or math.prod(getattr(M, "blocksize", ())) > 1
    return is_padded and M.nnz > np.count_nonzero(M.tocoo().data)


def as_indices(indices: ArrayLike, name: str, size: int) -> Any:
    """Return indices from 0 to `size - 1` as int32. Traced ones are returned unchecked."""
    if is_traced(indices):
        return indices
    array = np.asarray(indices)
    if array.size and (array.dtype.kind not in "iuf" or (array != np.round(array)).any()):
        raise TypeError(f"{name} must hold whole numbers. Convert other ids with np.unique.")
    if (outside := np.flatnonzero((array < 0) | (array >= size))).size:
        raise ValueError(
            f"{name}[{outside[0]}] is {array.flat[outside[0]]}, which is out of range for an axis "
            f"of length {size}. Count from 0, and fit with a shape that holds every index."
        )
    return array.astype(np.int32)


def _is_pair_of_vectors(pair: Any) -> bool:
    return bool(np.iterable(pair)) and len(pair) == 2 and np.ndim(pair[0]) == 1


def _concrete(pattern: Any) -> np.ndarray:
    if is_traced(pattern):
        raise TypeError(
            "The pattern of M's entries fixes array shapes, so it cannot be traced. Pass traced "
            "values with NumPy indices, as (values, (rows, cols)), or with a NumPy mask observed."
        )
    return np.asarray(pattern)


def _refuse_repeats(indices: Any, shape: tuple[int, ...], name: str) -> None:
    places = np.sort(np.ravel_multi_index(indices, shape))
    if (repeated := places[1:][places[1:] == places[:-1]]).size:
        place = place_of(np.unravel_index(repeated[0], shape))
        raise ValueError(
            f"{name} has repeated entries, first at {place}. Keep one of each, or their mean."
        )
