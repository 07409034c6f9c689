"""From the automatic choice to a `Clustering`, which says how its labels came about."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from arm_jax._core import divide, noise_floor
from arm_jax.clustering._agreement import agreement
from arm_jax.clustering._combine import Weights, voters
from arm_jax.clustering._count import TYPICAL_CLUSTERS
from arm_jax.clustering._directions import Plain, Projection
from arm_jax.clustering._doubts import warn_of_lines, warn_of_rival_counts
from arm_jax.clustering._kmeans import in_order_of_appearance
from arm_jax.clustering._lambdas import Representations
from arm_jax.clustering._landmarks import attach, attach_by_vote
from arm_jax.clustering._prepare import Nodes, prepare
from arm_jax.clustering._propose import AllRunsFailed, Candidate
from arm_jax.clustering._recipe import Recipe, Route
from arm_jax.clustering._representation import embedding, rank_of
from arm_jax.clustering._result import Candidates, Clustering, clustering_of
from arm_jax.clustering._score import Ranking
from arm_jax.clustering._search import Choice, best_look, widened
from arm_jax.clustering._subspaces import HostLabels, Rows
from arm_jax.clustering._vote import Vote

_NO_AGREEMENT = 0.2  # Clusterings of pure noise reach about this much.
_LEAST_NODES = 20  # With fewer, everyone is everyone's neighbour.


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
        own, _, estimate, _, clear = best_look(prepare(unit, solved, recipe, progress), n_clusters)
    except AllRunsFailed as failure:
        [lam], labels = failure.args, np.full(X.shape[1], -1, np.int32)
        return clustering_of(labels, solved.at(lam), recipe.alpha or np.nan, lam, X)

    narrowed_by = recipe.narrowed_by or _reason_in_the_data(own, clear)
    nodes, k, _, ranking, labels, weights = own if narrowed_by else widened(own)
    resample = not clear and recipe.is_all_ours
    # Among so many candidates the best few are alike, so each source is asked only once.
    asked = ranking.candidates if narrowed_by else [ranking.candidates[i] for i in voters(ranking)]
    trust = agreement(nodes, asked, labels, resample) if automatic else None
    counts = estimate.counts if n_clusters is None else None
    if counts is not None and _is_one_cluster(own, labels, trust):
        labels, counts, trust = 0 * labels, np.append(1, counts[counts > 1][:-1]), None
    else:
        warn_of_rival_counts(estimate)
    if counts is not None and nodes.are_lines:
        warn_of_lines(len(nodes.rows), int(counts[0]))

    best: Any = own.ranking.candidates[0]
    labels, projection = _for_all_samples(labels, nodes, ranking.candidates[0], best, X, landmarks)
    return clustering_of(
        in_order_of_appearance(labels, X.any(axis=0), k),
        solved.at(best.source),
        best.graph.alpha,
        best.source,
        X,
        landmarks,
        candidates=_as_candidates(own.ranking, solved, recipe),
        vote=None if narrowed_by else _as_vote(ranking, weights, solved),
        agreement=trust,
        likely_counts=counts,
        _view=projection,
        _narrowed_by=narrowed_by,
        _graph=recipe.stages.graph or ranking.candidates[0].graph,
    )


def _reason_in_the_data(own: Choice, clear: bool) -> str | None:
    """Why the wider search is not worth taking; None if it is."""
    if own.k == 1 or len(own.labels) < max(_LEAST_NODES, 2 * own.k):
        return "there are too few samples or clusters for one"
    return "the clusters are plainly subspaces" if clear else None


def _is_one_cluster(own: Choice, labels: HostLabels, trust: float | None) -> bool:
    """Whether the split does not hold, and one subspace explains the samples better."""
    if trust is None:
        return own.judge.one_subspace_beats(labels)
    # Of labels that do not hold, a good fit is luck, so the majority of the candidates decides.
    beaten = (own.judge.one_subspace_beats(each.labels) for each in own.ranking.candidates)
    return trust < _NO_AGREEMENT and 2 * sum(beaten) > len(own.ranking.candidates)


def _for_all_samples(
    labels: HostLabels, nodes: Nodes, leader: Candidate, best: Candidate, X: Any, landmarks: Any
) -> tuple[HostLabels, Projection | None]:
    """From the nodes' labels; and the leader's directions, unless the solution holds them."""
    labels, source = labels[nodes.of_sample], leader.source
    if landmarks is None and source is best.source:
        return labels, None
    projection = (
        source.projection if isinstance(source, Plain) else _projection_of(nodes.solved, source)
    )
    if landmarks is None:
        return labels, projection
    points = projection.directions(X.T, nodes.progress)
    if isinstance(source, Plain):
        return attach_by_vote(points, landmarks, labels, leader.graph.links), projection
    return attach(points, landmarks, labels), projection


def _projection_of(solved: Representations, lam: float) -> Projection:
    """J lies in the row space of the solved samples, so a sample's direction is linear in it."""
    _, U, s, Vt, _ = solved.factors
    return Projection(U * divide(1, s * (s > noise_floor(s))) @ (Vt @ embedding(solved.at(lam))))


def _settings(ranking: Ranking, solved: Representations) -> list[Any]:
    """The columns lam, rank, power, rescaled, alpha and links."""
    rank_at = functools.cache(lambda lam: rank_of(solved.at(lam)))  # A user's matrix costs an SVD.

    def row(source: float | Plain, graph: Any) -> tuple[float, ...]:
        if isinstance(source, Plain):
            rank = source.points.shape[1]
            return np.nan, rank, source.power, source.rescaled, np.nan, graph.links
        return source, rank_at(source), np.nan, False, graph.alpha, graph.links

    rows = (row(each.source, each.graph) for each in ranking.candidates)
    return [np.array(column) for column in zip(*rows, strict=True)]


def _as_candidates(ranking: Ranking, solved: Representations, recipe: Recipe) -> Candidates:
    lam, rank, _, _, alpha, links = _settings(ranking, solved)
    if recipe.stages.graph:
        alpha, links = np.full(len(lam), np.nan), np.zeros_like(links)
    _, gap, fit, balance, _, score = ranking
    return Candidates(lam, rank, alpha, links, gap, fit, balance, score)


def _as_vote(ranking: Ranking, weights: Weights, solved: Representations) -> Vote:
    columns = *_settings(ranking, solved), ranking.cut, ranking.fit, ranking.balance, weights
    return Vote._make(column[np.argsort(-weights, kind="stable")] for column in columns)
