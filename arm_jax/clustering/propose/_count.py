"""Estimates the number of clusters from the eigengaps of many graphs.

Several graphs are built on the solution at each lam. Their nodes are the distinct samples, and
their edges are called links.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from arm_jax._core import warn
from arm_jax.clustering.algorithm2 import (
    MOST_CLUSTERS,
    Estimate,
    Spectrum,
    estimate_by_eigengap,
    spectrum,
)
from arm_jax.clustering.prepare import Nodes
from arm_jax.clustering.propose._candidates import map_solver_graphs

TYPICAL_CLUSTERS = 10  # Until the number is known, the grid of lam is that for this many clusters.

# The alpha and the links per sample of an extra graph on each solution. It is sparse enough for
# even small clusters to show as communities: groups with more links inside than chance would give.
_SPARSE_ALPHA, _SPARSE_LINKS = 2, 4

# If clusters overlap, the eigengap at k is weighted by k to the power `_COUNT_POWER`, and by a
# log-normal prior on k whose standard deviation in log(k) is `_PRIOR_WIDTH`.
_COUNT_POWER, _PRIOR_WIDTH = 0.25, 1.4

# Overlapping clusters with fewer samples than this on average cannot be told from chance.
_LEAST_PER_CLUSTER = 6

# The estimate is called uncertain if the numbers that reach `_CLOSE_SCORE` times the best one's
# score differ by more than the factor `_FAR_COUNT`.
_CLOSE_SCORE, _FAR_COUNT = 0.6, 2


def estimate_n_clusters(nodes: Nodes) -> Estimate:
    """Return an estimate for well-separated clusters, with a second one in its `if_overlapping`.

    If clusters overlap, the largest eigengap is nearly always the first, whatever their number. The
    second estimate therefore favours numbers near the count of communities, by modularity, in the
    sparse graphs. That count tends to be too high, but has the right order of magnitude.
    """
    # Samples that are multiples of each other have been merged into one node. If most nodes stand
    # for several samples and all are linearly independent, each is a one-dimensional cluster.
    if nodes.may_be_lines and np.linalg.matrix_rank(nodes.rows) == len(nodes.rows):
        return Estimate(np.array([len(nodes.rows)]), np.ones(1))

    def eigenvalues(lam: float, graph: Any, W: Any) -> tuple[int, Spectrum]:
        eigenpairs = spectrum(W, MOST_CLUSTERS + 1, approximate=True)
        return graph.links, eigenpairs._replace(vectors=np.empty(0))  # Free the vectors' memory.

    sparse = _SPARSE_ALPHA, _SPARSE_LINKS
    results = map_solver_graphs(eigenvalues, nodes, TYPICAL_CLUSTERS, "count clusters", sparse)
    spectra = [each for _, each in results]
    estimate = estimate_by_eigengap(spectra)
    communities = [_n_communities(each.values) for links, each in results if links == _SPARSE_LINKS]
    if not communities:  # With a preset or the user's own graph, no sparse graph was built.
        return estimate

    def weight(counts: Any) -> Any:
        z = np.log(counts / np.median(communities)) / _PRIOR_WIDTH
        return counts**_COUNT_POWER * np.exp(-(z**2) / 2)

    overlapping = estimate_by_eigengap(spectra, weight, _LEAST_PER_CLUSTER)
    return estimate._replace(if_overlapping=overlapping)


def _n_communities(values: Float[np.ndarray, " count"]) -> int:
    """Estimate the number of communities in a graph, from its smallest Laplacian eigenvalues.

    The modularity of a split into p equal parts is at most 1 - (1 + the sum of the first p
    eigenvalues) / p. The result is the p with the highest such bound.
    """
    parts = np.arange(1, len(values) + 1)
    return int(parts[np.argmin((1 + np.cumsum(np.clip(values, 0, 2))) / parts)])


def warn_if_count_is_uncertain(estimate: Estimate) -> None:
    """Warn if very different numbers of clusters are almost equally likely."""
    close = estimate.counts[estimate.scores >= _CLOSE_SCORE * estimate.scores[0]]
    if len(close) and close.max() > _FAR_COUNT * close.min():
        warn(
            f"The number of clusters is uncertain: {close[0]} was taken, but the runners-up "
            f"{close[1:].tolist()} are far apart and almost as likely. Pass it if you know it."
        )


def warn_if_lines_are_merged(nodes: Nodes, count: int) -> None:
    """Warn if the samples lie on lines through the origin, but `count` is not their number."""
    lines = len(nodes.rows)
    if nodes.may_be_lines and lines != count:
        warn(
            f"The samples lie on {lines} lines through the origin, and the number of clusters was "
            f"estimated as {count}. If each line is a cluster, pass n_clusters={lines}."
        )
