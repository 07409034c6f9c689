"""Runs the automatic choice on one data set, and reports its outcome as a `Clustering`.

The nodes are the distinct samples. Each of several graphs on them is cut into labels, called a
candidate, and the best candidates vote. The first graphs come from ARM's solutions. The wider
search, if it runs, adds graphs from SVDs of the data. Agreement is the final labels' stability,
from 0 to 1.
"""

import numpy as np
from jaxtyping import Float, Int

from arm_jax.clustering._config import Config, Mode
from arm_jax.clustering._result import Clustering, clustering_of
from arm_jax.clustering._rows import HostLabels, Rows
from arm_jax.clustering._search import Choice, search, widen
from arm_jax.clustering._subspaces import log_likelihood
from arm_jax.clustering.algorithm2 import in_order_of_appearance
from arm_jax.clustering.combine import (
    agreement,
    candidates_table,
    label_all_samples,
    vote_table,
    voters,
)
from arm_jax.clustering.prepare import Solutions, make_nodes
from arm_jax.clustering.propose import (
    TYPICAL_CLUSTERS,
    AllRunsFailed,
    warn_if_count_is_uncertain,
    warn_if_lines_are_merged,
)

_CHANCE_AGREEMENT = 0.2  # Clusterings of pure noise reach about this agreement.

# The wider search needs at least this many nodes. With fewer, its nearest-neighbour graphs would
# link almost every pair of them.
_LEAST_NODES = 20


def choose_and_cluster(
    X: Float[np.ndarray, "m n"],
    unit: Rows,
    n_clusters: int | None,
    landmarks: Int[np.ndarray, " l"] | None,
    config: Config,
    progress: bool | None,
) -> Clustering:
    """Cluster the columns of a concrete X, choosing lam and, unless there is a preset, the graph.

    `landmarks` indexes the samples that the graphs are built on, or is None for all samples. The
    rows of `unit` are those samples, scaled to unit length.
    """
    automatic = config.mode is Mode.AUTOMATIC
    samples = unit.T if automatic else X[:, slice(None) if landmarks is None else landmarks]
    solutions = Solutions(samples, config, n_clusters or TYPICAL_CLUSTERS)
    try:
        arm = search(make_nodes(unit, solutions, config, progress), n_clusters)
    except AllRunsFailed as failure:
        [lam], labels = failure.args, np.full(X.shape[1], -1, np.int32)
        return clustering_of(labels, solutions.at(lam), config.alpha or np.nan, lam, X)

    # `arm` has only the solver's candidates. `final` also has those of the wider search, if it ran.
    narrowed_by = config.narrowed_by or _reason_not_to_widen(arm)
    final = arm if narrowed_by else widen(arm)
    nodes, labels, ranked = final.nodes, final.labels, final.ranked

    # In the wider search, the top candidates often share an embedding and would agree trivially. So
    # there the labels are compared with only the best candidate from each embedding.
    compared = ranked if narrowed_by else [ranked[i] for i in voters(ranked)]
    split_halves = config.is_fully_automatic and not arm.are_subspaces
    stability = agreement(nodes, compared, labels, split_halves) if automatic else None

    counts = None
    if arm.estimate is not None:
        counts = arm.estimate.counts
        if _is_one_cluster(arm, labels, stability):
            labels, counts, stability = 0 * labels, np.r_[1, counts[counts > 1][:-1]], None
        else:
            warn_if_count_is_uncertain(arm.estimate)
        warn_if_lines_are_merged(nodes, int(counts[0]))

    # The result's solution, lam and alpha are those of the solver's best candidate, even if one
    # from an SVD scored higher.
    best = arm.ranked[0]
    labels, projection = label_all_samples(labels, nodes, ranked[0], best.source, X, landmarks)
    return clustering_of(
        in_order_of_appearance(labels, X.any(axis=0), final.k),
        solutions.at(best.source),
        best.graph.alpha,
        best.source,
        X,
        landmarks,
        candidates=candidates_table(arm.ranked, solutions),
        vote=None if narrowed_by else vote_table(ranked, final.weights, solutions),
        agreement=stability,
        likely_counts=counts,
        _view=projection,
        _narrowed_by=narrowed_by,
        _graph=config.stages.graph or ranked[0].graph,
    )


def _reason_not_to_widen(choice: Choice) -> str | None:
    """Return why this data does not need the wider search, for the result to print; else None."""
    if choice.k == 1 or len(choice.labels) < max(_LEAST_NODES, 2 * choice.k):
        return "there are too few samples or clusters for one"
    return "the clusters are plainly subspaces" if choice.are_subspaces else None


def _is_one_cluster(choice: Choice, labels: HostLabels, stability: float | None) -> bool:
    """Return whether to reject the labels, and to estimate the number of clusters as 1.

    Two conditions must hold. The agreement (`stability`), if it was measured, is as low as that of
    noise. And a single subspace explains the samples better than the clusters do.
    """
    if stability is not None and stability >= _CHANCE_AGREEMENT:
        return False
    single = log_likelihood(choice.coordinates, np.zeros_like(labels), 1)
    # Unstable labels may fit well by luck, so then the majority of the candidates decides.
    labellings = [labels] if stability is None else [each.labels for each in choice.ranked]
    beaten = [single >= log_likelihood(choice.coordinates, each, choice.k) for each in labellings]
    return 2 * sum(beaten) > len(beaten)
