"""From a representation to labels: the steps that every route, batch and baseline shares."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from arm_jax._core import is_traced, namespace, with_plain_types
from arm_jax.clustering._cut import as_graph, cut_graph
from arm_jax.clustering._graph import AngularGraph, NeighbourGraph, squared_cosines
from arm_jax.clustering._jumps import MOST_CLUSTERS, counts_by_gap
from arm_jax.clustering._kmeans import Labels, in_order_of_appearance
from arm_jax.clustering._landmarks import attach
from arm_jax.clustering._metrics import as_classes
from arm_jax.clustering._recipe import Stages
from arm_jax.clustering._representation import Representation, directions, size_of
from arm_jax.clustering._spectrum import dense, spectrum

Graph = AngularGraph | NeighbourGraph

_OWN_STAGES = Stages()


def graphs_of(
    coefficients: Representation, kinds: Sequence[Graph], nodes: Any, stages: Stages = _OWN_STAGES
) -> Iterator[Any]:
    """The graph of each kind, or else the user's, between the samples `nodes`."""
    if stages.graph:
        yield user_graph(coefficients, stages.graph)[nodes][:, nodes]
    else:
        squares = squared_cosines(directions(coefficients)[nodes])
        yield from (kind.weights(squares) for kind in kinds)


def user_graph(coefficients: Representation, graph: Any) -> Any:
    return as_graph(graph(coefficients), "The result of graph", size_of(coefficients))


def user_cut(W: Any, k: int, cut: Any) -> Any:
    labels = cut(dense(W), k)
    if np.shape(labels) != W.shape[:1]:
        raise ValueError(
            f"cut returns shape {np.shape(labels)} for a graph of {W.shape[0]} samples. Return one "
            "label for each."
        )
    return labels if is_traced(labels) else as_classes(labels, "The result of cut")


@with_plain_types
def labels_of(
    coefficients: Representation,
    alpha: Any,
    k: int | None,
    key: PRNGKeyArray,
    restarts: int,
    landmarks: Any = None,
    stages: Stages = _OWN_STAGES,
) -> Labels:
    """Steps 2 to 5 of Algorithm 2, on the host or traced. Without k, it is estimated."""
    nodes = slice(None) if landmarks is None else landmarks
    if k is None:
        [W] = graphs_of(coefficients, [NeighbourGraph(float(alpha), 0)], nodes, stages)
        found = spectrum(np.nan_to_num(W), MOST_CLUSTERS + 1, roughly=True)
        k = int(counts_by_gap([found]).counts[0])
    [W] = graphs_of(coefficients, [AngularGraph(alpha)], nodes, stages)
    labels = user_cut(W, k, stages.cut) if stages.cut else cut_graph(W, k, key, restarts)
    if landmarks is None:
        return labels
    points = directions(coefficients)
    ordered = in_order_of_appearance(attach(points, landmarks, labels), points.any(axis=1), k)
    return namespace(ordered).where(labels[0] < 0, -1, ordered)
