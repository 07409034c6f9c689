"""A matrix as a list of its known entries, and their arrangement for solving row by row."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from arm_jax._core import (
    as_array,
    as_count,
    as_real,
    in_order_of,
    is_sparse,
    is_traced,
    on_host,
    with_plain_types,
)

Indices = Int[np.ndarray, " entries"]

_SEGMENT_COST = 24  # What a segment costs beyond its entries, in entries.
_CHUNK_ENTRIES, _MOST_SEGMENTS = 2**14, 2**9  # Worked on at once, so that they stay in the cache.


class Entries(NamedTuple):
    rows: Indices
    cols: Indices
    values: Float[Array, " entries"]
    shape: tuple[int, int]


def as_entries(M: Any, observed: ArrayLike | None = None, shape: Any = None) -> Entries:
    """From a sparse matrix, an array with gaps, or `(values, (rows, cols))`. Each is checked."""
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
        marks = _concrete(matrix if observed is None else in_order_of(observed, "observed", M, "M"))
        mask = ~np.isnan(marks) if observed is None else marks
        if mask.shape != matrix.shape or not np.isin(mask, (0, 1)).all():
            raise ValueError(f"observed must hold a Boolean for each of {matrix.shape} entries.")
        rows, cols = np.nonzero(mask)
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
    _check_finite(entries)
    if is_listed:
        _refuse_repeats(entries[:2], entries.shape, "M")
    return entries


def stored_entries(M: Any, name: str = "M") -> Any:
    """A sparse array in coordinate form, with its stored zeros. Repeated entries are refused."""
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
    """Whether a sparse array stores zeros, in a format that fills whole blocks or diagonals."""
    is_padded = M.format == "dia" or math.prod(getattr(M, "blocksize", ())) > 1
    return is_padded and M.nnz > np.count_nonzero(M.tocoo().data)


def as_indices(indices: ArrayLike, name: str, size: int) -> Any:
    """Whole numbers from 0, below `size`. Traced ones pass."""
    array: Any = on_host(indices) if is_traced(indices) else np.asarray(indices)
    if is_traced(array):
        return array
    if array.size and (array.dtype.kind not in "iuf" or (array != np.round(array)).any()):
        raise TypeError(f"{name} must hold whole numbers. Number other ids, as np.unique can.")
    if (outside := np.flatnonzero((array < 0) | (array >= size))).size:
        raise ValueError(
            f"{name}[{outside[0]}] is {array.flat[outside[0]]}, which is out of range: the matrix "
            f"has {size} there. Count from 0, and fit with a shape that holds every index."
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


def _check_finite(entries: Entries) -> None:
    rows, cols, values, _ = entries
    if not is_traced(values) and (bad := np.flatnonzero(~np.isfinite(on_host(values)))).size:
        raise ValueError(
            f"M holds {values[bad[0]]} as {values.dtype} at row {rows[bad[0]]}, column "
            f"{cols[bad[0]]}. Leave out the entries that are not known."
        )


def _refuse_repeats(indices: Any, shape: tuple[int, ...], name: str) -> None:
    places = np.sort(np.ravel_multi_index(indices, shape))
    if (repeated := places[1:][places[1:] == places[:-1]]).size:
        place = place_of(np.unravel_index(repeated[0], shape))
        raise ValueError(
            f"{name} has repeated entries, first at {place}. Keep one of each, or their mean."
        )


def place_of(index: Any) -> str:
    return "row {}, column {}".format(*index) if len(index) == 2 else str(list(map(int, index)))


class Segments(NamedTuple):
    """Each line's entries, cut into segments of one length. A line is a row, or else a column.

    A device has whole lines, and works through them a chunk of segments at a time.
    """

    entry: Int[np.ndarray, "devices chunks segments length"]  # -1 in padding.
    line: Int[np.ndarray, "devices chunks segments"]  # It counts from the chunk's start.
    carried: Int[np.ndarray, "devices chunks"]  # Which of those goes on in the next chunk, or -1.
    held: Int[np.ndarray, "devices chunks lines"]  # Their numbers in the matrix.
    place: Int[np.ndarray, " all_lines"]  # Where each line ends, in `held` flattened.


def in_segments(lines: Indices, count: int, devices: int) -> Segments:
    """Memory and work are linear in the entries and the lines, however unequal their counts."""
    sizes = np.bincount(lines, minlength=count)

    def segments_for(length: int) -> np.ndarray:
        return np.maximum(-(-sizes // length), 1)

    lengths = [base << power for power in range(8) for base in (2, 3)]
    length = min(lengths, key=lambda length: segments_for(length).sum() * (length + _SEGMENT_COST))
    each = segments_for(length)
    first = np.cumsum(each) - each
    device = first * devices // each.sum()
    first -= first[np.searchsorted(device, device)]
    most = int((first + each).max())
    chunks = -(-most // min(_CHUNK_ENTRIES // length, _MOST_SEGMENTS))
    shape = devices, chunks, -(-most // chunks)
    first += device * chunks * shape[2]

    # Padding belongs to the line before it, to which it adds nothing.
    owner = np.maximum(np.searchsorted(first, np.arange(np.prod(shape)), "right") - 1, 0)
    owner = owner.reshape(shape)
    line, ends = owner - owner[..., :1], first + each - 1
    goes_on = np.diff(owner.reshape(devices, -1), append=-1).reshape(shape)[..., -1] == 0
    held = np.minimum(owner[..., :1] + np.arange(line.max() + 1), count - 1)
    place = ends // shape[2] * held.shape[-1] + line.ravel()[ends]

    entry = np.full(np.prod(shape) * length, -1, np.int32)
    offsets = np.repeat(first * length - (np.cumsum(sizes) - sizes), sizes)
    entry[offsets + np.arange(len(lines))] = np.argsort(lines, kind="stable")
    rest = line, np.where(goes_on, line[..., -1], -1), held, place
    return Segments(entry.reshape(*shape, length), *(x.astype(np.int32) for x in rest))


def partners(segments: Segments, others: Indices, used: Bool[np.ndarray, " entries"]) -> np.ndarray:
    """For each place in the segments, its entry's other index; -1 if it is padding or unused."""
    return np.append(np.where(used, others, -1), -1).astype(np.int32)[segments.entry]
