"""Builds several graphs on each embedding of the samples, and cuts each graph into a candidate.

A candidate is one possible labelling. The graphs' nodes are the distinct samples, and their edges
are called links. An embedding comes from the solution at one lam or, in the wider search, from an
SVD of the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from arm_jax._core import progress_bar
from arm_jax.clustering._config import Config, Mode
from arm_jax.clustering._rows import HostLabels, Rows
from arm_jax.clustering.algorithm2 import (
    AngularGraph,
    AnyGraph,
    NearestGraph,
    NeighbourGraph,
    Neighbours,
    dense,
    graphs_of,
    label_rows,
    nearest_neighbours,
    spectrum,
    user_cut,
)
from arm_jax.clustering.prepare import Nodes
from arm_jax.clustering.propose._lambdas import lam_grid
from arm_jax.clustering.propose._svd_embeddings import SvdEmbedding, svd_embeddings
from arm_jax.solver import has_failed, run_many

T = TypeVar("T")

# The graphs built on each solution, as (alpha, links per sample), where 0 keeps all links. Graphs
# with few links can follow curved clusters, and graphs with many average out noise. The user's
# alpha replaces those here. With a preset, only the paper's graph is built.
_SOLVER_GRAPHS = ((2, 7), (2, 24), (8, 32), (4, 0))

# The links per sample of the graphs on each SVD embedding. Each is capped at the mean size of a
# cluster, though not below the smallest of the three.
_SVD_LINKS = (5, 12, 80)

# The most k-means runs for one candidate. Time is better spent on more candidates: the final labels
# are a vote among the best of them, which corrects a poor run. The limit does not apply if the user
# has passed a preset, or a function in place of one of `arm_jax.stages`.
_RESTARTS_PER_CANDIDATE = 4


class Candidate(NamedTuple):
    """The labels from cutting one graph. The fields from `fit` on are set when it is scored."""

    source: Any  # The embedding under the graph: the lam of a solution, or an `SvdEmbedding`.
    graph: Any  # The graph's parameters: an `AngularGraph`, `NeighbourGraph` or `NearestGraph`.
    gap: float  # The graph's relative eigengap.
    labels: HostLabels  # One for each node. Duplicate samples share a node.
    users_score: float | None  # The result of the user's `score` function, if there is one.
    fit: float = np.nan
    balance: float = np.nan
    cut: float = np.nan
    score: float = np.nan


class AllRunsFailed(Exception):
    """The solver failed at every lam, so there are no candidates. The argument is the first lam."""


def from_solver(nodes: Nodes, k: int) -> list[Candidate]:
    """Return a candidate with k clusters for each graph on the solution at each lam."""
    return map_solver_graphs(lambda *args: _candidate(nodes, k, *args), nodes, k, "choose lam")


def from_svds(nodes: Nodes, k: int) -> tuple[list[Candidate], list[Neighbours]]:
    """Return the candidates of the wider search, and the nearest neighbours in each embedding."""
    n = len(nodes.rows)
    most = min(max(_SVD_LINKS), max(n // k, min(_SVD_LINKS)), n - 2)
    graphs = dict.fromkeys(NearestGraph(min(links, most)) for links in _SVD_LINKS)

    def propose(source: SvdEmbedding) -> tuple[list[Candidate], Neighbours]:
        near = nearest_neighbours(source.points, most)
        return [_candidate(nodes, k, source, each, each.weights(near)) for each in graphs], near

    sources = svd_embeddings(nodes.rows, k)
    with progress_bar(len(sources), "widen", "projection", nodes.progress) as bar:
        results = run_many(propose, sources, nodes.graph_bytes, bar)
    return [each for found, _ in results for each in found], [near for _, near in results]


def map_solver_graphs(
    work: Callable[[float, Any, Any], T], nodes: Nodes, k: int, title: str, *more: tuple[int, int]
) -> list[T]:
    """Call `work(lam, graph, W)` for each graph on each solution, and return the results.

    The grid of lam is that for k clusters, and a lam whose run fails is skipped. `title` labels the
    progress bar. `more` adds graphs in the automatic mode, each as (alpha, links per sample).
    """
    config = nodes.config
    lams = [nodes.lam] if nodes.lam else lam_grid(nodes, k)
    graphs: list[Any]
    if config.stages.graph:
        graphs = [NeighbourGraph(np.nan, 0)]  # A placeholder: the user's graph has no parameters.
    elif config.mode is Mode.AUTOMATIC:
        graphs = [NeighbourGraph(config.alpha or a, links) for a, links in (*_SOLVER_GRAPHS, *more)]
    else:
        graphs = [AngularGraph(config.alpha)]

    def for_lam(lam: float) -> list[T]:
        coefficients = nodes.solutions.at(lam)
        if has_failed(getattr(coefficients, "status", 0)):  # The user's matrix has no status.
            return []
        weights = graphs_of(coefficients, graphs, nodes.samples, config.stages)
        return [work(lam, graph, W) for graph, W in zip(graphs, weights, strict=True)]

    with progress_bar(len(lams), title, "lam", nodes.progress) as bar:
        results = sum(run_many(for_lam, lams, nodes.graph_bytes, bar), [])
    if not results:
        raise AllRunsFailed(lams[0])
    return results


def kmeans_labels(vectors: Rows, k: int, config: Config) -> HostLabels:
    """Return the labels from k-means on the first k eigenvectors of a graph's Laplacian."""
    n = len(vectors)
    if n <= k:
        return np.arange(n, dtype=np.int32)
    most = _RESTARTS_PER_CANDIDATE if config.is_fully_automatic else config.restarts
    restarts = min(config.restarts, most)
    return label_rows(vectors.astype(np.float32), np.ones(n, bool), k, config.key, restarts)


def _candidate(nodes: Nodes, k: int, source: Any, graph: AnyGraph, W: Any) -> Candidate:
    """Cut the graph whose weights are W, using the user's `cut` and `score` if there are any."""
    stages, eigenpairs = nodes.config.stages, spectrum(W, k + 1, approximate=True)
    if stages.cut:
        labels = user_cut(W, k, stages.cut)
    else:
        labels = kmeans_labels(eigenpairs.vectors, k, nodes.config)
    users_score = float(stages.score(nodes.rows.T, dense(W), labels)) if stages.score else None
    return Candidate(source, graph, eigenpairs.gap(k), labels, users_score)
