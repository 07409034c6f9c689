"""Clustering with parameters chosen from the data alone: prepare, propose, score, combine."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from arm_jax._core import divide, noise_floor
from arm_jax.clustering._agreement import agreement
from arm_jax.clustering._combine import Weights, combine, voters
from arm_jax.clustering._count import TYPICAL_CLUSTERS, Spectra
from arm_jax.clustering._doubts import warn_of_rival_counts
from arm_jax.clustering._jumps import Estimate
from arm_jax.clustering._kmeans import in_order_of_appearance
from arm_jax.clustering._lambdas import Representations
from arm_jax.clustering._landmarks import attach, attach_by_vote
from arm_jax.clustering._prepare import Nodes, prepare, some_of, without
from arm_jax.clustering._propose import AllRunsFailed, Candidate, from_solver, from_svds
from arm_jax.clustering._recipe import Recipe, Route
from arm_jax.clustering._representation import embedding, rank_of
from arm_jax.clustering._result import Candidates, Clustering, clustering_of
from arm_jax.clustering._score import Judge, Ranking
from arm_jax.clustering._subspaces import HostLabels, Rows, fit_subspaces, unit_rows
from arm_jax.clustering._views import Plain, View
from arm_jax.clustering._vote import Vote

_FLAT = 0.006  # Of their spread: samples this near their subspaces need no other model.
_WIDE_GAP, _EVEN = 10.0, 0.95  # With such a balance, such a gap is not the work of tiny clusters.
_FAR, _FAR_FACTOR = 0.15, 2.0  # An outlier's least distance: a sine, and times the median.
_NO_AGREEMENT = 0.2  # Clusterings of pure noise reach about this much.
_MANY_NODES, _GLANCED_NODES = 2500, 1000  # Among so many, a part can settle lam at little cost.
_LEAST_NODES = 20  # With fewer, everyone is everyone's neighbour.


class _Choice(NamedTuple):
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

    choice: _Choice
    spectra: Spectra
    estimate: Estimate
    outliers: Bool[np.ndarray, " nodes"]
    clear: bool  # Whether the clusters are plainly subspaces.


def _among_the_solvers(nodes: Nodes, k: int) -> _Choice:
    judge = Judge.of(nodes, k)
    ranking = judge.rank(from_solver(nodes, k))
    return _Choice(nodes, k, judge, ranking, *combine(ranking, nodes.recipe, k))


def _widened(choice: _Choice) -> _Choice:
    nodes, k, judge, ranking, *_ = choice
    rivals, neighbours = from_svds(nodes, k)
    ranking = judge.rank([*ranking.candidates, *rivals], neighbours)
    return _Choice(nodes, k, judge, ranking, *combine(ranking, nodes.recipe, k))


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
        own, _, estimate, _, clear = _best_look(prepare(unit, solved, recipe, progress), n_clusters)
    except AllRunsFailed as failure:
        [lam], labels = failure.args, np.full(X.shape[1], -1, np.int32)
        return clustering_of(labels, solved.at(lam), recipe.alpha or np.nan, lam, X)

    narrowed_by = recipe.narrowed_by or ("the clusters are plainly subspaces" if clear else None)
    if own.k == 1 or len(own.labels) < max(_LEAST_NODES, 2 * own.k):
        narrowed_by = narrowed_by or "there are too few samples or clusters for one"
    nodes, k, judge, ranking, labels, weights = own if narrowed_by else _widened(own)
    resample = not clear and not any(recipe.stages)
    # Among so many candidates the best few are alike, so each source is asked only once.
    asked = ranking.candidates if narrowed_by else [ranking.candidates[i] for i in voters(ranking)]
    trust = agreement(nodes, asked, labels, resample) if automatic else None
    counts = estimate.counts if n_clusters is None else None
    if counts is not None and _is_one_cluster(own, labels, trust):
        labels, counts, trust = 0 * labels, np.append(1, counts[counts > 1][:-1]), None
    else:
        warn_of_rival_counts(estimate)

    best: Any = own.ranking.candidates[0]
    labels, view = _for_all_samples(labels, nodes, ranking.candidates[0], best, X, landmarks)
    return clustering_of(
        in_order_of_appearance(labels, X.any(axis=0), k),
        solved.at(best.source),
        best.graph.alpha,
        best.source,
        X,
        landmarks,
        candidates=_as_candidates(own.ranking, solved),
        vote=None if narrowed_by else _as_vote(ranking, weights, solved),
        agreement=trust,
        likely_counts=counts,
        _view=view,
        _narrowed_by=narrowed_by,
        _graph=recipe.stages.graph or ranking.candidates[0].graph,
    )


def _look(nodes: Nodes, k: int | None) -> _Look:
    spectra = Spectra(nodes)
    estimate = spectra.estimate() if k is None else Estimate.certain(k)
    choice = _among_the_solvers(nodes, int(estimate.counts[0]))
    if nodes.recipe.route is not Route.AUTOMATIC:
        return _Look(choice, spectra, estimate, np.zeros(len(nodes.rows), bool), clear=True)
    distances = _distances(choice)
    outliers = _clustered_outliers(choice, distances)
    return _Look(choice, spectra, estimate, outliers, _are_subspaces(choice, distances))


def _best_look(nodes: Nodes, k: int | None) -> _Look:
    """With or without the outliers, and with k estimated anew if the clusters touch."""
    own_stages = nodes.recipe.route is Route.AUTOMATIC and not any(nodes.recipe.stages)
    if own_stages and len(nodes.rows) > _MANY_NODES:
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


def _distances(choice: _Choice) -> Float[np.ndarray, " n"]:
    """The sine of each node's angle to its cluster's subspace."""
    rows, labels = choice.judge.rows, choice.labels
    sines = fit_subspaces(unit_rows(rows), labels, labels.max() + 1).distances(rows, labels)
    # The rows hold only the leading directions; whatever else a node has is off its subspace.
    return np.sqrt(np.maximum(1 - np.sum(rows * rows, axis=1) * (1 - sines**2), 0))


def _are_subspaces(choice: _Choice, distances: Float[np.ndarray, " n"]) -> bool:
    """Whether the samples lie flat on the clusters' subspaces, or their graph falls apart."""
    flat = np.median(distances) <= _FLAT * np.sqrt(choice.nodes.rows.var(axis=0).sum())
    return bool(flat or (choice.ranking.gap[0] >= _WIDE_GAP and choice.ranking.balance[0] >= _EVEN))


def _scores_higher(second: _Choice, first: _Choice) -> bool:
    """Whether the choice without the outliers is the better one for all samples."""
    labels = second.labels[second.nodes.of_sample][first.nodes.samples]
    rivals = [
        second.ranking.candidates[0]._replace(labels=labels),
        first.ranking.candidates[0]._replace(labels=first.labels),
    ]
    return second.k == first.k and first.judge.rank(rivals).candidates[0] is rivals[0]


def _clustered_outliers(
    choice: _Choice, distances: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """The nodes far from their cluster's subspace, if a candidate makes a cluster of them.

    Outliers that resemble each other can take a cluster, and force two real ones to merge.
    """
    far = distances > max(_FAR, _FAR_FACTOR * np.median(distances))
    labellings = (each.labels for each in choice.ranking.candidates)
    return far & any(np.any(2 * np.bincount(x, far) > np.bincount(x)) for x in labellings)


def _is_one_cluster(own: _Choice, labels: HostLabels, trust: float | None) -> bool:
    """Whether the split does not hold, and one subspace explains the samples better."""
    if trust is None:
        return own.judge.one_subspace_beats(labels)
    # Of labels that do not hold, a good fit is luck, and any candidate will do.
    splits = [labels, *(each.labels for each in own.ranking.candidates)]
    return trust < _NO_AGREEMENT and any(map(own.judge.one_subspace_beats, splits))


def _for_all_samples(
    labels: HostLabels, nodes: Nodes, leader: Candidate, best: Candidate, X: Any, landmarks: Any
) -> tuple[HostLabels, View | None]:
    """From the nodes' labels; and the leader's directions, unless the solution holds them."""
    labels, source = labels[nodes.of_sample], leader.source
    if landmarks is None and source is best.source:
        return labels, None
    view = source.view if isinstance(source, Plain) else _view_of(nodes.solved, source)
    if landmarks is None:
        return labels, view
    points = view.directions(X.T, nodes.progress)
    if isinstance(source, Plain):
        return attach_by_vote(points, landmarks, labels, leader.graph.links), view
    return attach(points, landmarks, labels), view


def _view_of(solved: Representations, lam: float) -> View:
    """J lies in the row space of the solved samples, so a sample's direction is linear in it."""
    _, U, s, Vt, _ = solved.factors
    return View(U * divide(1, s * (s > noise_floor(s))) @ (Vt @ embedding(solved.at(lam))))


def _settings(ranking: Ranking, solved: Representations) -> list[Any]:
    """The columns lam, rank, power, rescaled, alpha and links."""

    def row(source: float | Plain, graph: Any) -> tuple[float, ...]:
        if isinstance(source, Plain):
            rank = source.points.shape[1]
            return np.nan, rank, source.power, source.rescaled, np.nan, graph.links
        return source, rank_of(solved.at(source)), np.nan, False, graph.alpha, graph.links

    rows = (row(each.source, each.graph) for each in ranking.candidates)
    return [np.array(column) for column in zip(*rows, strict=True)]


def _as_candidates(ranking: Ranking, solved: Representations) -> Candidates:
    lam, rank, _, _, alpha, links = _settings(ranking, solved)
    _, gap, fit, balance, _, score = ranking
    return Candidates(lam, rank, alpha, links, gap, fit, balance, score)


def _as_vote(ranking: Ranking, weights: Weights, solved: Representations) -> Vote:
    columns = *_settings(ranking, solved), ranking.cut, ranking.fit, ranking.balance, weights
    return Vote._make(column[np.argsort(-weights, kind="stable")] for column in columns)
