"""Which entries of a matrix are known, and whether they can say anything about the others."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool

from arm_jax._core import (
    as_matrix,
    as_real,
    check_fits,
    in_order_of,
    is_traced,
    offset_swamps,
    on_host,
    warn,
)
from arm_jax.models._entries import place_of, stored_entries
from arm_jax.prox import Matrix
from arm_jax.solver import Work

_LIVE_MATRICES = 12  # As many as a step of a completion holds at once.
_SLOW = 30.0  # Seconds, as estimated for one fit of 500 steps.


def with_gaps(M: Any, name: str = "M") -> np.ndarray:
    """A sparse matrix as a dense one, with NaN where it stores nothing."""
    cure = "Use arm_jax.factorize, whose time and memory are linear in the stored entries."
    dtype = np.result_type(M.dtype, np.float32) if M.dtype.kind in "fc" else float
    check_fits(f"{name} as a dense matrix", M.shape, dtype, cure, _LIVE_MATRICES)
    if M.ndim == 2 and Work.of_spectral_prox(500, *map(float, M.shape)).seconds > _SLOW:
        warn(f"{name} is sparse, and in its dense form of {M.shape} will take minutes. {cure}")
    listed, dense = stored_entries(M, name), np.full(M.shape, np.nan, dtype)
    dense[listed.coords] = listed.data
    return dense


def as_observed(M: ArrayLike, observed: ArrayLike | None, name: str = "M") -> tuple[Matrix, Any]:
    """The user's matrix and a Boolean mask of its known entries: by default, all but NaN."""
    matrix = as_matrix(M, name, finite=False, real=False)
    mask = as_mask(matrix, in_order_of(observed, "observed", M, name), name)
    if not is_traced(mask):
        _warn_if_undetermined(mask)
    return matrix, mask


def as_mask(matrix: Any, observed: ArrayLike | None, name: str) -> Any:
    """Which entries of an array, of any number of axes, are known.

    It goes by position, so a user's mask must have been through `in_order_of`.
    """
    values = on_host(matrix)
    marks = values == values if observed is None else as_real(on_host(observed), "observed")
    if marks.shape != matrix.shape:
        raise ValueError(
            f"observed has shape {marks.shape}, and {name} has {matrix.shape}. Pass one "
            "Boolean an entry."
        )
    if is_traced(marks):
        return marks.astype(bool)
    mask = np.asarray(marks) != 0
    if (mask != np.asarray(marks)).any():
        raise ValueError("observed holds values other than True and False. Pass a Boolean mask.")
    if not mask.any():
        raise ValueError(
            f"No entry of {name} is observed. Mark the known ones with True in observed."
        )
    if not is_traced(values) and (bad := np.argwhere(mask & ~np.isfinite(values))).size:
        place = place_of(bad[0])
        raise ValueError(
            f"{name} holds NaN or inf as {matrix.dtype} at {place}, which counts as observed. "
            "Mark that entry with False in observed."
        )
    return mask


def warn_of_empty_slices(mask: Any, axes: Iterable[int]) -> None:
    for axis in () if is_traced(mask) else axes:
        if not (seen := np.moveaxis(mask, axis, 0).reshape(mask.shape[axis], -1).any(1)).all():
            warn(
                f"Slice {seen.argmin()} along axis {axis} has no observed entry, so nothing "
                f"determines it. Ignore the {np.sum(~seen)} such slices in the result."
            )


def warn_of_offset(values: Any, mask: Any, name: str) -> None:
    """For a model whose tol is relative to the entries' size, in any precision."""
    values, mask = on_host((values, mask))
    if isinstance(values, np.ndarray) and offset_swamps(np.where(mask, values, 0)):
        warn(
            f"{name} varies by little beside its offset, so the run may stop before it has fitted "
            "that variation. Subtract the offset first."
        )


def _warn_if_undetermined(mask: Bool[np.ndarray, "m n"]) -> None:
    for axis, line in enumerate(("column", "row")):
        if not (seen := mask.any(axis=axis)).all():
            warn(f"No entry of {line} {seen.argmin()} is observed, so it is set to zero.")
    warn_if_unconnected(mask)


def warn_if_unconnected(mask: Bool[np.ndarray, "m n"]) -> None:
    first = int(mask.any(axis=1).argmax())
    if (apart := mask.any(axis=1) & ~_linked_rows(mask, first)).any():
        warn(
            "The observed entries fall into unconnected blocks: no chain of shared columns links "
            f"row {first} to row {apart.argmax()}. Nothing determines the entries between blocks. "
            "Observe some of those, or treat each block on its own."
        )


def _linked_rows(mask: Bool[np.ndarray, "m n"], start: int) -> Bool[np.ndarray, " m"]:
    """A breadth-first search, which reads each row and each column once."""
    rows, columns = np.zeros(mask.shape[0], bool), np.zeros(mask.shape[1], bool)
    new_rows = np.arange(len(mask)) == start
    while new_rows.any():
        new_columns = mask[new_rows].any(axis=0) & ~columns
        rows, columns = rows | new_rows, columns | new_columns
        new_rows = mask[:, new_columns].any(axis=1) & ~rows
    return rows
