"""The automatic choice: its four steps in a row, and when to take them again.

They are in `_prepare`, `_propose`, `_score` and `_combine`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from arm_jax.clustering._combine import Weights, combine
from arm_jax.clustering._count import Spectra
from arm_jax.clustering._jumps import Estimate
from arm_jax.clustering._prepare import Nodes, some_of, without
from arm_jax.clustering._propose import from_solver, from_svds
from arm_jax.clustering._recipe import Route
from arm_jax.clustering._score import Judge, Ranking
from arm_jax.clustering._subspaces import HostLabels, fit_subspaces, unit_rows

_FLAT = 0.006  # Of their spread: samples this near their subspaces need no other model.
_WIDE_GAP, _EVEN = 10.0, 0.95  # With such a balance, such a gap is not the work of tiny clusters.
_FAR, _FAR_FACTOR = 0.15, 2.0  # An outlier's least distance: a sine, and times the median.
_MANY_NODES, _GLANCED_NODES = 2500, 1000  # Among so many, a part can settle lam at little cost.


class Choice(NamedTuple):
    """The outcome of the four steps."""

    nodes: Nodes
    k: int
    judge: Judge
    ranking: Ranking
    labels: HostLabels  # They label the nodes, not the samples.
    weights: Weights

    @property
    def lam(self) -> Any:
        """Of the best candidate, among the solver's."""
        return self.ranking.candidates[0].source


class _Look(NamedTuple):
    """The choice among the solver's candidates, and what it says of the data."""

    choice: Choice
    spectra: Spectra
    estimate: Estimate
    outliers: Bool[np.ndarray, " nodes"]
    clear: bool  # Whether the clusters are plainly subspaces.


def _among_the_solvers(nodes: Nodes, k: int) -> Choice:
    judge = Judge.of(nodes, k)
    ranking = judge.rank(from_solver(nodes, k))
    return Choice(nodes, k, judge, ranking, *combine(ranking, nodes.recipe, k))


def widened(choice: Choice) -> Choice:
    """The choice among the solver's candidates and those from plain SVDs."""
    nodes, k, judge, ranking, *_ = choice
    rivals, neighbours = from_svds(nodes, k)
    ranking = judge.rank([*ranking.candidates, *rivals], neighbours)
    return Choice(nodes, k, judge, ranking, *combine(ranking, nodes.recipe, k))


def _look(nodes: Nodes, k: int | None) -> _Look:
    spectra = Spectra(nodes)
    estimate = spectra.estimate() if k is None else Estimate.certain(k)
    choice = _among_the_solvers(nodes, int(estimate.counts[0]))
    if nodes.recipe.route is not Route.AUTOMATIC:
        return _Look(choice, spectra, estimate, np.zeros(len(nodes.rows), bool), clear=True)
    distances = _distances(choice)
    outliers = _clustered_outliers(choice, distances)
    return _Look(choice, spectra, estimate, outliers, _are_subspaces(choice, distances))


def best_look(nodes: Nodes, k: int | None) -> _Look:
    """With or without the outliers, and with k estimated anew if the clusters touch."""
    if nodes.recipe.is_all_ours and len(nodes.rows) > _MANY_NODES:
        glance = _look(some_of(nodes, _GLANCED_NODES), k)
        nodes = nodes._replace(lam=glance.choice.lam if glance.clear else None)
    look = _look(nodes, k)
    if look.outliers.any():
        second = _look(without(nodes, look.outliers, look.choice.lam), k)
        look = second if second.clear or _scores_higher(second.choice, look.choice) else look
    if k is None and not look.clear:
        look = look._replace(estimate=look.spectra.estimate(touching=True))
        if (count := int(look.estimate.counts[0])) != look.choice.k:
            look = look._replace(choice=_among_the_solvers(look.choice.nodes, count))
    return look


def _distances(choice: Choice) -> Float[np.ndarray, " n"]:
    """The sine of each node's angle to its cluster's subspace."""
    rows, labels = choice.judge.rows, choice.labels
    sines = fit_subspaces(unit_rows(rows), labels, labels.max() + 1).distances(rows, labels)
    # The rows hold only the leading directions; whatever else a node has is off its subspace.
    return np.sqrt(np.maximum(1 - np.sum(rows * rows, axis=1) * (1 - sines**2), 0))


def _are_subspaces(choice: Choice, distances: Float[np.ndarray, " n"]) -> bool:
    """Whether the samples lie flat on the clusters' subspaces, or their graph falls apart."""
    flat = np.median(distances) <= _FLAT * np.sqrt(choice.nodes.rows.var(axis=0).sum())
    return bool(flat or (choice.ranking.gap[0] >= _WIDE_GAP and choice.ranking.balance[0] >= _EVEN))


def _scores_higher(second: Choice, first: Choice) -> bool:
    """Whether the choice without the outliers is the better one for all samples."""
    labels = second.labels[second.nodes.of_sample][first.nodes.samples]
    rivals = [
        second.ranking.candidates[0]._replace(labels=labels),
        first.ranking.candidates[0]._replace(labels=first.labels),
    ]
    return second.k == first.k and first.judge.rank(rivals).candidates[0] is rivals[0]


def _clustered_outliers(
    choice: Choice, distances: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """The nodes far from their cluster's subspace, if a candidate makes a cluster of them.

    Outliers that resemble each other can take a cluster, and force two real ones to merge.
    """
    far = distances > max(_FAR, _FAR_FACTOR * np.median(distances))
    labellings = (each.labels for each in choice.ranking.candidates)
    return far & any(np.any(2 * np.bincount(x, far) > np.bincount(x)) for x in labellings)
