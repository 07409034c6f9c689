"""Steps 2 to 5 of the paper's Algorithm 2 in a row: from the solver's coefficients to labels.

The functions named `user_...` call a function that the user has passed in place of a built-in step,
or "stage", and check its result.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from arm_jax._core import is_traced, namespace, with_plain_types
from arm_jax.clustering._config import Stages
from arm_jax.clustering._metrics import as_classes
from arm_jax.clustering.algorithm2._cut import as_graph, cut_graph
from arm_jax.clustering.algorithm2._eigengaps import MOST_CLUSTERS, estimate_by_eigengap
from arm_jax.clustering.algorithm2._graph import AngularGraph, NeighbourGraph, squared_cosines
from arm_jax.clustering.algorithm2._kmeans import Labels, in_order_of_appearance
from arm_jax.clustering.algorithm2._landmarks import extend_labels
from arm_jax.clustering.algorithm2._representation import (
    Representation,
    as_representation,
    directions,
)
from arm_jax.clustering.algorithm2._spectrum import dense, spectrum
from arm_jax.models import Solution

_BUILT_IN_STAGES = Stages()


@with_plain_types
def labels_of(
    coefficients: Representation,
    alpha: Any,
    k: int | None,
    key: PRNGKeyArray,
    restarts: int,
    landmarks: Any = None,
    stages: Stages = _BUILT_IN_STAGES,
) -> Labels:
    """Run steps 2 to 5 of Algorithm 2, in NumPy or, for traced coefficients, in JAX.

    If k is None, it is estimated, which needs concrete coefficients. If `landmarks` holds indices,
    only the graph of those samples is cut, and every other sample follows its nearest landmark.

    Returns:
        A cluster number for each sample, or -1 for all if the coefficients are not finite.
    """
    nodes = slice(None) if landmarks is None else landmarks
    if k is None:
        [W] = graphs_of(coefficients, [NeighbourGraph(float(alpha), 0)], nodes, stages)
        eigenpairs = spectrum(np.nan_to_num(W), MOST_CLUSTERS + 1, approximate=True)
        k = int(estimate_by_eigengap([eigenpairs]).counts[0])
    [W] = graphs_of(coefficients, [AngularGraph(alpha)], nodes, stages)  # Steps 2 to 4.
    labels = user_cut(W, k, stages.cut) if stages.cut else cut_graph(W, k, key, restarts)  # Step 5.
    if landmarks is None:
        return labels
    points = directions(coefficients)
    extended = extend_labels(points, landmarks, labels)
    ordered = in_order_of_appearance(extended, points.any(axis=1), k)
    return namespace(ordered).where(labels[0] < 0, -1, ordered)


def graphs_of(
    coefficients: Representation,
    kinds: Sequence[AngularGraph | NeighbourGraph],
    nodes: Any,
    stages: Stages,
) -> Iterator[Any]:
    """Yield the weight matrix of each kind of graph, between the samples that `nodes` indexes.

    If the user has replaced the graph stage, yield only the matrix from the user's function.
    """
    if stages.graph:
        yield user_graph(coefficients, stages.graph)[nodes][:, nodes]
    else:
        squares = squared_cosines(directions(coefficients)[nodes])
        yield from (kind.weights(squares) for kind in kinds)


def user_representation(X: Any, representation: Any) -> Representation:
    """Call the user's `representation` function, and check that it returns n x n coefficients."""
    return as_representation(representation(X), "The result of representation", X.shape[1])


def user_graph(coefficients: Representation, graph: Any) -> Any:
    """Call the user's `graph` function, and check that it returns an affinity of the right size."""
    n = (coefficients.E if isinstance(coefficients, Solution) else coefficients).shape[-1]
    return as_graph(graph(coefficients), "The result of graph", n)


def user_cut(W: Any, k: int, cut: Any) -> Any:
    """Call the user's `cut` function, and turn its labels, if concrete, into integers from 0."""
    labels = cut(dense(W), k)
    if np.shape(labels) != W.shape[:1]:
        raise ValueError(
            f"cut returns shape {np.shape(labels)} for a graph of {W.shape[0]} samples. Return one "
            "label for each."
        )
    return labels if is_traced(labels) else as_classes(labels, "The result of cut")
