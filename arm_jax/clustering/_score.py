"""The fourth stage: how good a clustering is, judged without labels.

Its three signs fail in different ways: a graph can fall apart cleanly into meaningless or tiny
pieces, and flat subspaces can fit best when curved clusters are split.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from arm_jax._core import as_samples
from arm_jax.clustering._cut import as_graph
from arm_jax.clustering._lambdas import rank_cap
from arm_jax.clustering._metrics import as_classes
from arm_jax.clustering._spectrum import spectrum
from arm_jax.clustering._subspaces import HostLabels, Rows, log_likelihood, unit_rows

_FIT_POWER = 8  # Fits differ by a few per cent, and gaps by factors; this evens their weight.


def score(X: ArrayLike, W: ArrayLike, labels: Any) -> float:
    """Judge a graph and its cut on the host, as `cluster` does when it chooses.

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
    signs = spectrum(graph, k + 1).gap(k) * judge.balance(classes)
    return max(judge.likelihood(classes) - judge.chance(), 0) * signs ** (1 / _FIT_POWER)


class Judge:
    """Scores labellings of one data set, given as coordinates of its samples at unit length."""

    def __init__(self, coordinates: Rows, k: int) -> None:
        self._rows, self.k = coordinates, k
        self._known: dict[bytes, float] = {}

    def compare(
        self, gaps: Sequence[float], labellings: Sequence[HostLabels]
    ) -> tuple[Float[np.ndarray, " c"], ...]:
        """The fit, the balance and the score of each."""
        fits, balances = self.signs(labellings)
        return fits, balances, np.array(gaps) * fits**_FIT_POWER * balances

    def signs(self, labellings: Sequence[HostLabels]) -> tuple[Float[np.ndarray, " c"], ...]:
        """The fit of each, relative to the best one, and the balance."""
        likelihoods = np.array([self.likelihood(labels) for labels in labellings])
        floor = min(self.chance(), likelihoods.min()) - 1e-6
        fits = (likelihoods - floor) / (likelihoods.max() - floor)
        return fits, np.array([self.balance(labels) for labels in labellings])

    def likelihood(self, labels: HostLabels) -> float:
        if (name := labels.tobytes()) not in self._known:
            self._known[name] = log_likelihood(self._rows, labels, self.k)
        return self._known[name]

    def chance(self) -> float:
        return self.likelihood(np.random.default_rng(0).permutation(len(self._rows)) % self.k)

    def one_subspace_beats(self, labels: HostLabels) -> bool:
        return self._single >= self.likelihood(labels)

    def flatness(self, labels: HostLabels) -> float:
        """Their gain over one subspace, as a share of that over arbitrary labels: from 0 to 1."""
        if self.one_subspace_beats(labels):
            return 0.0
        own = self.likelihood(labels)
        return (own - self._single) / (own - min(self.chance(), self._single))

    @functools.cached_property
    def _single(self) -> float:
        return log_likelihood(self._rows, np.zeros(len(self._rows), np.int32), 1)

    def balance(self, labels: HostLabels) -> float:
        """The geometric mean of the clusters' sizes, over their arithmetic mean."""
        sizes = np.maximum(np.bincount(labels, minlength=self.k), 1)
        return float(np.exp(np.log(sizes).mean()) / sizes.mean())
