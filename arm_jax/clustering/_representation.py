"""The first stage: coefficients that express the samples by each other, and their directions."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from arm_jax._core import (
    as_matrix,
    as_samples,
    divide,
    full_precision,
    namespace,
    noise_floor,
    norm,
    on_host,
)
from arm_jax.clustering._doubts import warn_of_doubts
from arm_jax.clustering._recipe import options_and_alpha
from arm_jax.models import Solution, solve
from arm_jax.prox import Number, Spectrum, spectral_map
from arm_jax.solver import Run

Representation = Solution | Float[Array, "n n"]
Directions = Float[Array, "n r"]

_CUT = 1e-6  # The authors' cut on singular values, here relative to the largest.


def representation(
    X: ArrayLike, lam: Number | None = None, *, preset: str | None = None, **options: Any
) -> Solution:
    """Express the samples by each other: `solve`, with a preset's values for what is not given.

    Returns:
        A `Solution`. The next stage takes it, or any n x n matrix of coefficients.
    """
    data = as_samples(X, "X")
    warn_of_doubts(data, None, preset if lam is None else None)
    return solve(data, **options_and_alpha(preset, lam=lam, **options)[0])


def as_representation(coefficients: Any, name: str, n: int | None = None) -> Representation:
    """A `Solution` or a square matrix, on the host if it is concrete."""
    if isinstance(coefficients, Solution):
        return on_host(coefficients)
    if isinstance(coefficients, Run):
        raise TypeError(f"{name} is the Run that iterate returns. Use the matrix in its .state.")
    return as_square(coefficients, name, n)


def as_square(value: Any, name: str, n: int | None) -> Any:
    matrix = as_matrix(value, name)
    if matrix.shape != (n or len(matrix),) * 2:
        raise ValueError(
            f"{name} must be square, but has shape {matrix.shape}. Give it a row and a column for "
            f"each {f'of the {n} samples' if n else 'sample'}."
        )
    return on_host(matrix)


def size_of(coefficients: Representation) -> int:
    return (coefficients.E if isinstance(coefficients, Solution) else coefficients).shape[-1]


def rank_of(coefficients: Representation) -> int:
    is_solution = isinstance(coefficients, Solution)
    return int(coefficients.rank) if is_solution else embedding(coefficients).shape[1]  # type: ignore[union-attr]


@full_precision
def embedding(coefficients: Representation) -> Directions:
    """The rows of U Sigma^(1/2), up to a rotation, for the SVD of J or of the given matrix."""
    factored = isinstance(coefficients, Solution)
    C: Any = coefficients.J_reduced if isinstance(coefficients, Solution) else coefficients
    if namespace(C) is not np:
        root, _ = spectral_map(_fourth_root, C, None)
        rows = root @ root.T  # U Sigma^(1/2) U^T, which has a derivative where U has none.
    elif np.isfinite(C).all():
        U, s, _ = np.linalg.svd(np.transpose(np.linalg.qr(C.T, "r")))
        roots = _fourth_root(s, None) ** 2
        rows = (U * roots)[:, : max(np.count_nonzero(roots), 1)]
    else:
        rows = np.full_like(C[:, :1], np.nan)
    return coefficients.basis @ rows if factored else rows  # type: ignore[union-attr]


def directions(coefficients: Representation) -> Directions:
    """The `embedding` at unit length. Rows that are only rounding noise are zero."""
    rows = embedding(coefficients)
    xp, lengths = namespace(rows), norm(rows, axis=1, keepdims=True)
    noise = lengths <= np.finfo(rows.dtype).eps ** 0.5 / 8 * lengths.max()
    return rows * divide(1, xp.where(noise, 0, lengths))


def _fourth_root(s: Any, _: None) -> Spectrum:
    xp = namespace(s)
    cut = s <= xp.maximum(_CUT * s.max(), noise_floor(s))
    return xp.where(cut, 0, xp.where(cut, 1, s) ** 0.25)
