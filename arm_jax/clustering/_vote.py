"""The vote among candidate labellings."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from arm_jax._core import aligned
from arm_jax.clustering._metrics import adjusted_rand
from arm_jax.clustering._subspaces import HostLabels, Rows
from arm_jax.clustering._views import singular_pairs

Weights = Float[np.ndarray, " c"]

_MOST_VOTERS = 10
_LEADERS = 6  # The best candidates, whose agreement with each other is measured.
_PLAIN_LINKS = 30  # From here on a graph of the plain cosine follows no chain of single samples.
_LEAST_WEIGHT = 0.01  # Of the best one's. Below it a candidate changes nothing.
_SETTLING_STEPS = 6  # Enough for stray samples, and too few to move a border far.
_INERTIA = 0.1  # The weight of a sample's own label, which breaks ties.
_LEAST_CUT = 0.01  # Cuts below it all count as clean, and leave the choice to the fit.


class Rule(NamedTuple):
    """The constants of the vote. `benchmarks.automatic --leave-out` shows how much they matter."""

    cut_power: float = 24
    fit_power: float = 36
    balance_power: float = 12
    doubt_power: float = 8  # How fast the cut loses its say when near neighbours mislead.
    # The plain cosine assumes least, so it stands unless the best candidates are clearly better:
    clearly_less_cut: float = 2.0  # by this factor in the cut,
    clearly_better_fit: float = 1.05  # by this one in the fit,
    clearly_steadier: float = 0.03  # or by this much in their agreement with each other.


class Vote(NamedTuple):
    """The candidates of the wider search, heaviest first: one entry each in every field."""

    lam: Float[np.ndarray, " c"]  # NaN for a candidate from an SVD
    rank: Int[np.ndarray, " c"]  # of J, or the directions kept
    power: Float[np.ndarray, " c"]  # of the singular values; NaN for one from the solver
    rescaled: Bool[np.ndarray, " c"]  # whether the features were rescaled and centred
    alpha: Float[np.ndarray, " c"]  # NaN for one from an SVD
    links: Int[np.ndarray, " c"]  # that each sample keeps; 0 for all
    cut: Float[np.ndarray, " c"]  # of the links between nearest neighbours, relative to chance
    fit: Float[np.ndarray, " c"]  # how well subspaces fit the clusters; 1 for the best
    balance: Float[np.ndarray, " c"]  # 1 for clusters of equal size
    weight: Float[np.ndarray, " c"]  # the share of the vote

    def table(self, rows: int | None = None) -> str:
        """The first `rows` candidates as text; by default all."""
        lines: list[Any] = [("source", "rank", "links", "cut", "fit", "balance", "weight")]
        for lam, rank, power, rescaled, alpha, links, *rest in list(zip(*self, strict=True))[:rows]:
            source = f"SVD, power {power:g}{', rescaled' * bool(rescaled)}"
            source = source if np.isnan(lam) else f"lam {lam:.3g}, alpha {alpha:g}"
            lines.append([source, rank, links or "all", *(f"{value:.3f}" for value in rest)])
        return aligned(lines, left=1)


def merits(table: Vote, flatness: float, rule: Rule) -> Weights:
    """The logarithm of each candidate's weight. `flatness` is the `Judge`'s, for the best fit.

    If the clusters are subspaces and the plain cosine's all fit badly, near neighbours lie in
    different ones, as two faces in the same light do. Right labels cut them, so cuts count less.
    """
    trust = (1 - flatness * (1 - table.fit[table.power == 1].max())) ** rule.doubt_power
    logs = np.log(np.maximum([table.cut, table.fit, table.balance], np.finfo(float).tiny))
    return np.array([-rule.cut_power * trust, rule.fit_power, rule.balance_power]) @ logs


def weigh(table: Vote, labellings: Sequence[HostLabels], flatness: float, rule: Rule) -> Weights:
    """Each candidate's share of the vote."""
    merit = merits(table, flatness, rule)
    plain = (table.power == 1) & (table.links >= _PLAIN_LINKS)
    leaders, simple = np.argsort(-merit)[:_LEADERS], np.where(plain, merit, -np.inf).argmax()

    def steadiness(group: Any) -> float:
        pairs = itertools.combinations([labellings[index] for index in group], 2)
        return float(np.mean([adjusted_rand(*pair) for pair in pairs]))

    if (
        plain.sum() > 1
        and table.cut[simple] < rule.clearly_less_cut * table.cut[leaders[0]]
        and table.fit[leaders[0]] < rule.clearly_better_fit * table.fit[simple]
        and steadiness(leaders) < steadiness(np.flatnonzero(plain)) + rule.clearly_steadier
    ):
        merit = np.where(plain, merit / 4, -np.inf)  # They are few and alike, so all get a say.
    weights = np.exp(merit - merit.max())
    weights[np.argsort(-weights, kind="stable")[_MOST_VOTERS:]] = 0
    weights *= weights >= _LEAST_WEIGHT
    return weights / weights.sum()


def consensus(labellings: Sequence[HostLabels], weights: Weights, k: int) -> Rows:
    """The spectral embedding of the graph that links samples by their votes to be together."""
    members = [
        np.eye(k)[labels] * np.sqrt(weight / np.maximum(np.bincount(labels, minlength=k), 1))
        for labels, weight in zip(labellings, weights / weights.max(), strict=True)
        if weight > 0
    ]
    return singular_pairs(np.hstack(members).T, k)[1].T


def near_cuts(labellings: Sequence[HostLabels], graphs: Sequence[Any], k: int) -> Weights:
    """The share of these sparse graphs' links that each labelling cuts, relative to chance.

    Nearest neighbours belong together in almost any kind of data. Stray samples first join their
    neighbours, so that a labelling is judged on its clusters and not on its borders.
    """
    pooled, links = sum(graphs).tocoo(), [graph.tocoo() for graph in graphs]  # type: ignore[union-attr]
    n, cuts = pooled.shape[0], []
    for labels in labellings:
        for _ in range(_SETTLING_STEPS):
            places = pooled.row.astype(int) * k + labels[pooled.col]
            support = np.bincount(places, pooled.data / len(graphs), n * k).reshape(n, k)
            support[np.arange(n), labels] += _INERTIA
            labels = support.argmax(axis=1)
        chance = 1 - np.sum((np.bincount(labels) / n) ** 2)
        shares = np.array([(labels[W.row] != labels[W.col]) @ W.data / n for W in links])
        cuts.append(np.exp(np.log(shares / chance + _LEAST_CUT).mean()) if chance else 1.0)
    return np.array(cuts)
