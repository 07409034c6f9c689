"""Which entries of a matrix are known, and whether they can say anything about the others."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool

from arm_jax._core import as_matrix, as_real, is_traced, on_host, warn
from arm_jax.prox import Matrix


def as_observed(M: ArrayLike, observed: ArrayLike | None, name: str = "M") -> tuple[Matrix, Any]:
    """The user's matrix and a Boolean mask of its known entries: by default, all but NaN."""
    matrix = as_matrix(M, name, finite=False, real=False)
    values = on_host(matrix)
    marks = values == values if observed is None else as_real(on_host(observed), "observed")
    if marks.shape != matrix.shape:
        raise ValueError(
            f"observed has shape {marks.shape}, and {name} has {matrix.shape}. Pass one "
            "Boolean an entry."
        )
    if is_traced(marks):
        return matrix, marks.astype(bool)
    mask = np.asarray(marks) != 0
    if (mask != np.asarray(marks)).any():
        raise ValueError("observed holds values other than True and False. Pass a Boolean mask.")
    if not mask.any():
        raise ValueError(
            f"No entry of {name} is observed. Mark the known ones with True in observed."
        )
    if not is_traced(values) and (bad := np.argwhere(mask & ~np.isfinite(values))).size:
        raise ValueError(
            f"{name} holds NaN or inf as {matrix.dtype} at row {bad[0, 0]}, column {bad[0, 1]}, "
            "which counts as observed. Mark that entry with False in observed."
        )
    _warn_if_undetermined(mask)
    return matrix, mask


def _warn_if_undetermined(mask: Bool[np.ndarray, "m n"]) -> None:
    for axis, line in enumerate(("column", "row")):
        if not (seen := mask.any(axis=axis)).all():
            warn(f"No entry of {line} {seen.argmin()} is observed, so it is set to zero.")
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
