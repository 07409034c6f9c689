"""Carries the labels from the graphs' nodes to all samples.

Samples that are multiples of each other share one node. And of large data, only a random subset of
the samples, the landmarks, are nodes at all.
"""

from typing import Any

import numpy as np

from arm_jax.clustering._rows import BLOCK, HostLabels, Rows
from arm_jax.clustering.algorithm2 import Neighbours, extend_labels
from arm_jax.clustering.prepare import Nodes
from arm_jax.clustering.propose import Candidate, Projection, SvdEmbedding, solution_projection


def label_all_samples(
    labels: HostLabels, nodes: Nodes, best: Candidate, lam: float, X: Any, landmarks: Any
) -> tuple[HostLabels, Projection | None]:
    """Give each column of X a label, from the `labels` of the nodes.

    `best` is the highest-scoring graph with its labels. Samples that are not landmarks are matched
    to landmarks in the embedding on which that graph was built.

    Returns:
        The labels, and the map from samples to that embedding, from which the result can rebuild
        its graph. The map is None if the solution at `lam`, which the result keeps, already holds
        that embedding for all samples.
    """
    labels, source = labels[nodes.of_sample], best.source
    if landmarks is None and source is lam:
        return labels, None
    is_svd = isinstance(source, SvdEmbedding)
    projection = source.projection if is_svd else solution_projection(nodes.solutions, source)
    if landmarks is None:
        return labels, projection
    points = projection.directions(X.T, nodes.progress)
    if is_svd:
        return _extend_by_vote(points, landmarks, labels, best.graph.links), projection
    return extend_labels(points, landmarks, labels), projection


def _extend_by_vote(points: Rows, landmarks: Any, known: HostLabels, links: int) -> HostLabels:
    """Label each row of `points` by a weighted vote of its `links` nearest landmarks.

    `known` holds the labels of the rows `landmarks`, which keep them. A vote is needed because the
    single nearest neighbour in an SVD embedding is unreliable.
    """
    anchors, one_hot, blocks = points[landmarks], np.eye(known.max() + 1)[known], []
    for block in np.split(points, range(BLOCK, len(points), BLOCK)):
        near = Neighbours.from_cosines(block @ anchors.T, links)
        votes = np.einsum("nl,nlk->nk", near.weights(links), one_hot[near.columns[:, :-1]])
        blocks.append(votes.argmax(axis=1))
    labels = np.concatenate(blocks).astype(known.dtype)
    labels[landmarks] = known
    return labels
