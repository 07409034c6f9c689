"""Reading an array that has gaps, and warning when its known entries cannot determine the rest."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool

from arm_jax._core import as_mask, as_matrix, check_fits, is_traced, offset_swamps, on_host, warn
from arm_jax.models._entries import stored_entries
from arm_jax.prox import Matrix
from arm_jax.solver import Work

_LIVE_MATRICES = 12  # About how many dense matrices a step of a completion holds at once.
# A sparse input gets a warning if its dense form is estimated to need more than this many seconds
# for 500 steps, the default max_iter of `complete`.
_SLOW = 30.0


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


def warn_of_offset(values: Any, mask: Any, name: str) -> None:
    """Warn if the observed values agree in their first several digits.

    A model whose tol is relative to the size of the entries would then stop as soon as it has
    fitted their common offset. That happens in float64 too.
    """
    values, mask = on_host((values, mask))
    if isinstance(values, np.ndarray) and offset_swamps(np.where(mask, values, 0)):
        warn(
            f"{name} varies by little beside its offset, so the run may stop before it has fitted "
            "that variation. Subtract the offset first."
        )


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
