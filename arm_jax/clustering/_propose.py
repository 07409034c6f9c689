"""Step 2 of the automatic choice: candidate labels, each from the cut of one graph."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from arm_jax._core import progress_bar
from arm_jax.clustering._directions import Plain, plain_directions
from arm_jax.clustering._graph import (
    AngularGraph,
    AnyGraph,
    NearestGraph,
    NeighbourGraph,
    Neighbours,
    nearest,
)
from arm_jax.clustering._pipeline import Graph, graphs_of, user_cut
from arm_jax.clustering._prepare import Nodes
from arm_jax.clustering._recipe import Route
from arm_jax.clustering._spectrum import dense, spectrum
from arm_jax.clustering._subspaces import HostLabels
from arm_jax.solver import has_failed, run_many

T = TypeVar("T")

# Few links follow curved clusters, and many average out noise.
_SOLVER_GRAPHS = ((2, 7), (2, 24), (8, 32), (4, 0))  # Each is (alpha, links).
_SVD_LINKS = (5, 12, 80)  # No graph gets more than a cluster has samples.


class Candidate(NamedTuple):
    source: float | Plain  # The solver's lam, or the directions from an SVD.
    graph: AnyGraph
    gap: float
    labels: HostLabels  # They label the nodes, not the samples.
    users_score: float | None = None


class AllRunsFailed(Exception):
    """There is nothing to choose from. The argument is a lam that was tried."""


def from_solver(nodes: Nodes, k: int) -> list[Candidate]:
    stages, many = nodes.recipe.stages, nodes.recipe.is_all_ours

    def candidate(lam: float, graph: Graph, W: Any) -> Candidate:
        found = spectrum(W, k + 1, roughly=True)
        labels = user_cut(W, k, stages.cut) if stages.cut else nodes.label(found.vectors, k, many)
        own = float(stages.score(nodes.rows.T, dense(W), labels)) if stages.score else None
        return Candidate(lam, graph, found.gap(k), labels, own)

    return for_solver_graphs(candidate, nodes, k, "choose lam")


def from_svds(nodes: Nodes, k: int) -> tuple[list[Candidate], list[Neighbours]]:
    """The candidates of the wider search, and the nearest neighbours in each set of directions."""
    most = min(max(_SVD_LINKS), max(len(nodes.rows) // k, min(_SVD_LINKS)))

    def propose(source: Plain) -> tuple[list[Candidate], Neighbours]:
        near, candidates = nearest(source.points, most), []
        for graph in dict.fromkeys(NearestGraph(min(links, near.most)) for links in _SVD_LINKS):
            found = spectrum(graph.among(near), k + 1, roughly=True)
            labels = nodes.label(found.vectors, k, roughly=True)
            candidates.append(Candidate(source, graph, found.gap(k), labels))
        return candidates, near

    sources = plain_directions(nodes.rows, k)
    with progress_bar(len(sources), "widen", "projection", nodes.progress) as bar:
        results = run_many(propose, sources, nodes.graph_bytes, bar)
    return [each for found, _ in results for each in found], [near for _, near in results]


def for_solver_graphs(
    work: Callable[[float, Graph, Any], T], nodes: Nodes, k: int, name: str, *more: tuple[int, int]
) -> list[T]:
    """`work` for each graph of each lam that suits k clusters, unless its run fails.

    `more` adds graphs, each as (alpha, links).
    """
    recipe = nodes.recipe
    lams = [nodes.lam] if nodes.lam else nodes.solved.lams(k, len(nodes.rows))
    kinds: list[Graph] = [AngularGraph(recipe.alpha)]
    if recipe.route is Route.AUTOMATIC:
        pairs = (*_SOLVER_GRAPHS, *more)
        kinds = [NeighbourGraph(recipe.alpha or alpha, links) for alpha, links in pairs]

    def for_lam(lam: float) -> list[T]:
        coefficients = nodes.solved.at(lam)
        if has_failed(getattr(coefficients, "status", 0)):
            return []
        graphs = graphs_of(coefficients, kinds, nodes.samples, recipe.stages)
        return [work(lam, *each) for each in zip(kinds, graphs, strict=False)]

    with progress_bar(len(lams), name, "lam", nodes.progress) as bar:
        results = sum(run_many(for_lam, lams, nodes.graph_bytes, bar), [])
    if not results:
        raise AllRunsFailed(lams[0])
    return results
