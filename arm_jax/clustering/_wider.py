"""The wider search, for data whose clusters are not plainly subspaces.

Graphs from plain SVDs join the solver's, and all are judged on the same evidence.
"""

from typing import NamedTuple

import numpy as np

from arm_jax._core import progress_bar
from arm_jax.clustering._graph import NearestGraph, Neighbours, nearest
from arm_jax.clustering._representation import rank_of
from arm_jax.clustering._search import Candidate, Search
from arm_jax.clustering._spectrum import spectrum
from arm_jax.clustering._subspaces import HostLabels
from arm_jax.clustering._views import Plain, plain_views
from arm_jax.clustering._vote import Rule, Vote, consensus, merits, near_cuts, weigh
from arm_jax.solver import run_many

_LINKS = (5, 12, 30, 80)  # Few follow curved clusters, and many average out noise. At most n / k.
_JUDGING_LINKS = 3  # So few that even in a small cluster they stay inside.
LEAST_NODES = 20  # With fewer, everyone is everyone's neighbour.


class Rival(NamedTuple):
    """A candidate from an SVD."""

    source: Plain
    graph: NearestGraph
    labels: HostLabels


class Pool(NamedTuple):
    """All candidates, with their rows of the table in the same order, not yet weighed."""

    candidates: list[Candidate | Rival]
    table: Vote
    flatness: float

    def weighed(self, rule: Rule) -> "Pool":
        """Heaviest first, and those without a vote by their merit."""
        weights = weigh(self.table, [each.labels for each in self.candidates], self.flatness, rule)
        order = np.lexsort((-merits(self.table, self.flatness, rule), -weights))
        columns = (column[order] for column in self.table._replace(weight=weights))
        return Pool([self.candidates[i] for i in order], Vote(*columns), self.flatness)

    def elect(self, search: Search, k: int) -> HostLabels:
        votes = consensus([each.labels for each in self.candidates], self.table.weight, k)
        return search.label(votes, k)


def widen(search: Search, found: list[Candidate], k: int, progress: bool | None) -> Pool:
    def rivals_from(source: Plain) -> tuple[Neighbours, list[Rival]]:
        near = nearest(source.points, min(max(_LINKS), max(len(source.points) // k, min(_LINKS))))
        graphs = dict.fromkeys(NearestGraph(min(links, near.most)) for links in _LINKS)
        spectra = {graph: spectrum(graph.among(near), k + 1, roughly=True) for graph in graphs}
        cuts = {graph: search.label(each.vectors, k, quick=True) for graph, each in spectra.items()}
        return near, [Rival(source, *each) for each in cuts.items()]

    views = plain_views(search.rows, k)
    with progress_bar(len(views), "widen", "view", progress) as bar:
        nears, rivals = zip(*run_many(rivals_from, views, search.bytes_each, bar), strict=True)
    candidates: list[Candidate | Rival] = [*found, *sum(rivals, [])]
    labellings = [each.labels for each in candidates]
    cuts = near_cuts(labellings, [NearestGraph(_JUDGING_LINKS).among(each) for each in nears], k)
    settings = map(np.array, zip(*(_settings(each, search) for each in candidates), strict=True))
    table = Vote(*settings, cuts, *search.judge(k).signs(labellings), np.zeros(len(cuts)))  # type: ignore[call-arg]
    return Pool(candidates, table, search.judge(k).flatness(labellings[table.fit.argmax()]))


def _settings(each: Candidate | Rival, search: Search) -> tuple[float, ...]:
    if isinstance(each, Candidate):
        return each.lam, rank_of(search.solved.at(each.lam)), np.nan, False, *each.graph
    _, points, _, power, rescaled = each.source
    return np.nan, points.shape[1], power, rescaled, np.nan, each.graph.links
