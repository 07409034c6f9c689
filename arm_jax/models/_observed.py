"""Reading an array that has gaps, and warning when its known entries cannot determine the rest."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool

from arm_jax._core import (
    as_mask,
    as_matrix,
    check_fits,
    is_traced,
    namespace,
    offset_swamps,
    on_host,
    warn,
)
from arm_jax.models._entries import stored_entries
from arm_jax.prox import Matrix
from arm_jax.solver import Work

_LIVE_MATRICES = 12  # About how many dense matrices a step of a completion holds at once.
# A sparse input gets a warning if its dense form is estimated to need more than this many seconds
# for 500 steps, the default max_iter of `complete`.
_SLOW = 30.0
# With the default tolerances, a model's error is up to about 1e-5 of the largest offset. That is
# some percent of the variation once the offset is this many times larger.
_SWAMPING = 3e3
# A filled gap is far from its line's mean if it differs by this many times the line's standard
# deviation, and also by this many times the size of a typical line's values.
_FAR = 5.0
_FEWEST = 5  # A line with fewer observed entries says too little about its standard deviation.


def with_gaps(M: Any, name: str = "M", *, warn_if_slow: bool = True) -> np.ndarray:
    """Convert a SciPy sparse array to a dense one, with NaN wherever it stores no entry."""
    cure = "Use arm_jax.factorize, whose time and memory are linear in the stored entries."
    dtype = np.result_type(M.dtype, np.float32) if M.dtype.kind in "fc" else float
    check_fits(f"{name} as a dense matrix", M.shape, dtype, cure, _LIVE_MATRICES)
    is_slow = M.ndim == 2 and Work.of_spectral_prox(500, *map(float, M.shape)).seconds > _SLOW
    if is_slow and warn_if_slow:
        warn(f"{name} is sparse, and in its dense form of {M.shape} will take minutes. {cure}")
    stored, dense = stored_entries(M, name), np.full(M.shape, np.nan, dtype)
    dense[stored.coords] = stored.data
    return dense


def as_observed(M: ArrayLike, observed: ArrayLike | None, name: str = "M") -> tuple[Matrix, Any]:
    """Return the user's matrix and a mask of its known entries, by default all that are not NaN.

    Unless the mask is traced, warn if a row or a column has no known entry, or if the known entries
    split into blocks that share no row and no column.
    """
    matrix = as_matrix(M, name, finite=False, real=False)
    mask = as_mask(observed, M, matrix, name)
    if not is_traced(mask):
        for axis, line in enumerate(("column", "row")):
            if not (seen := mask.any(axis=axis)).all():
                warn(f"No entry of {line} {seen.argmin()} is observed, so it is set to zero.")
        warn_if_unconnected(mask)
    return matrix, mask


def warn_of_empty_slices(mask: Any, axes: Iterable[int]) -> None:
    """Warn if some index along one of these axes has no observed entry. A traced mask passes."""
    for axis in () if is_traced(mask) else axes:
        if not (seen := np.moveaxis(mask, axis, 0).reshape(mask.shape[axis], -1).any(1)).all():
            warn(
                f"Slice {seen.argmin()} along axis {axis} has no observed entry, so nothing "
                f"determines it. Ignore the {np.sum(~seen)} such slices in the result."
            )


def warn_of_offset(
    values: Any, mask: Any, name: str, estimate: Any, *, starts_at_mean: bool = False
) -> None:
    """Warn if an offset, in all of the data or in some of its lines, spoils the model's estimate.

    A line is a row, a column, or the like along any axis of a tensor.

    A model's tol is relative to the size of the entries, so beside a huge offset it stops before it
    has fitted the variation. That happens in float64 too. A much smaller offset does harm if hardly
    any other line shares it, because a low rank then does not determine that line's gaps. A model
    that `starts_at_mean` is not harmed by an offset that all entries share.
    """
    (values, mask), estimate = on_host((values, mask)), on_host(estimate)
    if namespace(values, mask) is not np:  # Traced arrays cannot be inspected.
        return
    filled = np.where(mask, values, estimate if isinstance(estimate, np.ndarray) else np.nan)
    place = _place_of_harmful_offset(filled, mask)
    if place is not None and starts_at_mean:
        place = _place_of_harmful_offset(filled - filled[mask].mean(), mask)
    if place is not None:
        warn(
            f"{name}{place} varies by little beside its offset, so the run may stop before it has "
            "fitted that variation, or fill the gaps far from it. Subtract the offset first, from "
            "each row or column that has one."
        )


def _place_of_harmful_offset(filled: np.ndarray, mask: np.ndarray) -> str | None:
    """Return a line's index, such as "[:, 3]", or "" for the whole array, or None if all is well.

    A line is a row, a column, or the like along any axis of a tensor.
    """
    if offset_swamps(values := np.where(mask, filled, 0)):
        return ""
    peak = abs(values).max() or 1  # In this unit, no square or sum overflows.
    values, filled = values / peak, filled / peak
    for axis in range(values.ndim):
        counts = mask.sum(axis, keepdims=True).clip(1)
        mean = values.sum(axis, np.result_type(values, float), keepdims=True) / counts
        squares = abs(values - mean.astype(values.dtype)) ** 2
        spread = np.sqrt(squares.sum(axis, where=mask, keepdims=True) / counts)
        varies = (spread > 4 * np.finfo(values.dtype).eps * abs(mean)) & (counts >= _FEWEST)
        if not varies.any():
            continue
        # The offset is compared with at least the median line's spread. Otherwise every constant
        # line would be reported, though it has no variation to lose.
        swamps = abs(mean) > _SWAMPING * np.maximum(spread, np.median(spread[varies]))
        # A fit can leave an offset that few lines share out of a line's gaps. It then fills them
        # with values that are far from the line's mean, towards zero.
        far = _FAR * np.maximum(spread, np.median((abs(mean) + spread)[varies]))
        strays = abs(mean) - abs(filled).min(axis, keepdims=True, where=~mask, initial=np.inf) > far
        for index in np.argwhere((swamps | strays) & (counts >= _FEWEST)):
            return f"[{', '.join(':' if k == axis else str(i) for k, i in enumerate(index))}]"
    return None


def warn_if_unconnected(mask: Bool[np.ndarray, "m n"]) -> None:
    """Warn if the observed entries split into blocks that share no row and no column."""
    first = int(mask.any(axis=1).argmax())
    if (apart := mask.any(axis=1) & ~_linked_rows(mask, first)).any():
        warn(
            "The observed entries fall into unconnected blocks: no chain of shared columns links "
            f"row {first} to row {apart.argmax()}. Nothing determines the entries between blocks. "
            "Observe some of those, or treat each block on its own."
        )


def _linked_rows(mask: Bool[np.ndarray, "m n"], start: int) -> Bool[np.ndarray, " m"]:
    """Mark the rows that a chain of shared observed columns connects to the row `start`.

    This breadth-first search reads each row and each column of the mask once. SciPy's
    `connected_components` would first need the dense mask converted to a sparse graph.
    """
    rows, columns = np.zeros(mask.shape[0], bool), np.zeros(mask.shape[1], bool)
    new_rows = np.arange(len(mask)) == start
    while new_rows.any():
        new_columns = mask[new_rows].any(axis=0) & ~columns
        rows, columns = rows | new_rows, columns | new_columns
        new_rows = mask[:, new_columns].any(axis=1) & ~rows
    return rows
