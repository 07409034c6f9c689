"""Lets pickles from versions up to 0.2.0 find the classes and functions that have since moved.

A pickle names each class by its module, and looks that module up in `sys.modules` when it is
loaded. Functions count too, because a result or an estimator keeps the stages that its user passed.
"""

import sys
import types
from typing import Any

from arm_jax.clustering import algorithm2, combine, prepare, propose, score

_NOW_IN: dict[str, Any] = {
    "_cut": algorithm2,  # spectral_clustering
    "_frames": prepare,  # Lift, Reduction
    "_graph": algorithm2,  # AngularGraph, NeighbourGraph, NearestGraph, affinity, neighbour_graph
    "_representation": algorithm2,  # representation
    "_score": score,  # score
    "_views": types.SimpleNamespace(View=propose.Projection),
    "_vote": combine,  # Vote
}
sys.modules.update({f"arm_jax.clustering.{name}": module for name, module in _NOW_IN.items()})
