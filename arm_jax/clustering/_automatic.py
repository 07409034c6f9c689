"""Clustering with parameters chosen from the data alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from arm_jax._core import divide, noise_floor
from arm_jax.clustering._count import Counts, Leaning
from arm_jax.clustering._kmeans import in_order_of_appearance
from arm_jax.clustering._lambdas import Representations
from arm_jax.clustering._landmarks import attach, attach_by_vote
from arm_jax.clustering._recipe import Recipe, Route
from arm_jax.clustering._representation import embedding
from arm_jax.clustering._result import Clustering, clustering_of
from arm_jax.clustering._search import TYPICAL_CLUSTERS, AllRunsFailed, Candidate, Choice, Search
from arm_jax.clustering._stability import agreement
from arm_jax.clustering._subspaces import Rows, fit_subspaces
from arm_jax.clustering._views import View
from arm_jax.clustering._vote import Rule
from arm_jax.clustering._wider import LEAST_NODES, Rival, widen

# Outliers that resemble each other can take a cluster, and force two real ones to merge.
_FAR, _FAR_FACTOR = 0.15, 2.0  # An outlier's least distance: a sine, and times the median.
_MOST_OUTLIERS = 0.3  # A larger share is a cluster that fits badly.
_TIGHT, _SEPARATED = 0.05, 2.5  # Without such a median distance or gap, no gap is to be regained.
_CLEAR_GAP = 10.0  # Leaving out hard samples widens any gap a little, so ask for a clear one.

_FLAT = 0.006  # Of their spread: samples this near their subspaces need no other model.
_EVEN = 0.95  # With such a balance, a wide gap is not the work of tiny clusters.
_NO_AGREEMENT = 0.2  # Clusterings of pure noise reach about this much.


class _Outcome(NamedTuple):
    search: Search
    choice: Choice
    counts: Counts | None  # None if the number of clusters was given.
    clear: bool  # Whether there is no reason to look beyond the solver's candidates.


def choose_and_cluster(
    X: Float[np.ndarray, "m n"],
    unit: Rows,
    n_clusters: int | None,
    landmarks: Int[np.ndarray, " l"] | None,
    recipe: Recipe,
    progress: bool | None,
) -> Clustering:
    """Cluster concrete X. `unit` holds its landmarks, or all samples, at unit length."""
    automatic = recipe.route is Route.AUTOMATIC
    samples = unit.T if automatic else X[:, slice(None) if landmarks is None else landmarks]
    solved = Representations(samples, recipe, n_clusters or TYPICAL_CLUSTERS)
    try:
        search, choice, counts, clear = _search(unit, solved, n_clusters, recipe, progress)
    except AllRunsFailed as failure:
        [lam], labels = failure.args, np.full(X.shape[1], -1, np.int32)
        return clustering_of(labels, solved.at(lam), recipe.alpha or np.nan, lam, X)

    labels, k, best = choice.labels, choice.k, choice.found[0]
    ranked: list[Candidate | Rival] = list(choice.found)
    vote, narrowed_by = None, recipe.narrowed_by
    if not narrowed_by and clear:
        narrowed_by = "the clusters are plainly subspaces"
    if not narrowed_by and (k == 1 or len(labels) < max(LEAST_NODES, 2 * k)):
        narrowed_by = "there are too few samples or clusters for one"
    if not narrowed_by:
        pool = widen(search, choice.found, k, progress).weighed(Rule())
        labels, ranked, vote = pool.elect(search, k), pool.candidates, pool.table
    resample = not clear and not any(recipe.stages)
    trust = agreement(search, ranked, labels, resample) if automatic else None
    if counts is not None:
        # Of labels that do not hold at all, a good fit is luck, and any candidate will do.
        doubtful = trust is not None and trust < _NO_AGREEMENT
        judged = [labels, *(each.labels for each in choice.found if doubtful)]
        if any(map(search.judge(k).one_subspace_beats, judged)):
            labels, counts, trust = 0 * labels, np.append(1, counts[counts > 1][:-1]), None
    labels, leader = labels[search.node_of], ranked[0]

    view = None
    if isinstance(leader, Rival):
        view = leader.source.view
    elif landmarks is not None or leader.lam != best.lam:
        view = _view_of(solved, leader.lam)
    if view and landmarks is not None:
        points = view.directions(X.T, progress)
        if isinstance(leader, Rival):
            labels = attach_by_vote(points, landmarks, labels, leader.graph.links)
        else:
            labels = attach(points, landmarks, labels)
    labels = in_order_of_appearance(labels, X.any(axis=0), k)
    return clustering_of(
        labels,
        solved.at(best.lam),
        best.graph.alpha,
        best.lam,
        X,
        landmarks,
        candidates=choice.table,
        vote=vote,
        agreement=trust,
        likely_counts=counts,
        _view=view,
        _narrowed_by=narrowed_by,
        _graph=recipe.stages.graph or leader.graph,
    )


def _search(
    unit: Rows, solved: Representations, k: int | None, recipe: Recipe, progress: bool | None
) -> _Outcome:
    """Among the solver's candidates."""

    def run(search: Search) -> _Outcome:
        counts = search.counts() if k is None else None
        return _Outcome(search, search.best(k or int(counts[0])), counts, clear=True)  # type: ignore[index]

    first = search, choice, counts, _ = run(Search(unit, solved, recipe, progress))
    if recipe.route is not Route.AUTOMATIC:
        return first
    rows = search.rows.astype(float)
    subspaces = fit_subspaces(rows, choice.labels, choice.labels.max() + 1)
    distances = subspaces.distances(rows, choice.labels)
    if (outliers := _clustered_outliers(choice, distances)).any():
        second = run(Search(unit, solved, recipe, progress, left_out=outliers[search.node_of]))
        if second.choice.table.gap[0] >= _CLEAR_GAP:
            return second
    if _are_subspaces(choice, rows, distances):
        return first
    if k is None:
        counts = search.counts(Leaning())
        choice = choice if counts[0] == choice.k else search.best(int(counts[0]))
    return _Outcome(search, choice, counts, clear=False)


def _view_of(solved: Representations, lam: float) -> View:
    """J lies in the row space of the solved samples, so a sample's direction is linear in it."""
    _, U, s, Vt, _ = solved.factors
    return View(U * divide(1, s * (s > noise_floor(s))) @ (Vt @ embedding(solved.at(lam))))


def _are_subspaces(choice: Choice, rows: Rows, distances: Float[np.ndarray, " n"]) -> bool:
    """Whether the samples lie flat on the clusters' subspaces, or their graph falls apart."""
    flat = np.median(distances) <= _FLAT * np.sqrt(rows.var(axis=0).sum())
    gap, balance = choice.table.gap[0], choice.table.balance[0]
    return bool(flat or (gap * balance >= _CLEAR_GAP and (balance >= _EVEN or choice.unanimous)))


def _clustered_outliers(
    choice: Choice, distances: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """The nodes far from their cluster's subspace, if they are most of some cluster."""
    far = distances > max(_FAR, _FAR_FACTOR * np.median(distances))
    own_a_cluster = np.any(2 * np.bincount(choice.labels, far) > np.bincount(choice.labels))
    is_clean = np.median(distances) < _TIGHT or choice.table.gap[0] > _SEPARATED
    return far & (own_a_cluster and is_clean and far.mean() <= _MOST_OUTLIERS)
