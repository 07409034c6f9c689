"""Measures the stability of labels: whether other graphs, and halves of the data, repeat them.

That stability, from 0 to 1, is called the agreement. A candidate is the labelling from cutting one
graph, and the graphs' nodes are the distinct samples.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from arm_jax._core import warn
from arm_jax.clustering._metrics import adjusted_rand
from arm_jax.clustering._rows import HostLabels, Rows, unit_rows
from arm_jax.clustering.algorithm2 import graph_between, rank_of, spectrum
from arm_jax.clustering.prepare import Nodes, truncated_svd
from arm_jax.clustering.propose import Candidate, SvdEmbedding, embedding_matrix, kmeans_labels
from arm_jax.solver import run_many

_COMPARED = 6  # The labels are compared with those of this many of the best candidates.

# Below this agreement there is a warning. Clusterings of noise typically stay below it, and those
# that are mostly right lie above.
_LEAST_AGREEMENT = 0.4


def agreement(
    nodes: Nodes, ranked: Sequence[Candidate], labels: HostLabels, split_halves: bool
) -> float | None:
    """Return the mean adjusted Rand index between the labels and those of the best candidates.

    That mean can be high even for noise, since graphs on the same samples find the same chance
    patterns. With `split_halves`, each candidate therefore also clusters two disjoint halves of the
    samples, and those two results are compared. Halving has its own flaw, as it can tear curved
    clusters apart, so the result is the geometric mean of both figures.

    Without `split_halves`, a single candidate has nothing to be compared with, and gives None.
    """
    n, k = len(labels), int(labels.max()) + 1
    if k == 1:
        return 1.0
    whole = np.mean([adjusted_rand(labels, each.labels) for each in ranked[:_COMPARED]]).clip(0)
    if not split_halves:
        return float(whole) if len(ranked) > 1 else None

    def between_halves(index: int) -> float:
        candidate = ranked[index % len(ranked)]
        first, second = np.array_split(np.random.default_rng(index).permutation(n), 2)
        first_labels, points = _cluster_subset(nodes, candidate, first, k)
        second_labels, _ = _cluster_subset(nodes, candidate, second, k)
        # Each sample of the second half is compared with its nearest one in the first. As in the
        # graphs, the cosine's sign counts in an embedding from an SVD of the data, but not in one
        # from the solver.
        cosines = points[second] @ points[first].T
        similarity = cosines if isinstance(candidate.source, SvdEmbedding) else abs(cosines)
        return adjusted_rand(first_labels[similarity.argmax(axis=1)], second_labels)

    halves = np.mean(run_many(between_halves, range(_COMPARED), nodes.graph_bytes)).clip(0)
    return float(np.sqrt(whole * halves))


def _cluster_subset(
    nodes: Nodes, candidate: Candidate, subset: Int[np.ndarray, " _"], k: int
) -> tuple[HostLabels, Rows]:
    """Cluster a subset of the nodes with the candidate's settings, as if there were no others.

    Returns:
        The labels of the subset, and all nodes in the embedding that was fitted to the subset.
    """
    source = candidate.source
    if isinstance(source, SvdEmbedding):
        rows, rank, power = source.coordinates, source.points.shape[1], source.power
    else:
        # Solving again would be slow. J is close to the projector on the leading right singular
        # vectors of X, so the first rank(J) of those vectors give nearly the same embedding.
        rows = nodes.rows @ nodes.solutions.factors.U
        rank, power = max(rank_of(nodes.solutions.at(source)), 1), 0.0
    s, Vt = truncated_svd(rows[subset], rank)
    points = unit_rows(rows @ embedding_matrix(s, Vt, rank, power)).astype(rows.dtype)
    eigenpairs = spectrum(graph_between(points[subset], candidate.graph), k, approximate=True)
    return kmeans_labels(eigenpairs.vectors, k, nodes.config), points


def warn_if_agreement_is_low(agreement: float | None, name: str) -> None:
    """Warn that the labels of the data called `name` are unstable, if their agreement is low."""
    if agreement is not None and agreement < _LEAST_AGREEMENT:
        warn(
            f"The labels of {name} are not to be trusted: their agreement is {agreement:.2f}, "
            "where 1 means that other graphs and subsets of the samples give the same clusters. "
            "The data may have none. Try another number of clusters, or other features."
        )
