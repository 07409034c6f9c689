"""The graphs that the automatic choice compares, and their spectra.

They are built on the host, where a new number of samples costs no compilation.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from arm_jax.clustering._subspaces import Rows

Square = Float[np.ndarray, "n n"]

_DIRECT_SIZE = 700  # Above this an iterative eigensolver is faster.
_SPARE_VECTORS = 6
_NEGLIGIBLE = 1e-20  # Weaker links would become subnormal numbers, which are slow.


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
    M = W * scale[:, None] * scale
    if n <= max(_DIRECT_SIZE, 10 * (count + _SPARE_VECTORS)):
        dense = M.toarray() if scipy.sparse.issparse(M) else M
        values, vectors = scipy.linalg.eigh(dense, subset_by_index=[n - count, n - 1])
        if len(values) < count:  # LAPACK's search for a subset can fail among equal eigenvalues.
            values, vectors = np.linalg.eigh(dense)
    else:
        values, vectors = _iterate(M.tocsr() if scipy.sparse.issparse(M) else M, count)
    order = np.argsort(-values)[:count]
    return Spectrum(np.maximum(1 - values[order].astype(float), 0), vectors[:, order])


def count_clusters(spectra: list[Spectrum]) -> int:
    """The number of clusters on which the eigengaps of several graphs agree most."""
    if len(spectra[0].values) < 4:
        return 1
    return int(sum(np.diff(each.values) for each in spectra).argmax()) + 1


def _iterate(M: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A block method, since Lanczos misses the repeated eigenvalues of well-separated clusters."""
    start = np.random.default_rng(0).normal(size=(M.shape[0], count + _SPARE_VECTORS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The spare vectors need not converge.
        return scipy.sparse.linalg.lobpcg(
            lambda block: (M @ block.astype(M.dtype)).astype(float), start, tol=1e-3, maxiter=200
        )
