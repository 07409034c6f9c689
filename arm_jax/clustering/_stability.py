"""How far a clustering can be trusted: whether other graphs and fewer samples give it again."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from arm_jax.clustering._graph import graph_between
from arm_jax.clustering._metrics import adjusted_rand
from arm_jax.clustering._representation import rank_of
from arm_jax.clustering._search import Candidate, Search
from arm_jax.clustering._spectrum import spectrum
from arm_jax.clustering._subspaces import HostLabels, Rows, unit_rows
from arm_jax.clustering._views import singular_pairs, to_powers
from arm_jax.clustering._wider import Rival
from arm_jax.solver import run_many

_WITNESSES = 6  # The best candidates that are asked.
_LEAST_PER_CLUSTER = 6  # Samples. With fewer, a half loses whole clusters.


def agreement(
    search: Search, ranked: Sequence[Candidate | Rival], labels: HostLabels, resample: bool
) -> float:
    """The mean adjusted Rand index between the labels and those of the best candidates.

    Graphs on the same samples find the same chance patterns in noise. With `resample`, each
    candidate therefore also clusters two halves that share no sample, and these are compared.
    Curved clusters can tear when halved, so the result is the geometric mean of both figures.
    """
    n, k = len(labels), int(labels.max()) + 1
    if k == 1:
        return 1.0
    whole = np.mean([adjusted_rand(labels, each.labels) for each in ranked[:_WITNESSES]]).clip(0)
    if not resample or n < _LEAST_PER_CLUSTER * k:
        return float(whole)

    def between_halves(turn: tuple[int, Candidate | Rival]) -> float:
        seed, each = turn
        first, second = np.array_split(np.random.default_rng(seed).permutation(n), 2)
        (known, points), (found, _) = (_afresh(search, each, half, k) for half in (first, second))
        cosines = points[second] @ points[first].T
        nearest = (cosines if isinstance(each, Rival) else abs(cosines)).argmax(axis=1)
        return adjusted_rand(known[nearest], found)

    turns = list(zip(range(_WITNESSES), itertools.cycle(ranked), strict=False))
    halves = np.mean(run_many(between_halves, turns, search.bytes_each)).clip(0)
    return float(np.sqrt(whole * halves))


def _afresh(
    search: Search, candidate: Candidate | Rival, some: Int[np.ndarray, " some"], k: int
) -> tuple[HostLabels, Rows]:
    """The labels that a candidate gives some nodes alone, and its directions for all nodes."""
    if isinstance(candidate, Rival):
        _, kept, rows, power, _ = candidate.source
        rank = kept.shape[1]
    else:  # An SVD stands in for solving again: J is near the projection of its rank.
        rows = search.rows @ search.solved.factors.U
        rank, power = max(rank_of(search.solved.at(candidate.lam)), 1), 0.0
    s, Vt = singular_pairs(rows[some], rank)
    points = unit_rows(rows @ to_powers(s, Vt, rank, power)).astype(rows.dtype)
    found = spectrum(graph_between(points[some], candidate.graph), k, roughly=True)
    return search.label(found.vectors, k, quick=True), points
