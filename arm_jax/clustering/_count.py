"""The number of clusters on the automatic route, from all of the solver's graphs."""

import functools
from typing import Any

import numpy as np

from arm_jax.clustering._jumps import (
    MOST_CLUSTERS,
    Estimate,
    counts_by_gap,
    counts_near_communities,
)
from arm_jax.clustering._pipeline import Graph
from arm_jax.clustering._prepare import Nodes
from arm_jax.clustering._propose import for_solver_graphs
from arm_jax.clustering._spectrum import Spectrum, spectrum

TYPICAL_CLUSTERS = 10  # Sets the values of lam while the number is unknown.
_ALPHA, _FEW_LINKS = 2, 4  # Of a further graph, in which small clusters show as communities.


class Spectra:
    """The leading eigenvalues of each graph, found when they are first needed."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    def estimate(self, touching: bool = False) -> Estimate:
        rows = self._nodes.rows
        if self._nodes.are_lines and np.linalg.matrix_rank(rows) == len(rows):
            return Estimate.certain(len(rows))  # The subspaces are lines, each shrunk to a node.
        spectra = [each for _, each in self._found]
        if not touching or self._nodes.recipe.stages.graph:
            return counts_by_gap(spectra)
        sparse = [each for graph, each in self._found if graph.links == _FEW_LINKS]
        return counts_near_communities(spectra, sparse)

    @functools.cached_property
    def _found(self) -> list[tuple[Graph, Spectrum]]:
        def eigenvalues(lam: float, graph: Graph, W: Any) -> tuple[Graph, Spectrum]:
            found = spectrum(W, MOST_CLUSTERS + 1, roughly=True)
            return graph, found._replace(vectors=found.vectors[:, :0].copy())

        nodes, sparse = self._nodes, (_ALPHA, _FEW_LINKS)
        return for_solver_graphs(eigenvalues, nodes, TYPICAL_CLUSTERS, "count clusters", sparse)
