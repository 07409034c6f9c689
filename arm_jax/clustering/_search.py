"""Runs the steps of the automatic choice in a row, and decides when to run them again.

The graphs' nodes are the distinct samples. One pass cuts several graphs that are built on the
solver's results. It scores the labels of each cut, called a candidate, and lets the best candidates
vote. Another pass follows without the outliers, if those form a cluster, or with another number of
clusters k, if k was estimated and the clusters overlap.

If the clusters do not fit subspaces well, the caller may run the wider search, `widen`, which adds
candidates from SVDs of the data.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from arm_jax.clustering._config import Mode
from arm_jax.clustering._rows import HostLabels, Rows, unit_rows
from arm_jax.clustering._subspaces import fit_subspaces
from arm_jax.clustering.algorithm2 import Estimate
from arm_jax.clustering.combine import combine
from arm_jax.clustering.prepare import Nodes, subsample, without_outliers
from arm_jax.clustering.propose import Candidate, estimate_n_clusters, from_solver, from_svds
from arm_jax.clustering.score import rank_candidates

# The clusters count as plainly subspaces, which spares the wider search, if the samples' median
# distance from those subspaces is at most this fraction of the samples' total standard deviation.
_SUBSPACE_TOLERANCE = 0.006

# The clusters also count as subspaces if the best candidate has at least this relative eigengap and
# this balance: the geometric mean of the clusters' sizes over their arithmetic mean. The balance is
# required because cutting off a tiny cluster can give a wide gap as well.
_WIDE_GAP, _LEAST_BALANCE = 10.0, 0.95

# A node is an outlier if the sine of its angle to its subspace exceeds `_OUTLIER_DISTANCE`, and
# also `_OUTLIER_FACTOR` times the median sine.
_OUTLIER_DISTANCE, _OUTLIER_FACTOR = 0.15, 2.0

# With more than `_MANY_NODES` nodes, a pilot run on `_PILOT_NODES` of them comes first. If it finds
# subspaces, only its best lam is tried on all nodes. There is no pilot run if the user has passed a
# preset, or a function in place of one of `arm_jax.stages`.
_MANY_NODES, _PILOT_NODES = 2500, 1000


class Choice(NamedTuple):
    """The outcome of one pass: the scored candidates, and the labels that they voted for."""

    nodes: Nodes
    k: int
    coordinates: Rows  # The nodes, projected on the singular directions that the solver works in.
    ranked: list[Candidate]  # Sorted by score, best first.
    labels: HostLabels  # One for each node. Duplicate samples share a node.
    weights: Float[np.ndarray, " c"]  # Each candidate's share of the vote.
    estimate: Estimate | None = None  # The estimate that k came from; None if the user gave k.
    # Whether the clusters are known to be plainly subspaces. With a preset, that is assumed.
    are_subspaces: bool = False


def search(nodes: Nodes, k: int | None) -> Choice:
    """Return the best choice among the solver's candidates. If k is None, it is estimated."""
    if nodes.config.is_fully_automatic and len(nodes.rows) > _MANY_NODES:
        pilot, _ = _one_pass(subsample(nodes, _PILOT_NODES), k)
        nodes = nodes._replace(lam=pilot.ranked[0].source if pilot.are_subspaces else None)
    choice, outliers = _one_pass(nodes, k)
    if outliers.any():
        second, _ = _one_pass(without_outliers(nodes, outliers, choice.ranked[0].source), k)
        choice = second if second.are_subspaces or _scores_higher(second, choice) else choice
    estimate = choice.estimate and choice.estimate.if_overlapping
    if not estimate or choice.are_subspaces:
        return choice
    if estimate.counts[0] != choice.k:
        choice = _choose_among_solutions(choice.nodes, int(estimate.counts[0]))
    return choice._replace(estimate=estimate)


def widen(choice: Choice) -> Choice:
    """Run the wider search: add candidates from SVDs of the data, and score and vote again."""
    nodes, k, coordinates = choice.nodes, choice.k, choice.coordinates
    added, neighbours = from_svds(nodes, k)
    ranked = rank_candidates([*choice.ranked, *added], coordinates, k, neighbours)
    return Choice(nodes, k, coordinates, ranked, *combine(ranked, nodes.config, k))


def _choose_among_solutions(nodes: Nodes, k: int) -> Choice:
    """Propose the solver's candidates with k clusters, score them, and combine them."""
    coordinates = nodes.rows.astype(float) @ nodes.solutions.factors.U
    ranked = rank_candidates(from_solver(nodes, k), coordinates, k)
    return Choice(nodes, k, coordinates, ranked, *combine(ranked, nodes.config, k))


def _one_pass(nodes: Nodes, k: int | None) -> tuple[Choice, Bool[np.ndarray, " nodes"]]:
    """Choose among the solver's candidates, and check the result against fitted subspaces.

    Returns:
        The choice, and a mask of the outliers that another pass should leave out.
    """
    estimate: Any = None if k else estimate_n_clusters(nodes)
    choice = _choose_among_solutions(nodes, k or int(estimate.counts[0]))
    if nodes.config.mode is not Mode.AUTOMATIC:  # With a preset, there is no wider search.
        are_subspaces, outliers = True, np.zeros(len(nodes.rows), bool)
    else:
        distances = _distances(choice)
        are_subspaces = _are_subspaces(choice, distances)
        outliers = _clustered_outliers(choice.ranked, distances)
    return choice._replace(estimate=estimate, are_subspaces=are_subspaces), outliers


def _distances(choice: Choice) -> Float[np.ndarray, " n"]:
    """Return the sine of each node's angle to the subspace that is fitted to its cluster."""
    rows, labels = choice.coordinates, choice.labels
    sines = fit_subspaces(unit_rows(rows), labels, labels.max() + 1).distances(rows, labels)
    # The rows are unit vectors projected on the leading singular directions. The part that the
    # projection removed lies outside every subspace, so it adds to the distance.
    return np.sqrt(np.maximum(1 - np.sum(rows * rows, axis=1) * (1 - sines**2), 0))


def _are_subspaces(choice: Choice, distances: Float[np.ndarray, " n"]) -> bool:
    """Return whether the nodes lie very near their subspaces, or the best graph splits cleanly."""
    best, deviation = choice.ranked[0], np.sqrt(choice.nodes.rows.var(axis=0).sum())
    are_near = np.median(distances) <= _SUBSPACE_TOLERANCE * deviation
    return bool(are_near or (best.gap >= _WIDE_GAP and best.balance >= _LEAST_BALANCE))


def _clustered_outliers(
    candidates: Sequence[Candidate], distances: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """Mark the outliers, but only if they are the majority in some cluster of some candidate.

    Outliers that resemble each other can take one of the k clusters, and force two real clusters to
    merge. Scattered outliers do no such harm, and are not worth another pass.
    """
    far = distances > max(_OUTLIER_DISTANCE, _OUTLIER_FACTOR * np.median(distances))
    labellings = (each.labels for each in candidates)
    return far & any(np.any(2 * np.bincount(x, far) > np.bincount(x)) for x in labellings)


def _scores_higher(second: Choice, first: Choice) -> bool:
    """Return whether `second`, made without the outliers, has a higher score than `first`.

    Both are scored on the nodes of `first`, which include the outliers.
    """
    if second.k != first.k:
        return False
    labels = second.labels[second.nodes.of_sample][first.nodes.samples]
    pair = [second.ranked[0]._replace(labels=labels), first.ranked[0]._replace(labels=first.labels)]
    return rank_candidates(pair, first.coordinates, first.k)[0].labels is labels
