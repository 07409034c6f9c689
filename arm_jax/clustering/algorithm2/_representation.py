"""Steps 1 to 3 of Algorithm 2: solve for the coefficients, and embed the samples by their SVD."""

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
from arm_jax.clustering._config import options_and_alpha
from arm_jax.clustering._warnings import warn_about_data
from arm_jax.models import Solution, solve
from arm_jax.prox import Number, Spectrum, spectral_map
from arm_jax.solver import Run

# Coefficients that express the samples by each other: the solver's result, or any square matrix.
Representation = Solution | Float[Array, "n n"]

# The skinny SVD drops singular values below this fraction of the largest. The paper's authors use
# the same number as an absolute threshold.
_RANK_TOLERANCE = 1e-6


def representation(
    X: ArrayLike, lam: Number | None = None, *, preset: str | None = None, **options: Any
) -> Solution:
    """Express the samples by each other: `solve`, with a preset's values for what is not given.

    Returns:
        A `Solution`, to pass to `stages.graph`. That also takes any n x n matrix of coefficients.
    """
    data = as_samples(X, "X")
    warn_about_data(data, None, preset if lam is None else None)
    return solve(data, **options_and_alpha(preset, lam=lam, **options)[0])


def as_representation(coefficients: Any, name: str, n: int | None = None) -> Representation:
    """Check for a `Solution` or an n x n matrix, and return it; in NumPy if it is concrete."""
    if isinstance(coefficients, Solution):
        return on_host(coefficients)
    if isinstance(coefficients, Run):
        raise TypeError(f"{name} is the Run that iterate returns. Use the matrix in its .state.")
    return as_square(coefficients, name, n)


def as_square(value: Any, name: str, n: int | None) -> Any:
    """Check for a finite n x n matrix, and return it. If n is None, any square size will do."""
    matrix = as_matrix(value, name)
    if matrix.shape != (n or len(matrix),) * 2:
        raise ValueError(
            f"{name} must be square, but has shape {matrix.shape}. Give it a row and a column for "
            f"each {f'of the {n} samples' if n else 'sample'}."
        )
    return on_host(matrix)


def rank_of(coefficients: Representation) -> int:
    """Return the rank of a concrete `Solution`'s J, or of a concrete matrix, which costs an SVD."""
    if isinstance(coefficients, Solution):
        return int(coefficients.rank)
    return embedding(coefficients).shape[1]


@full_precision
def embedding(coefficients: Representation) -> Float[Array, "n r"]:
    """Return U Sigma^(1/2), up to a rotation, from the SVD of a `Solution`'s J or of the matrix.

    Row i embeds sample i. The rotation does not change the angles between the rows.
    """
    if isinstance(coefficients, Solution):
        # J = basis @ J_reduced, and the basis is orthonormal, so the small factor's SVD suffices.
        return coefficients.basis @ embedding(coefficients.J_reduced)
    C: Any = coefficients
    if namespace(C) is not np:
        # U has no derivative at repeated singular values, but U Sigma^(1/2) U^T has one.
        root, _ = spectral_map(_fourth_root, C, None)
        return root @ root.T
    if not np.isfinite(C).all():  # LAPACK's SVD would fail, or never return.
        return np.full_like(C[:, :1], np.nan)
    # C is wide or square. With C^T = Q R, the square matrix R^T has the same U and Sigma as C.
    U, s, _ = np.linalg.svd(np.transpose(np.linalg.qr(C.T, "r")))
    roots = _fourth_root(s, None) ** 2
    return (U * roots)[:, : max(np.count_nonzero(roots), 1)]


def directions(coefficients: Representation) -> Float[Array, "n r"]:
    """Return the `embedding` with rows of unit length. Rows of mere rounding error become zero."""
    rows = embedding(coefficients)
    xp, lengths = namespace(rows), norm(rows, axis=1, keepdims=True)
    is_noise = lengths <= np.finfo(rows.dtype).eps ** 0.5 / 8 * lengths.max()
    return rows * divide(1, xp.where(is_noise, 0, lengths))


def _fourth_root(s: Any, _: None) -> Spectrum:
    """Return s^(1/4), with zero for negligible singular values, where the slope would be huge."""
    xp = namespace(s)
    negligible = s <= xp.maximum(_RANK_TOLERANCE * s.max(), noise_floor(s))
    return xp.where(negligible, 0, xp.where(negligible, 1, s) ** 0.25)
