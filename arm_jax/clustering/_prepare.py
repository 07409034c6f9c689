"""Step 1 of the automatic choice: the samples that become the graphs' nodes, and their solver."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from arm_jax.clustering._cut import label_rows
from arm_jax.clustering._graph import GRAPH_COPIES
from arm_jax.clustering._lambdas import Representations
from arm_jax.clustering._landmarks import strongest_links
from arm_jax.clustering._recipe import Recipe
from arm_jax.clustering._representation import directions
from arm_jax.clustering._subspaces import HostLabels, Rows, distinct_directions

# A choice among many rough cuts beats one among a few thorough ones, and the vote mends them.
_ROUGH_RESTARTS = 4


class Nodes(NamedTuple):
    """The distinct directions of one data set, with all that the later steps need of it."""

    rows: Rows  # At unit length.
    samples: Int[np.ndarray, " nodes"]  # The sample that each node is.
    of_sample: Int[np.ndarray, " n"]  # The node that each sample takes its label from.
    solved: Representations
    recipe: Recipe
    progress: bool | None
    lam: float | None = None  # The only value to try, if one is known to suffice.

    @property
    def graph_bytes(self) -> int:
        return GRAPH_COPIES * len(self.of_sample) ** 2 * self.rows.itemsize

    @property
    def are_lines(self) -> bool:
        """Whether the typical node stands for so many samples that it may be a cluster itself."""
        return bool(np.median(np.bincount(self.of_sample)) > 2)

    def label(self, vectors: Rows, k: int, roughly: bool = False) -> HostLabels:
        """k-means on a spectral embedding."""
        if len(vectors) <= k:
            return np.arange(len(vectors), dtype=np.int32)
        everyone, restarts = np.ones(len(vectors), bool), self.recipe.restarts
        restarts = min(restarts, _ROUGH_RESTARTS) if roughly else restarts
        return label_rows(vectors.astype(np.float32), everyone, k, self.recipe.key, restarts)


def prepare(unit: Rows, solved: Representations, recipe: Recipe, progress: bool | None) -> Nodes:
    """Copies share a node."""
    first, of_sample = distinct_directions(unit)
    return Nodes(unit[first], first, of_sample, solved, recipe, progress)


def some_of(nodes: Nodes, count: int) -> Nodes:
    """A random part, as if it were all the data."""
    some = np.random.default_rng(0).permutation(len(nodes.rows))[:count]
    rows, samples = nodes.rows[some], nodes.samples[some]
    return nodes._replace(rows=rows, samples=samples, of_sample=np.arange(count))


def without(nodes: Nodes, outliers: Bool[np.ndarray, " nodes"], lam: float) -> Nodes:
    """Each outlier counts as a copy of the node to which the solution at lam links it most."""
    points, kept = directions(nodes.solved.at(lam))[nodes.samples], ~outliers
    place = np.cumsum(kept) - 1
    place[outliers] = strongest_links(points[outliers], points[kept])
    return nodes._replace(
        rows=nodes.rows[kept], samples=nodes.samples[kept], of_sample=place[nodes.of_sample]
    )
