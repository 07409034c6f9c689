"""Step 4 of the automatic choice: the best candidates vote on which samples belong together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from arm_jax.clustering._kmeans import in_order_of_appearance, kmeans_from
from arm_jax.clustering._recipe import Recipe, Route
from arm_jax.clustering._score import Ranking
from arm_jax.clustering._subspaces import HostLabels, unit_rows

Weights = Float[np.ndarray, " c"]


def combine(ranking: Ranking, recipe: Recipe, k: int) -> tuple[HostLabels, Weights]:
    """The labels, and each candidate's share in them.

    With a preset, or the user's own cut or score, the best candidate has the last word.
    """
    weights = np.zeros(len(ranking.score))
    alone = recipe.route is not Route.AUTOMATIC or recipe.stages.cut or recipe.stages.score
    if alone or not ranking.score[0] > 0:
        weights[0] = 1
        return ranking.candidates[0].labels, weights
    chosen = voters(ranking)
    weights[chosen] = ranking.score[chosen] / ranking.score[chosen].sum()
    return vote([ranking.candidates[i].labels for i in chosen], weights[chosen], k), weights


def voters(ranking: Ranking) -> list[int]:
    """The place of each source's best candidate. Its other graphs would repeat its mistakes."""
    best: dict[int, int] = {}
    for place, each in enumerate(ranking.candidates):
        best.setdefault(id(each.source), place)
    return list(best.values())


def vote(labellings: Sequence[HostLabels], weights: Weights, k: int) -> HostLabels:
    """k-means on the samples' memberships in all labellings, started from each of them."""
    members = np.eye(k, dtype=np.float32)[np.array(labellings)]
    sizes = np.maximum(members.sum(axis=1, keepdims=True), 1)
    weighted = np.hstack(list(members * np.sqrt(weights[:, None, None] / sizes)))
    ballots: Any = unit_rows(weighted).astype(np.float32)
    everyone: Any = np.ones(len(ballots), np.float32)
    labels = kmeans_from((members / sizes).mT @ ballots, ballots, everyone)
    return in_order_of_appearance(labels, everyone > 0, k)
