"""Decides which samples become the nodes of the graphs that the automatic choice cuts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from arm_jax.clustering._config import Config
from arm_jax.clustering._rows import Rows, distinct_directions
from arm_jax.clustering.algorithm2 import GRAPH_COPIES, directions, nearest_anchors
from arm_jax.clustering.prepare._solutions import Solutions


class Nodes(NamedTuple):
    """The distinct samples of one data set, and all else that the later steps need."""

    rows: Rows  # Each node's sample, at unit length.
    samples: Int[np.ndarray, " nodes"]  # The index of each node among the samples.
    of_sample: Int[np.ndarray, " n"]  # For each sample, the node whose label it will get.
    solutions: Solutions
    config: Config
    progress: bool | None
    lam: float | None = None  # If set, this value is tried in place of the whole grid of lam.

    @property
    def graph_bytes(self) -> int:
        """About the memory needed to cut one graph. It limits how many are cut in parallel."""
        return GRAPH_COPIES * len(self.of_sample) ** 2 * self.rows.itemsize

    @property
    def may_be_lines(self) -> bool:
        """Whether each node may be a whole cluster: a line through the origin.

        That is suspected if the median node stands for more than two samples.
        """
        return bool(np.median(np.bincount(self.of_sample)) > 2)


def make_nodes(unit: Rows, solutions: Solutions, config: Config, progress: bool | None) -> Nodes:
    """Make one node of each group of unit-length samples that are equal up to sign.

    As separate nodes, such copies would be each other's nearest neighbours, and would have no links
    to the rest of their cluster.
    """
    first, of_sample = distinct_directions(unit)
    return Nodes(unit[first], first, of_sample, solutions, config, progress)


def subsample(nodes: Nodes, count: int) -> Nodes:
    """Return `count` random nodes. Their graphs will come from the solutions for all the data."""
    chosen = np.random.default_rng(0).permutation(len(nodes.rows))[:count]
    rows, samples = nodes.rows[chosen], nodes.samples[chosen]
    return nodes._replace(rows=rows, samples=samples, of_sample=np.arange(count))


def without_outliers(nodes: Nodes, outliers: Bool[np.ndarray, " nodes"], lam: float) -> Nodes:
    """Remove the outliers from the nodes. Each will get the label of the nearest remaining node.

    Nearness is measured by the angles in the embedding of the solution at `lam`.
    """
    points, kept = directions(nodes.solutions.at(lam))[nodes.samples], ~outliers
    place = np.cumsum(kept) - 1  # The new index of each old node.
    place[outliers] = nearest_anchors(points[outliers], points[kept])
    return nodes._replace(
        rows=nodes.rows[kept], samples=nodes.samples[kept], of_sample=place[nodes.of_sample]
    )
