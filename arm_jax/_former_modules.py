"""Lets the pickles of earlier releases find the classes and functions that have since moved.

A pickle names each class by its module, and looks that module up in `sys.modules` when it is
loaded. Functions count too, because a result or an estimator keeps any function that its user
passed, such as the `graph` of `cluster`.
"""

import importlib
import sys
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp

from arm_jax.clustering import AngularGraph, NeighbourGraph, Projection
from arm_jax.models import Problem, make_settings


class _Graph:
    """The first release had one class for what are now two kinds of graph."""

    def __new__(cls, alpha: float, links: int, plain: bool) -> Any:
        return AngularGraph(alpha) if plain else NeighbourGraph(alpha, links)


class _Problem:
    """The first release's `Problem`, which turns into the present one as it is loaded."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        old = SimpleNamespace(**{name.lstrip("_"): value for name, value in fields.items()})
        settings = make_settings(old.X.dtype, **vars(old.settings))
        settings = settings.for_data((len(old.X if old.U is None else old.U), old.X.shape[1]))
        # The present class also stores the product V^T (I + X^T X)^-1 X^T, so compute it here.
        # `old.inverse` holds only the diagonal of a diagonal matrix, so `*` multiplies by it.
        from_data = (old.dictionary * jnp.broadcast_to(old.inverse, old.dictionary.shape)).T
        maps, rows = (old.dictionary, from_data, old.inverse), jnp.int32(len(old.Vt))
        vars(self).update(vars(Problem(old.X, settings, *maps, old.Vt, old.U, rows)))
        self.__class__ = Problem  # type: ignore[assignment]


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
# Former modules whose classes have also changed their names or their fields.
_RENAMED: dict[str, Any] = {
    "clustering._graphs": SimpleNamespace(Graph=_Graph),
    "clustering._views": SimpleNamespace(View=Projection),
    "solver._problem": SimpleNamespace(Problem=_Problem, Settings=SimpleNamespace),
}

for former, present in _MOVED.items():
    sys.modules[f"arm_jax.{former}"] = importlib.import_module(f"arm_jax.{present}")
for former, stand_in in _RENAMED.items():
    sys.modules[f"arm_jax.{former}"] = stand_in
