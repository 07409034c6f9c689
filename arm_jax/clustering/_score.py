"""Step 3 of the automatic choice: how good each candidate is, judged without labels.

The score's signs fail in different ways: a graph can fall apart cleanly into meaningless or tiny
pieces, and flat subspaces can fit best when curved clusters are split.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from arm_jax._core import as_samples
from arm_jax.clustering._cut import as_graph
from arm_jax.clustering._graph import NearestGraph, Neighbours
from arm_jax.clustering._lambdas import rank_cap
from arm_jax.clustering._metrics import as_classes
from arm_jax.clustering._prepare import Nodes
from arm_jax.clustering._propose import Candidate
from arm_jax.clustering._spectrum import spectrum
from arm_jax.clustering._subspaces import HostLabels, Rows, log_likelihood, unit_rows

Signs = Float[np.ndarray, " c"]

# Fits differ by a few per cent, and gaps by factors; the powers even their weight.
_POWERS = {"gap": 1, "fit": 8, "balance": 1, "cut": -2}

_JUDGING_LINKS = 10  # Fewer would favour the graphs that have as few.
_LEAST_CUT = 0.01  # Cuts below it all count as clean.


class Ranking(NamedTuple):
    """The candidates, best first, with one entry each in every field."""

    candidates: list[Candidate]
    gap: Signs
    fit: Signs
    balance: Signs
    cut: Signs  # 1 without the wider search's neighbours.
    score: Signs


def score(X: ArrayLike, W: ArrayLike, labels: Any) -> float:
    """Judge a graph and its cut on the host, as `cluster` does among the solver's candidates.

    The score is fit * (gap * balance) ** (1 / 8): how much better one subspace a cluster explains
    the samples than with arbitrary labels, W's relative eigengap, and the evenness of the sizes.

    Returns:
        A number from 0. Higher is better, among clusterings of one X into as many clusters.
    """
    rows, graph = unit_rows(np.asarray(as_samples(X, "X")).T), as_graph(W, "W")
    classes = as_classes(labels, "labels")
    if not len(rows) == len(graph) == len(classes):
        raise ValueError(
            f"X has {len(rows)} samples, W has {len(graph)} and labels has {len(classes)}. Pass "
            "all three for the same samples, which are the columns of X."
        )
    k = classes.max() + 1
    judge = Judge(rows @ np.linalg.svd(rows, full_matrices=False)[2][: rank_cap(k)].T, k)
    signs = spectrum(graph, k + 1).gap(k) * _balance(classes, k)
    return max(judge.likelihood(classes) - judge.chance(), 0) * signs ** (1 / _POWERS["fit"])


class Judge:
    """Scores labellings of one data set, given as coordinates of its samples at unit length."""

    def __init__(self, coordinates: Rows, k: int) -> None:
        self.rows, self._k = coordinates, k
        self._known: dict[bytes, float] = {}

    @classmethod
    def of(cls, nodes: Nodes, k: int) -> "Judge":
        return cls(nodes.rows.astype(float) @ nodes.solved.factors.U, k)

    def rank(self, candidates: Sequence[Candidate], nears: Sequence[Neighbours] = ()) -> Ranking:
        labellings = [each.labels for each in candidates]
        likelihoods = np.array([self.likelihood(labels) for labels in labellings])
        floor = min(self.chance(), likelihoods.min()) - 1e-6
        signs = {
            "gap": np.array([each.gap for each in candidates]),
            "fit": (likelihoods - floor) / (likelihoods.max() - floor),
            "balance": np.array([_balance(labels, self._k) for labels in labellings]),
            "cut": near_cuts(labellings, nears) if nears else np.ones(len(labellings)),
        }
        scores = np.prod([signs[name] ** power for name, power in _POWERS.items()], axis=0)
        if candidates[0].users_score is not None:
            scores = np.array([each.users_score for each in candidates])
        order = np.lexsort((-signs["fit"], -scores))
        columns = (column[order] for column in (*signs.values(), scores))
        return Ranking([candidates[i] for i in order], *columns)

    def likelihood(self, labels: HostLabels) -> float:
        if (name := labels.tobytes()) not in self._known:
            self._known[name] = log_likelihood(self.rows, labels, self._k)
        return self._known[name]

    def chance(self) -> float:
        return self.likelihood(np.random.default_rng(0).permutation(len(self.rows)) % self._k)

    def one_subspace_beats(self, labels: HostLabels) -> bool:
        return self._single >= self.likelihood(labels)

    @functools.cached_property
    def _single(self) -> float:
        return log_likelihood(self.rows, np.zeros(len(self.rows), np.int32), 1)


def _balance(labels: HostLabels, k: int) -> float:
    """The geometric mean of the clusters' sizes, over their arithmetic mean."""
    sizes = np.maximum(np.bincount(labels, minlength=k), 1)
    return float(np.exp(np.log(sizes).mean()) / sizes.mean())


def near_cuts(labellings: Sequence[HostLabels], nears: Sequence[Neighbours]) -> Signs:
    """The share of the links to nearest neighbours that each labelling cuts, relative to chance.

    It is a geometric mean over the sets of directions in which the neighbours were found.
    """
    graphs, cuts = [NearestGraph(_JUDGING_LINKS).among(near).tocoo() for near in nears], []
    for labels in labellings:
        chance = 1 - np.sum((np.bincount(labels) / len(labels)) ** 2)
        shares = np.array([(labels[W.row] != labels[W.col]) @ W.data / len(labels) for W in graphs])
        cuts.append(np.exp(np.log(shares / chance + _LEAST_CUT).mean()) if chance else 1.0)
    return np.array(cuts)
