"""The two tables in which a `Clustering` shows the user its candidates.

A candidate is the labelling from cutting one graph, and the final labels are a weighted vote of the
best candidates. A graph is built on a solution of the solver or, in the wider search, on an SVD of
the data.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from arm_jax._core import aligned
from arm_jax.clustering.algorithm2 import rank_of
from arm_jax.clustering.prepare import Solutions
from arm_jax.clustering.propose import Candidate, SvdEmbedding


class Candidates(NamedTuple):
    """The solver's settings that `cluster` compared, best first. Each field is a column."""

    lam: Float[np.ndarray, " c"]  # NaN if you passed your own representation.
    rank: Int[np.ndarray, " c"]  # The rank of J.
    alpha: Float[np.ndarray, " c"]  # NaN if you passed your own graph.
    links: Int[np.ndarray, " c"]  # The edges that each sample keeps in the graph; 0 for all.
    gap: Float[np.ndarray, " c"]  # The graph's relative eigengap.
    fit: Float[np.ndarray, " c"]  # How well subspaces fit the clusters; 1 for the best fit.
    balance: Float[np.ndarray, " c"]  # 1 for clusters of equal size, and less for unequal ones.
    score: Float[np.ndarray, " c"]  # gap * fit^8 * balance, or the result of your own score.

    def table(self, rows: int | None = None) -> str:
        """The first `rows` candidates as text; by default all."""
        lines: list[Any] = [self._fields]
        for lam, rank, alpha, links, *scores in list(zip(*self, strict=True))[:rows]:
            graph = ("-", "-") if np.isnan(alpha) else (f"{alpha:.3g}", links or "all")
            settings = "-" if np.isnan(lam) else f"{lam:.3g}", rank, *graph
            lines.append([*settings, *(f"{value:.3f}" for value in scores)])
        return aligned(lines)


class Vote(NamedTuple):
    """All graphs that `cluster` compared, from the solver and from SVDs of the data.

    Each field is a column. The rows are sorted by descending weight in the vote on the labels.
    """

    lam: Float[np.ndarray, " c"]  # NaN for a candidate from an SVD.
    rank: Int[np.ndarray, " c"]  # The rank of J, or the number of singular vectors kept.
    power: Float[np.ndarray, " c"]  # The p of an SVD's embedding U S^p; NaN for the solver's.
    rescaled: Bool[np.ndarray, " c"]  # Whether the features were rescaled and centred.
    alpha: Float[np.ndarray, " c"]  # NaN for a candidate from an SVD.
    links: Int[np.ndarray, " c"]  # The edges that each sample keeps in the graph; 0 for all.
    cut: Float[np.ndarray, " c"]  # The share of nearest neighbours separated, relative to chance.
    fit: Float[np.ndarray, " c"]  # How well subspaces fit the clusters; 1 for the best fit.
    balance: Float[np.ndarray, " c"]  # 1 for clusters of equal size, and less for unequal ones.
    weight: Float[np.ndarray, " c"]  # The candidate's share of the vote.

    def table(self, rows: int | None = None) -> str:
        """The first `rows` candidates as text; by default all."""
        lines: list[Any] = [("source", "rank", "links", "cut", "fit", "balance", "weight")]
        for lam, rank, power, rescaled, alpha, links, *rest in list(zip(*self, strict=True))[:rows]:
            source = f"SVD, power {power:g}{', rescaled' * bool(rescaled)}"
            source = source if np.isnan(lam) else f"lam {lam:.3g}, alpha {alpha:g}"
            lines.append([source, rank, links or "all", *(f"{value:.3f}" for value in rest)])
        return aligned(lines, left=1)


def candidates_table(ranked: Sequence[Candidate], solutions: Solutions) -> Candidates:
    """Tabulate the solver's scored candidates, in their order."""
    columns = _columns(ranked, solutions)
    return Candidates._make(columns[name] for name in Candidates._fields)


def vote_table(ranked: Sequence[Candidate], weights: np.ndarray, solutions: Solutions) -> Vote:
    """Tabulate the scored candidates of the wider search, sorted by their weights in the vote."""
    columns = _columns(ranked, solutions) | {"weight": weights}
    order = np.argsort(-weights, kind="stable")
    return Vote._make(columns[name][order] for name in Vote._fields)


def _columns(ranked: Sequence[Candidate], solutions: Solutions) -> dict[str, np.ndarray]:
    """Return each setting and score of the candidates as an array, under its column's name."""
    # Cached, because the rank of a matrix from the user's `representation` costs an SVD.
    rank_at = functools.cache(lambda lam: rank_of(solutions.at(lam)))

    def row(each: Candidate) -> dict[str, Any]:
        source = each.source
        is_svd = isinstance(source, SvdEmbedding)
        return {
            "lam": np.nan if is_svd else source,
            "rank": source.points.shape[1] if is_svd else rank_at(source),
            "power": source.power if is_svd else np.nan,
            "rescaled": is_svd and source.rescaled,
            "alpha": np.nan if is_svd else each.graph.alpha,
            "links": each.graph.links,
            **{name: getattr(each, name) for name in ("gap", "fit", "balance", "cut", "score")},
        }

    rows = [row(each) for each in ranked]
    return {name: np.array([each[name] for each in rows]) for name in rows[0]}
