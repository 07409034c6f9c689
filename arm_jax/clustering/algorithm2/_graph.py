"""Step 4 of Algorithm 2: a graph on the samples, from the angles between their embeddings.

`AngularGraph` is the paper's graph. The automatic mode of `cluster` uses two other kinds instead:
`NeighbourGraph` for the solver's embeddings, and `NearestGraph` for those from an SVD of the data.
Both can keep just each sample's strongest edges, which are called links. Each of the three classes
holds a graph's parameters, not its weights.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from arm_jax._core import as_count, check_fits, full_precision, is_traced, namespace
from arm_jax.clustering.algorithm2._representation import as_representation, directions
from arm_jax.clustering.algorithm2._spectrum import dense
from arm_jax.models import Solution
from arm_jax.prox import Number
from arm_jax.solver import as_numbers

GRAPH_COPIES = 6  # Building and cutting a graph holds this many n x n arrays in memory at once.

# In NumPy, weights below this become zero. Their products would be subnormal, and so slow.
_NEGLIGIBLE = 1e-15


class AngularGraph(NamedTuple):
    """The paper's affinity: the cosine between two samples' embeddings, to the power 2 alpha."""

    alpha: Any

    @property
    def links(self) -> int:
        """The links that each sample keeps: always 0, which stands for all of them."""
        return 0

    def weights(self, squares: Any) -> Any:
        """Return the n x n weights, given the squared cosines between the samples."""
        return _power(squares, self.alpha)


class NeighbourGraph(NamedTuple):
    """The paper's affinity without its diagonal, with rows scaled to sum 1, and then symmetrised.

    The scaling gives an outlier links as strong as any other sample's. Otherwise the cheapest cut
    would often put that outlier in a cluster of its own.
    """

    alpha: float
    links: int  # Each sample keeps this many of its strongest links; 0 keeps them all.

    def weights(self, squares: np.ndarray) -> Any:
        """Return the n x n weights, given concrete squared cosines; sparse if links are dropped."""
        n, W = len(squares), squares.copy()
        np.fill_diagonal(W, 0)
        if 0 < self.links < n - 1:
            columns = np.argpartition(W, -self.links, axis=1)[:, -self.links :]
            return _sparse_graph(self._normalised(np.take_along_axis(W, columns, axis=1)), columns)
        W = self._normalised(W)
        return (W + W.T) / 2

    def _normalised(self, rows: Float[np.ndarray, "n _"]) -> Float[np.ndarray, "n _"]:
        """Raise the entries to the power alpha, and scale each row to sum 1. Overwrites `rows`."""
        # Divide by each row's maximum first, or all powers in a row of small cosines may vanish.
        rows /= np.maximum(rows.max(axis=1, keepdims=True), _NEGLIGIBLE)
        powers = _power(rows, self.alpha)
        return powers / np.maximum(powers.sum(axis=1, keepdims=True), 1)


class Neighbours(NamedTuple):
    """The indices and signed cosines of each sample's `count` + 1 nearest neighbours, in order.

    The last neighbour gets no link. Its cosine only serves as the baseline in `weights`.
    """

    columns: Int[np.ndarray, "n count+1"]
    cosines: Float[np.ndarray, "n count+1"]

    @staticmethod
    def from_cosines(cosines: Float[np.ndarray, "n others"], count: int) -> "Neighbours":
        """Pick the `count` + 1 largest entries in each row."""
        columns = np.argpartition(cosines, -count - 1, axis=1)[:, -count - 1 :]
        values = np.take_along_axis(cosines, columns, axis=1)
        order = np.argsort(-values, axis=1)
        return Neighbours(*(np.take_along_axis(each, order, axis=1) for each in (columns, values)))

    def weights(self, links: int) -> Float[np.ndarray, "n links"]:
        """Weigh each sample's first `links` neighbours by how much nearer they are than the next.

        Each row sums to 1. Unlike a Gaussian kernel, this rule needs no bandwidth, so it suits
        cosines near 0.1 as well as those near 0.999 (Nie, Wang and Huang, KDD 2014).
        """
        # The small constant gives equal weights, and not 0 / 0, if all the neighbours tie.
        margins = self.cosines[:, :links] - self.cosines[:, links, None] + 1e-7
        return margins / margins.sum(axis=1, keepdims=True)


def nearest_neighbours(points: Float[np.ndarray, "n r"], count: int) -> Neighbours:
    """Find up to `count` neighbours of each row, among three or more rows of unit length."""
    cosines = points @ points.T
    np.fill_diagonal(cosines, -2)  # Below any cosine, so that no sample is its own neighbour.
    return Neighbours.from_cosines(cosines, min(count, len(points) - 2))


class NearestGraph(NamedTuple):
    """The symmetrised graph that links each sample to its `links` nearest `Neighbours`."""

    links: int

    def weights(self, neighbours: Neighbours) -> Any:
        """Return the sparse n x n weights, with fewer links if fewer neighbours are known."""
        links = min(self.links, neighbours.columns.shape[1] - 1)
        return _sparse_graph(neighbours.weights(links), neighbours.columns[:, :links])


AnyGraph = AngularGraph | NeighbourGraph | NearestGraph


def affinity(coefficients: Solution | ArrayLike, alpha: Number = 2.0) -> Float[Array, "n n"]:
    """The paper's angular affinity, from a `Solution` (its J) or an n x n coefficient matrix.

    W_ij is the cosine of the angle between rows i and j of U Sigma^(1/2), to the power 2 alpha.

    Returns:
        An n x n matrix with entries in [0, 1], differentiable also at low rank. A sample that
        takes no part in the representation has a zero row.

    References:
        Kang, Peng and Cheng, CIKM 2015, Algorithm 2.

    >>> print(affinity([[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]).round(3))
    [[1. 1. 0.]
     [1. 1. 0.]
     [0. 0. 1.]]
    """
    points = directions(as_representation(coefficients, "coefficients"))
    return graph_matrix(AngularGraph(**as_numbers(points.dtype, alpha=alpha)), points)


def neighbour_graph(
    coefficients: Solution | ArrayLike, alpha: Number = 2.0, links: int | None = None
) -> Float[Array, "n n"]:
    """Build the kind of graph that `cluster` uses when it chooses lam. This fails under `jit`.

    From the paper's affinity without its diagonal, each sample keeps its `links` strongest edges
    (by default all). Their weights are scaled to sum 1, so that an outlier with only weak edges
    does not become a cluster of its own.

    Returns:
        The n x n matrix of these weights, symmetrised.
    """
    points = directions(as_representation(coefficients, "coefficients"))
    if is_traced((points, alpha)):
        raise TypeError("neighbour_graph works on the host. Under jit, vmap or grad, use affinity.")
    alpha = float(as_numbers(points.dtype, alpha=alpha)["alpha"])
    return graph_matrix(NeighbourGraph(alpha, as_count(links or 0, "links", minimum=0)), points)


def graph_matrix(graph: AnyGraph, points: Any) -> Float[Array, "n n"]:
    """Return `graph_between` as a dense JAX array, or raise if memory cannot hold it."""
    cure = "Use the labels, or cluster a sample of the data to look at its affinity."
    check_fits("The affinity", (len(points),) * 2, points.dtype, cure, copies=4)
    return jax.device_put(dense(graph_between(points, graph)).astype(points.dtype))


def graph_between(points: Any, graph: AnyGraph) -> Any:
    """Return the weights of this kind of graph, dense or sparse, between rows of unit length."""
    if isinstance(graph, NearestGraph):
        return graph.weights(nearest_neighbours(points, graph.links))
    return graph.weights(squared_cosines(points))


@full_precision
def squared_cosines(points: Any) -> Any:
    """Return the n x n squared cosines between rows of unit length."""
    return namespace(points).minimum((points @ points.T) ** 2, 1)


def _sparse_graph(values: Float[np.ndarray, "n l"], columns: Int[np.ndarray, "n l"]) -> Any:
    """Return (W + W^T) / 2 as a sparse matrix, where W[i, columns[i]] = values[i]."""
    import scipy.sparse  # Imported late because it is slow, and the paper's graph does not need it.

    n, links = values.shape
    W = scipy.sparse.csr_array((values.ravel(), columns.ravel(), np.arange(n + 1) * links), (n, n))
    return (W + W.T) / 2


def _power(squares: Any, alpha: Any) -> Any:
    """Return squares ** alpha. In JAX, the derivatives are finite also where `squares` is zero."""
    xp = namespace(squares, alpha)
    if xp is not np:
        return xp.where(squares == 0, 0, xp.exp(alpha * xp.log(xp.where(squares == 0, 1, squares))))
    exponent = float(alpha)
    powers = squares * (squares > _NEGLIGIBLE ** (1 / max(exponent, 1)))
    while exponent % 2 == 0:  # In NumPy, multiplying is ten times as fast as a general power.
        powers *= powers
        exponent /= 2
    if exponent == 3:
        return powers * powers * powers
    return powers if exponent == 1 else powers**exponent
