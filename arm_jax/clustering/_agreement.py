"""How far a clustering can be trusted: whether other graphs and fewer samples give it again."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from arm_jax.clustering._directions import Plain, singular_pairs, to_powers
from arm_jax.clustering._graph import graph_between
from arm_jax.clustering._metrics import adjusted_rand
from arm_jax.clustering._prepare import Nodes
from arm_jax.clustering._propose import Candidate
from arm_jax.clustering._representation import rank_of
from arm_jax.clustering._spectrum import spectrum
from arm_jax.clustering._subspaces import HostLabels, Rows, unit_rows
from arm_jax.solver import run_many

_WITNESSES = 6  # The best candidates that are asked.


def agreement(
    nodes: Nodes, ranked: Sequence[Candidate], labels: HostLabels, resample: bool
) -> float | None:
    """The mean adjusted Rand index between the labels and those of the best candidates.

    Graphs on the same samples find the same chance patterns in noise. With `resample`, each
    candidate therefore also clusters two halves that share no sample, and these are compared.
    Curved clusters can tear when halved, so the result is the geometric mean of both figures.

    A lone candidate that is not resampled has nothing to be compared with, and gets None.
    """
    n, k = len(labels), int(labels.max()) + 1
    if k == 1:
        return 1.0
    whole = np.mean([adjusted_rand(labels, each.labels) for each in ranked[:_WITNESSES]]).clip(0)
    if not resample:
        return float(whole) if len(ranked) > 1 else None

    def between_halves(turn: tuple[int, Candidate]) -> float:
        seed, each = turn
        first, second = np.array_split(np.random.default_rng(seed).permutation(n), 2)
        (known, points), (found, _) = _afresh(nodes, each, (first, second), k)
        cosines = points[second] @ points[first].T
        nearest = (cosines if isinstance(each.source, Plain) else abs(cosines)).argmax(axis=1)
        return adjusted_rand(known[nearest], found)

    turns = list(zip(range(_WITNESSES), itertools.cycle(ranked), strict=False))
    halves = np.mean(run_many(between_halves, turns, nodes.graph_bytes)).clip(0)
    return float(np.sqrt(whole * halves))


def _afresh(
    nodes: Nodes, candidate: Candidate, parts: Sequence[Int[np.ndarray, " _"]], k: int
) -> Iterator[tuple[HostLabels, Rows]]:
    """The labels that a candidate gives each part alone, with directions for all nodes."""
    if isinstance(candidate.source, Plain):
        _, kept, rows, power, _ = candidate.source
        rank = kept.shape[1]
    else:  # An SVD stands in for solving again: J is near the projection of its rank.
        rows = nodes.rows @ nodes.solved.factors.U
        rank, power = max(rank_of(nodes.solved.at(candidate.source)), 1), 0.0
    for part in parts:
        s, Vt = singular_pairs(rows[part], rank)
        points = unit_rows(rows @ to_powers(s, Vt, rank, power)).astype(rows.dtype)
        found = spectrum(graph_between(points[part], candidate.graph), k, roughly=True)
        yield nodes.label(found.vectors, k, roughly=True), points
