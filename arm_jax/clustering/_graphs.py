"""The graphs that the automatic choice compares, and their spectra.

They are built on the host, where a new number of samples costs no compilation.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

from arm_jax.clustering._subspaces import Rows

Square = Float[np.ndarray, "n n"]

MOST_CLUSTERS = 50  # That an estimate considers.

_DIRECT_SIZE = 400  # Above this an iterative eigensolver is faster.
_SPARE_VECTORS = 8
_MOST_ROUNDS, _MOST_DEGREE, _RESIDUAL = 30, 20, 3e-4
_NEGLIGIBLE = 1e-15  # Weaker links would become subnormal numbers, which are slow.


class Graph(NamedTuple):
    """The angular affinity without its diagonal, rows scaled to sum 1, then symmetrised."""

    alpha: float
    links: int  # How many of its strongest links each sample keeps; 0 for all.
    plain: bool = False  # The paper's affinity instead, with its diagonal and unscaled.

    def weights(self, similarity: Square) -> Any:
        """A dense or sparse matrix, from the result of `similarities`."""
        n = len(similarity)
        if self.plain:
            kept = similarity * (similarity > _NEGLIGIBLE ** (1 / max(self.alpha, 1)))
            return kept**self.alpha + np.diag(similarity.any(axis=1))
        if 0 < self.links < n - 1:
            columns = np.argpartition(similarity, -self.links, axis=1)[:, -self.links :]
            values = self._shares(np.take_along_axis(similarity, columns, axis=1))
            starts = np.arange(n + 1) * self.links
            W = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (n, n))
        else:
            W = self._shares(similarity)
        return (W + W.T) / 2

    def _shares(self, rows: Float[np.ndarray, "n _"]) -> Float[np.ndarray, "n _"]:
        shares = rows / np.maximum(rows.max(axis=1, keepdims=True), _NEGLIGIBLE)
        shares *= shares > _NEGLIGIBLE ** (1 / max(self.alpha, 1))
        shares **= self.alpha
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
        return shares


def similarities(points: Rows) -> Square:
    """Squared cosines between rows of unit length, with a zero diagonal."""
    squares = points @ points.T
    squares *= squares
    np.fill_diagonal(squares, 0)
    return squares


class Spectrum(NamedTuple):
    """The smallest eigenvalues of a normalised Laplacian, in order, with their vectors."""

    values: Float[np.ndarray, " count"]
    vectors: Float[np.ndarray, "n count"]

    def gap(self, k: int) -> float:
        """How much more it costs to cut the graph in k + 1 parts than in k."""
        if k >= len(self.values):
            return 0.0
        within = self.values[:k].mean()
        return max(float((self.values[k] - within) / (within + 1e-4)), 0.0)


def spectrum(W: Any, count: int) -> Spectrum:
    n = W.shape[0]
    count, degree = min(count, n), W.sum(axis=1)
    scale = np.where(degree > 0, np.maximum(degree, _NEGLIGIBLE) ** -0.5, 0)
    scale = scale.astype(W.dtype)
    M = W * scale[:, None] * scale
    if n <= max(_DIRECT_SIZE, 10 * (count + _SPARE_VECTORS)):
        values, vectors = top_eigenpairs(M.toarray() if scipy.sparse.issparse(M) else M, count)
    else:
        values, vectors = _iterate(M.tocsr() if scipy.sparse.issparse(M) else M, count)
    order = np.argsort(-values)[:count]
    return Spectrum(np.maximum(1 - values[order].astype(float), 0), vectors[:, order])


def top_eigenpairs(M: Square, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of a symmetric matrix, with their vectors, largest first."""
    values, vectors = scipy.linalg.eigh(M, subset_by_index=[len(M) - count, len(M) - 1])
    if len(values) < count:  # LAPACK's search for a subset can fail among equal eigenvalues.
        values, vectors = np.linalg.eigh(M)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def count_clusters(spectra: list[Spectrum]) -> int:
    """The number of clusters, from 2 on, at which the eigenvalues of these graphs jump most."""
    values = np.array([each.values[1 : len(each.vectors) // 2 + 1] for each in spectra])
    if values.shape[1] < 2:
        return min(len(spectra[0].vectors), 2)
    counts = np.arange(2, values.shape[1] + 1)
    # Logarithms let a few graphs that fall apart cleanly outweigh the ripples of all the others.
    # Without the root, a coarse split would win whenever clusters form groups.
    jumps = np.diff(np.log(values + 5e-4)) * counts**0.5
    return int(counts[jumps.sum(axis=0).argmax()])


def _iterate(M: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Subspace iteration with a Chebyshev filter, for eigenvalues in [-1, 1].

    Lanczos misses the repeated eigenvalues of well-separated clusters, and LOBPCG takes several
    times as long.
    """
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
