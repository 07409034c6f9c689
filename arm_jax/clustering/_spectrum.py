"""The smallest eigenvalues of a graph's normalised Laplacian, and what they say."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from arm_jax._core import divide, eigh, namespace

# These steer the iterative eigensolver.
_DIRECT_SIZE = 400  # Up to here LAPACK is faster.
_SPARE_VECTORS = 8  # They part the wanted eigenvalues from those that are damped.
_RESIDUAL = 3e-4  # Enough to rank graphs and to start k-means, and within reach of float32.
_MOST_ROUNDS, _MOST_DEGREE = 30, 20  # A graph that needs more has no gap worth finding.


class Spectrum(NamedTuple):
    """The eigenvalues in ascending order, their vectors, and which samples have links."""

    values: Float[np.ndarray, " count"]
    vectors: Float[np.ndarray, "n count"]
    linked: Bool[np.ndarray, " n"]

    def gap(self, k: int) -> float:
        """How much more it costs to cut the graph in k + 1 parts than in k."""
        if k >= len(self.values):
            return 0.0
        values = np.clip(self.values.astype(float), 0, 2)
        within = values[:k].mean()
        return max(float((values[k] - within) / (within + 1e-4)), 0.0)


def spectrum(W: Any, count: int, *, roughly: bool = False) -> Spectrum:
    """For a symmetric W: traced, in NumPy or sparse. `roughly` allows iteration on the host."""
    xp, n, degree = namespace(W), W.shape[0], W.sum(axis=1)
    count, scale = min(count, n), divide(1, xp.sqrt(degree))
    M = W * scale[:, None] * scale[None, :]
    if roughly and n > max(_DIRECT_SIZE, 10 * (count + _SPARE_VECTORS)):
        values, vectors = _iterate(M.tocsr() if hasattr(M, "tocsr") else M, count)
        values, vectors = values[::-1], vectors[:, ::-1]
    else:
        # Unlinked samples go below every true eigenvalue, which lie in [-1, 1].
        M = dense(M) - 2 * xp.diag((degree == 0).astype(M.dtype))
        values, vectors = top_eigenpairs(M, count) if xp is np else eigh(M)
    return Spectrum(1 - values[:count], vectors[:, :count], degree > 0)


def dense(W: Any) -> Any:
    return W.toarray() if hasattr(W, "toarray") else W


def top_eigenpairs(M: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    import scipy.linalg  # It is slow to import.

    values, vectors = scipy.linalg.eigh(M, subset_by_index=[len(M) - count, len(M) - 1])
    if len(values) < count:  # LAPACK's search for a subset can fail among equal eigenvalues.
        values, vectors = np.linalg.eigh(M)
    return values[::-1], vectors[:, ::-1]


def _iterate(M: Any, count: int) -> tuple[Any, Any]:
    """Subspace iteration with a Chebyshev filter, for eigenvalues in [-1, 1].

    Lanczos misses the repeated eigenvalues of well-separated clusters, and LOBPCG takes several
    times as long.
    """
    import scipy.linalg

    shape = M.shape[0], count + _SPARE_VECTORS
    block = np.random.default_rng(0).normal(size=shape).astype(M.dtype)
    for _ in range(_MOST_ROUNDS):
        block = scipy.linalg.qr(block, mode="economic")[0]
        image = M @ block
        values, rotation = np.linalg.eigh(block.T @ image)
        vectors, image = block @ rotation, image @ rotation
        if np.linalg.norm(image - vectors * values, axis=0)[-count:].max() < _RESIDUAL:
            break
        # Damp everything below the block, but amplify by no more than float32 can resolve.
        radius = (float(np.clip(values[0], -0.5, 0.999)) + 1) / 2
        centre, degree = radius - 1, min(int(9 / np.arccosh(2 / radius - 1)), _MOST_DEGREE)
        previous, block = vectors, (image - centre * vectors) / radius
        for _ in range(degree - 1):
            previous, block = block, (M @ block - centre * block) * (2 / radius) - previous
    return values, vectors
