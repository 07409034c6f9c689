"""Lets the best candidates vote on which samples belong together.

A candidate is the labelling from cutting one graph. Several graphs are built on each embedding of
the samples, which comes from the solution at one lam, or from an SVD of the data.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from arm_jax.clustering._config import Config, Mode
from arm_jax.clustering._rows import HostLabels, unit_rows
from arm_jax.clustering.algorithm2 import in_order_of_appearance, kmeans_from
from arm_jax.clustering.propose import Candidate


def combine(
    ranked: Sequence[Candidate], config: Config, k: int
) -> tuple[HostLabels, Float[np.ndarray, " c"]]:
    """Return the labels that the candidates vote for, and each candidate's weight in the vote.

    `ranked` is sorted by score, best first. The weights of the `voters` are proportional to their
    scores and sum to 1, and all others are 0. With a preset, or the user's own `cut` or `score`,
    there is no vote: the best candidate gets all the weight.
    """
    scores, weights = np.array([each.score for each in ranked]), np.zeros(len(ranked))
    best_decides = config.mode is not Mode.AUTOMATIC or config.stages.cut or config.stages.score
    if best_decides or not scores[0] > 0:
        weights[0] = 1
        return ranked[0].labels, weights
    chosen = voters(ranked)
    weights[chosen] = scores[chosen] / scores[chosen].sum()
    return vote([ranked[i].labels for i in chosen], weights[chosen], k), weights


def voters(ranked: Sequence[Candidate]) -> list[int]:
    """Return the index of the best candidate from each embedding, that is, from each lam or SVD.

    Graphs on the same embedding tend to make the same mistakes, so only one of them may vote.
    """
    best: dict[int, int] = {}
    for index, each in enumerate(ranked):
        best.setdefault(id(each.source), index)
    return list(best.values())


def vote(labellings: Sequence[HostLabels], weights: Float[np.ndarray, " c"], k: int) -> HostLabels:
    """Return the consensus of several weighted labellings, whose cluster numbers need not match.

    Each sample is described by its one-hot labels in all labellings, side by side. k-means then
    clusters these vectors, with one run that starts from each labelling.
    """
    one_hot = np.eye(k, dtype=np.float32)[np.array(labellings)]
    sizes = np.maximum(one_hot.sum(axis=1, keepdims=True), 1)
    weighted = np.hstack(list(one_hot * np.sqrt(weights[:, None, None] / sizes)))
    points: Any = unit_rows(weighted).astype(np.float32)
    ones: Any = np.ones(len(points), np.float32)
    labels = kmeans_from((one_hot / sizes).mT @ points, points, ones)
    return in_order_of_appearance(labels, ones > 0, k)
