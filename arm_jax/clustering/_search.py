"""The choice among candidates: each lam is solved once, and each solution cut as several graphs."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool

from arm_jax._core import progress_bar
from arm_jax.clustering._count import (
    MOST_CLUSTERS,
    Counts,
    Leaning,
    counts_by_gap,
    counts_near_communities,
)
from arm_jax.clustering._cut import label_rows
from arm_jax.clustering._graph import GRAPH_COPIES, AngularGraph, NeighbourGraph
from arm_jax.clustering._lambdas import Representations
from arm_jax.clustering._landmarks import strongest_links
from arm_jax.clustering._metrics import clustering_error
from arm_jax.clustering._pipeline import Graph, graphs_of, user_cut
from arm_jax.clustering._recipe import Recipe, Route
from arm_jax.clustering._representation import rank_of
from arm_jax.clustering._result import Candidates
from arm_jax.clustering._score import Judge
from arm_jax.clustering._spectrum import Spectrum, dense, spectrum
from arm_jax.clustering._subspaces import HostLabels, Rows, distinct_directions
from arm_jax.clustering._vote import consensus
from arm_jax.solver import has_failed, run_many

T = TypeVar("T")
Pairs = dict[float, list[Graph]]  # The graphs to try for each lam.

# Few links follow curved clusters; all links, sharpened, suit flat ones.
_FEWEST_LINKS = 4
_GRAPHS = [NeighbourGraph(2, links) for links in (24, 12, 7, _FEWEST_LINKS)]
_GRAPHS += [NeighbourGraph(alpha, 0) for alpha in (4, 12, 16)]

TYPICAL_CLUSTERS = 10  # Sets the values of lam while the number is unknown.

# The rounds of the choice.
_SCREENED_FROM = 2500  # Nodes. From here on, candidates are first compared on a part of them:
_SCREENING_NODES, _SCREENING_PER_CLUSTER = 1000, 25  # enough for the graphs' longest links.
_UNANIMOUS = 0.01  # If the best few differ in no more than this share, only they go on.
_HOPELESS = 0.1  # Otherwise scores reorder with the size, and only those below this share drop out.
_QUICK_RESTARTS = 4  # Of k-means for every candidate: enough to tell the hopeless ones.
_FINALISTS = 10  # They get all restarts.
_VOTERS = 5  # Close scores say little about which candidate is right, so the best few vote.


class Candidate(NamedTuple):
    lam: float
    graph: Graph
    spectrum: Spectrum
    labels: HostLabels  # They label the nodes, not the samples.
    users_score: float | None


class Choice(NamedTuple):
    k: int
    labels: HostLabels  # They label the nodes, not the samples.
    found: list[Candidate]  # Best first, as in the table.
    table: Candidates

    @property
    def unanimous(self) -> bool:
        return _unanimous(self.found)


class Search:
    """The candidates for one data set. The nodes of their graphs are its distinct directions."""

    def __init__(
        self,
        unit: Rows,
        solved: Representations,
        recipe: Recipe,
        progress: bool | None,
        left_out: Bool[np.ndarray, " n"] | None = None,
    ) -> None:
        self.solved, self._recipe, self._progress = solved, recipe, progress
        stand_in = np.arange(len(unit))
        if left_out is not None:  # As copies, they get no node, and take their originals' labels.
            links = strongest_links(unit[left_out], unit[~left_out])
            stand_in[left_out] = stand_in[~left_out][links]
        first, self.node_of = distinct_directions(unit[stand_in])
        self.nodes = stand_in[first]
        self.rows = unit[self.nodes]
        self._judges: dict[int, Judge] = {}
        self.bytes_each = GRAPH_COPIES * len(unit) ** 2 * unit.itemsize
        if recipe.route is Route.NEAR_PRESET:
            self._graphs: list[Graph] = [AngularGraph(recipe.alpha)]
        else:
            graphs = (graph._replace(alpha=recipe.alpha or graph.alpha) for graph in _GRAPHS)
            self._graphs = list(dict.fromkeys(graphs))

    def counts(self, leaning: Leaning | None = None) -> Counts:
        """The likeliest numbers of clusters: by clear gaps, or with a leaning if there are none."""
        lines, copies = len(self.rows), np.bincount(self.node_of).min()
        if lines <= MOST_CLUSTERS and copies > 2 and np.linalg.matrix_rank(self.rows) == lines:
            return np.array([lines])  # The subspaces are exact lines, each shrunk to one node.
        spectra = [each for _, each in self._long_spectra]
        if leaning is None or self._recipe.stages.graph:
            return counts_by_gap(spectra)
        sparse = [each for graph, each in self._long_spectra if graph.links == _FEWEST_LINKS]
        return counts_near_communities(spectra, sparse, leaning)

    @functools.cached_property
    def _long_spectra(self) -> list[tuple[Graph, Spectrum]]:
        def eigenvalues(lam: float, graph: Graph, W: Any) -> tuple[Graph, Spectrum]:
            found = spectrum(W, MOST_CLUSTERS + 1, roughly=True)
            return graph, found._replace(vectors=found.vectors[:, :0].copy())

        return self._for_each_graph(eigenvalues, self._pairs(TYPICAL_CLUSTERS), "count clusters")

    def judge(self, k: int) -> Judge:
        if k not in self._judges:
            self._judges[k] = Judge(self.rows.astype(float) @ self.solved.factors.U, k)
        return self._judges[k]

    def best(self, k: int) -> Choice:
        """The user's own cut or score has the last word."""
        stages, judge = self._recipe.stages, self.judge(k)
        if stages.cut or stages.score:
            found, table = self._compare(self._pairs(k), judge, "choose lam")
            return Choice(k, found[0].labels, found, table)

        def thorough(each: Candidate) -> Candidate:
            return each._replace(labels=self.label(each.spectrum.vectors, k))

        found, _ = self._compare(self._shortlist(k), judge, "choose lam")
        found[:_FINALISTS] = run_many(thorough, found[:_FINALISTS], 0)
        found, table = self._ranked(found, judge)
        labels = found[0].labels
        if self._recipe.route is Route.AUTOMATIC and table.score[0] > 0:
            votes = consensus([each.labels for each in found[:_VOTERS]], table.score[:_VOTERS], k)
            labels = self.label(votes, k)
        return Choice(k, labels, found, table)

    def label(self, vectors: Rows, k: int, quick: bool = False) -> HostLabels:
        if len(vectors) <= k:
            return np.arange(len(vectors), dtype=np.int32)
        everyone, restarts = np.ones(len(vectors), bool), self._recipe.restarts
        restarts = min(restarts, _QUICK_RESTARTS) if quick else restarts
        return label_rows(vectors.astype(np.float32), everyone, k, self._recipe.key, restarts)

    def _pairs(self, k: int) -> Pairs:
        return dict.fromkeys(self.solved.lams(k, len(self.nodes)), self._graphs)

    def _shortlist(self, k: int) -> Pairs:
        """All candidates or, among many nodes, those that do well on a random part of them."""
        pairs, size = self._pairs(k), max(_SCREENING_NODES, _SCREENING_PER_CLUSTER * k)
        if len(self.nodes) < max(_SCREENED_FROM, 1.5 * size) or len(self._graphs) == 1:
            return pairs
        part, some = copy.copy(self), np.random.default_rng(0).permutation(len(self.nodes))[:size]
        part.nodes, part.rows, part._judges = self.nodes[some], self.rows[some], {}  # noqa: SLF001
        found, table = part._compare(pairs, part.judge(k), "screen")  # noqa: SLF001
        leaders = found[:_VOTERS]
        if not _unanimous(found):
            leaders = found[: np.count_nonzero(table.score >= _HOPELESS * table.score[0])]
        kept = {(each.lam, each.graph) for each in leaders}
        shortlist = {lam: [g for g in self._graphs if (lam, g) in kept] for lam in pairs}
        return {lam: graphs for lam, graphs in shortlist.items() if graphs}

    def _compare(self, pairs: Pairs, judge: Judge, name: str) -> tuple[list[Candidate], Candidates]:
        stages, k = self._recipe.stages, judge.k

        def candidate(lam: float, graph: Graph, W: Any) -> Candidate:
            found = spectrum(W, k + 1, roughly=True)
            if stages.cut:
                labels = user_cut(W, k, stages.cut)
            else:
                labels = self.label(found.vectors, k, quick=not stages.score)
            own = float(stages.score(self.rows.T, dense(W), labels)) if stages.score else None
            return Candidate(lam, graph, found, labels, own)

        return self._ranked(self._for_each_graph(candidate, pairs, name), judge)

    def _for_each_graph(
        self, work: Callable[[float, Graph, Any], T], pairs: Pairs, name: str
    ) -> list[T]:
        """Over every lam whose run succeeds."""

        def for_lam(lam: float) -> list[T]:
            coefficients = self.solved.at(lam)
            if has_failed(getattr(coefficients, "status", 0)):
                return []
            graphs = graphs_of(coefficients, pairs[lam], self.nodes, self._recipe.stages)
            return [work(lam, *each) for each in zip(pairs[lam], graphs, strict=False)]

        lams = list(pairs)
        with progress_bar(len(lams), name, "lam", self._progress) as bar:
            results = sum(run_many(for_lam, lams, self.bytes_each, bar), [])
        if not results:
            raise AllRunsFailed(lams[0])
        return results

    def _ranked(self, found: list[Candidate], judge: Judge) -> tuple[list[Candidate], Candidates]:
        gaps = [each.spectrum.gap(judge.k) for each in found]
        fits, balances, scores = judge.compare(gaps, [each.labels for each in found])
        if self._recipe.stages.score:
            scores = np.array([each.users_score for each in found])
        order = np.lexsort((-fits, -scores))
        ranks = {lam: rank_of(self.solved.at(lam)) for lam in {each.lam for each in found}}
        settings = [(c.lam, ranks[c.lam], c.graph.alpha, c.graph.links) for c in found]
        columns = (*zip(*settings, strict=True), gaps, fits, balances, scores)
        return [found[i] for i in order], Candidates(*(np.array(each)[order] for each in columns))


class AllRunsFailed(Exception):
    """There is nothing to choose from. The argument is a lam that was tried."""


def _unanimous(found: list[Candidate]) -> bool:
    best = found[0].labels
    return all(clustering_error(best, each.labels) <= _UNANIMOUS for each in found[1:_VOTERS])
