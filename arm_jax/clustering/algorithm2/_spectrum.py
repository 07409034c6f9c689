"""Computes the smallest eigenvalues of a graph's normalised Laplacian, I - D^-½ W D^-½."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from arm_jax._core import divide, eigh, namespace

# The constants below are for the iterative eigensolver, which large graphs may use.
_DIRECT_SIZE = 400  # For a graph of up to this many samples, LAPACK's direct solver is faster.
_SPARE_VECTORS = 8  # Iterating on more vectors than are wanted speeds up convergence.
_TOLERANCE = 3e-4  # A residual that float32 can reach, and that suffices to rank and cut graphs.

# The most iterations, and the highest degree of the Chebyshev polynomial that each one applies. A
# graph that needs more has no eigengap worth finding.
_MOST_ITERATIONS, _MOST_DEGREE = 30, 20


class Spectrum(NamedTuple):
    """A Laplacian's eigenvalues in ascending order, their vectors, and which samples have edges."""

    values: Float[np.ndarray, " count"]
    vectors: Float[np.ndarray, "n count"]
    linked: Bool[np.ndarray, " n"]

    def gap(self, k: int) -> float:
        """Return the relative eigengap: how far eigenvalue k + 1 exceeds the mean of the first k.

        That excess is divided by the mean. The gap is large if the graph is easy to cut into k
        parts, and hard to cut into k + 1.
        """
        if k >= len(self.values):
            return 0.0
        values = np.clip(self.values.astype(float), 0, 2)
        within = values[:k].mean()
        return max(float((values[k] - within) / (within + 1e-4)), 0.0)


def spectrum(W: Any, count: int, *, approximate: bool = False) -> Spectrum:
    """Return the `count` smallest eigenpairs of the normalised Laplacian of a symmetric W.

    W may be a NumPy, a sparse or a traced matrix. With `approximate`, which needs a concrete W, a
    large graph gets a faster iterative solver.
    """
    xp, n, degree = namespace(W), W.shape[0], W.sum(axis=1)
    count, scale = min(count, n), divide(1, xp.sqrt(degree))
    M = W * scale[:, None] * scale[None, :]
    if approximate and n > max(_DIRECT_SIZE, 10 * (count + _SPARE_VECTORS)):
        values, vectors = _subspace_iteration(M.tocsr() if hasattr(M, "tocsr") else M, count)
        values, vectors = values[::-1], vectors[:, ::-1]
    else:
        # The eigenvalues of M lie in [-1, 1]. A sample without edges gets the eigenvalue -2, so
        # that its eigenvector comes last and is not taken for a cluster.
        M = dense(M) - 2 * xp.diag((degree == 0).astype(M.dtype))
        values, vectors = top_eigenpairs(M, count) if xp is np else eigh(M)
    return Spectrum(1 - values[:count], vectors[:, :count], degree > 0)


def dense(W: Any) -> Any:
    """Convert a sparse matrix to a NumPy array, and return any other matrix as it is."""
    return W.toarray() if hasattr(W, "toarray") else W


def top_eigenpairs(M: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` largest eigenvalues of a symmetric M, descending, and their vectors."""
    import scipy.linalg  # Imported late, because it would slow down `import arm_jax`.

    values, vectors = scipy.linalg.eigh(M, subset_by_index=[len(M) - count, len(M) - 1])
    if len(values) < count:  # LAPACK's search for a subset can fail among equal eigenvalues.
        values, vectors = np.linalg.eigh(M)
    return values[::-1], vectors[:, ::-1]


def _subspace_iteration(M: Any, count: int) -> tuple[Any, Any]:
    """Approximate the largest eigenpairs of M, by subspace iteration with a Chebyshev filter.

    The eigenvalues of M must lie in [-1, 1]. The result has `count` pairs and a few spare ones, in
    ascending order. SciPy's solvers do not suit this task: Lanczos misses the repeated eigenvalues
    of well-separated clusters, and LOBPCG takes several times as long.
    """
    import scipy.linalg

    shape = M.shape[0], count + _SPARE_VECTORS
    block = np.random.default_rng(0).normal(size=shape).astype(M.dtype)
    for _ in range(_MOST_ITERATIONS):
        block = scipy.linalg.qr(block, mode="economic")[0]
        image = M @ block
        values, rotation = np.linalg.eigh(block.T @ image)
        vectors, image = block @ rotation, image @ rotation
        if np.linalg.norm(image - vectors * values, axis=0)[-count:].max() < _TOLERANCE:
            break
        # Apply a Chebyshev polynomial of M that is small between -1 and the block's lowest
        # eigenvalue, and large above. Its degree is limited so that it grows by at most e^9. With
        # more, float32 would lose the weaker vectors of the block beside the strongest.
        radius = (float(np.clip(values[0], -0.5, 0.999)) + 1) / 2
        centre, degree = radius - 1, min(int(9 / np.arccosh(2 / radius - 1)), _MOST_DEGREE)
        previous, block = vectors, (image - centre * vectors) / radius
        for _ in range(degree - 1):
            previous, block = block, (M @ block - centre * block) * (2 / radius) - previous
    return values, vectors
