"""Computes the four factors of a candidate's score, and ranks the candidates by their product.

A candidate is the labelling from cutting one graph. The factors are that graph's relative eigengap
(gap), the likelihood of one subspace for each cluster (fit), the evenness of the clusters' sizes
(balance), and the share of nearest neighbours that the labels separate (cut).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from arm_jax._core import as_samples
from arm_jax.clustering._metrics import as_classes
from arm_jax.clustering._rows import HostLabels, Rows, unit_rows
from arm_jax.clustering._subspaces import log_likelihood
from arm_jax.clustering.algorithm2 import NearestGraph, Neighbours, as_graph, spectrum
from arm_jax.clustering.prepare import rank_cap
from arm_jax.clustering.propose import Candidate

# The exponent of each factor in the score. Between candidates, the fit differs by a few per cent
# and the gap several-fold, so the fit needs a high exponent to have an equal say.
_POWERS = {"gap": 1, "fit": 8, "balance": 1, "cut": -2}

# The factor `cut` counts this many neighbours of each sample. With fewer, it would favour the
# candidates whose own graphs link each sample to just those few neighbours.
_CUT_LINKS = 10
_LEAST_CUT = 0.01  # Added to each cut, so that a cut of zero does not give an infinite score.


def score(X: ArrayLike, W: ArrayLike, labels: Any) -> float:
    """Score a graph W and the labels from its cut, as `cluster` does when it chooses lam.

    The score is fit * (gap * balance) ** (1 / 8). The fit is how much better one subspace for each
    cluster explains the samples under these labels than under random ones. For k clusters, the gap
    is how far eigenvalue k + 1 of W's normalised Laplacian exceeds the mean of the first k, divided
    by that mean. The balance is 1 for clusters of equal size. This function fails under `jit`.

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
    rows = rows @ np.linalg.svd(rows, full_matrices=False)[2][: rank_cap(k)].T
    fit = max(log_likelihood(rows, classes, k) - _chance_likelihood(rows, k), 0)
    return fit * (spectrum(graph, k + 1).gap(k) * _balance(classes, k)) ** (1 / _POWERS["fit"])


def rank_candidates(
    candidates: Sequence[Candidate], rows: Rows, k: int, neighbours: Sequence[Neighbours] = ()
) -> list[Candidate]:
    """Return the candidates with their scores filled in, best first. The fit breaks ties.

    If the user has passed a `score` function, its result replaces the product of the factors.

    Args:
        candidates: Labellings of the same samples into k clusters.
        rows: Those samples at unit length, projected on their leading singular directions.
        k: The number of clusters.
        neighbours: The samples' nearest neighbours in each embedding that comes from an SVD of
            the data. If this is empty, the factor `cut` is 1 for every candidate.
    """
    labellings = [each.labels for each in candidates]
    likelihoods = np.array([log_likelihood(rows, labels, k) for labels in labellings])
    floor = min(_chance_likelihood(rows, k), likelihoods.min()) - 1e-6
    factors = {
        "gap": np.array([each.gap for each in candidates]),
        "fit": (likelihoods - floor) / (likelihoods.max() - floor),
        "balance": np.array([_balance(labels, k) for labels in labellings]),
        "cut": cut_shares(labellings, neighbours) if neighbours else np.ones(len(labellings)),
    }
    scores = np.prod([factors[name] ** power for name, power in _POWERS.items()], axis=0)
    if candidates[0].users_score is not None:
        scores = np.array([each.users_score for each in candidates])
    return [
        candidates[i]._replace(score=scores[i], **{name: factors[name][i] for name in factors})
        for i in np.lexsort((-factors["fit"], -scores))
    ]


def _chance_likelihood(rows: Rows, k: int) -> float:
    """Return the log-likelihood of k random clusters of equal size, the baseline for the fit."""
    return log_likelihood(rows, np.random.default_rng(0).permutation(len(rows)) % k, k)


def _balance(labels: HostLabels, k: int) -> float:
    """Return the geometric mean of the clusters' sizes, divided by their arithmetic mean."""
    sizes = np.maximum(np.bincount(labels, minlength=k), 1)
    return float(np.exp(np.log(sizes).mean()) / sizes.mean())


def cut_shares(
    labellings: Sequence[HostLabels], neighbours: Sequence[Neighbours]
) -> Float[np.ndarray, " c"]:
    """Return, for each labelling, the weighted share of nearest neighbours that it separates.

    The share is divided by that of random labels with the same cluster sizes. It is measured in
    each embedding that `neighbours` has an entry for, and averaged geometrically.
    """
    graphs, cuts = [NearestGraph(_CUT_LINKS).weights(each).tocoo() for each in neighbours], []
    for labels in labellings:
        chance = 1 - np.sum((np.bincount(labels) / len(labels)) ** 2)
        shares = np.array([(labels[W.row] != labels[W.col]) @ W.data / len(labels) for W in graphs])
        cuts.append(np.exp(np.log(shares / chance + _LEAST_CUT).mean()) if chance else 1.0)
    return np.array(cuts)
