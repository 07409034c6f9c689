"""Lets the pickles of earlier releases find the classes and functions that have since moved.

A pickle names each class by its module, and looks that module up in `sys.modules` when it is
loaded. Functions count too, because a result or an estimator keeps the stages that its user passed.
"""

import importlib
import sys
from types import SimpleNamespace
from typing import Any

from arm_jax.clustering import AngularGraph, NeighbourGraph, Projection


class _Graph:
    """The first release had one class for what are now two kinds of graph."""

    def __new__(cls, alpha: float, links: int, plain: bool) -> Any:
        return AngularGraph(alpha) if plain else NeighbourGraph(alpha, links)


# Each former module, and the module that now has its contents under the same names.
_MOVED = {
    "clustering._cut": "clustering.algorithm2",  # spectral_clustering
    "clustering._frames": "clustering.prepare",  # Lift, Reduction
    "clustering._graph": "clustering.algorithm2",  # The graphs, affinity, neighbour_graph
    "clustering._representation": "clustering.algorithm2",  # representation
    "clustering._score": "clustering.score",  # score
    "clustering._vote": "clustering.combine",  # Vote
    "models._factorization": "models.ratings._result",  # Factorization and its history
    "models.arm._model": "models.arm._solve",  # Arm, the settings inside a Problem
    "solver._complete": "models._completion",  # Completion and its history
    "solver._low_rank": "prox._low_rank",  # Warm
    "solver._solution": "models.arm._solution",  # Solution
    "solver._step": "models.arm._step",  # State, History
}
# Former modules whose classes have also changed their names.
_RENAMED: dict[str, Any] = {
    "clustering._graphs": SimpleNamespace(Graph=_Graph),
    "clustering._views": SimpleNamespace(View=Projection),
}

for former, present in _MOVED.items():
    sys.modules[f"arm_jax.{former}"] = importlib.import_module(f"arm_jax.{present}")
for former, stand_in in _RENAMED.items():
    sys.modules[f"arm_jax.{former}"] = stand_in
