"""Truncated SVDs of the samples, and the rescaling of features that may come before them."""

from typing import Any

import numpy as np
from jaxtyping import Float

from arm_jax._core import divide, is_sparse, noise_floor
from arm_jax.clustering._rows import Rows, smaller_gram
from arm_jax.clustering.algorithm2 import top_eigenpairs

# An SVD keeps up to this many singular vectors. More hardly change which samples are neighbours.
MOST_DIRECTIONS = 256

_LARGEST_GRAM = 2000  # For a Gram matrix with more rows than this, a randomised SVD is faster.

# A feature counts as constant if its standard deviation is below this fraction of the average one.
_LEAST_DEVIATION = 1e-3


def feature_scales(deviations: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """Return a factor for each feature: one over the square root of its standard deviation.

    This goes halfway to standardising. In word counts, common words lose weight, yet rare words do
    not take over. A constant feature gets the factor 0, since a huge factor would let it dominate
    any new sample in which it does vary.
    """
    return divide(1, np.sqrt(deviations * (deviations > _LEAST_DEVIATION * deviations.mean())))


def leading_directions(rows: Any) -> Float[np.ndarray, "m r"]:
    """Return the leading right singular vectors of a dense or sparse matrix, as columns."""
    rank = min(MOST_DIRECTIONS, *rows.shape)
    if min(rows.shape) > _LARGEST_GRAM or is_sparse(rows):
        # Imported late, because scikit-learn would slow down the first call on small data.
        from sklearn.utils.extmath import randomized_svd

        return randomized_svd(rows, rank, n_iter=3, random_state=0)[2].T
    return truncated_svd(rows, rank)[1].T


def truncated_svd(rows: Rows, count: int = MOST_DIRECTIONS) -> tuple[Any, Any]:
    """Return s and V^T for the `count` largest singular values. Rounding errors in s become 0.

    They are computed from the Gram matrix, because LAPACK's SVD is slower, and can fail to converge
    if many singular values are equal.
    """
    exact = rows.astype(float)
    values, vectors = top_eigenpairs(smaller_gram(exact), min(count, *rows.shape))
    s = np.sqrt(values * (values > noise_floor(values))).astype(rows.dtype)
    s *= s > noise_floor(s)
    # The eigenvectors are V for a tall matrix, and U for a wide one.
    Vt = vectors.T if len(vectors) == rows.shape[1] else (vectors * divide(1, s)).T @ exact
    return s, Vt.astype(rows.dtype)
