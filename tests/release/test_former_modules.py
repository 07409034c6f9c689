"""Pickles of the releases name modules that have since been moved into folders."""

import pickle

import pytest

import arm_jax as aj
from arm_jax.clustering import _subspaces, algorithm2, combine, prepare, propose

# Every class that a `Clustering` or an `ARMClustering` of a release could hold, with its fields.
CLASSES = {
    "_frames.Lift": (prepare.Lift, "centre height"),
    "_frames.Reduction": (prepare.Reduction, "n_features used scales basis"),
    "_graph.AngularGraph": (algorithm2.AngularGraph, "alpha"),
    "_graph.NearestGraph": (algorithm2.NearestGraph, "links"),
    "_graph.NeighbourGraph": (algorithm2.NeighbourGraph, "alpha links"),
    "_result.Candidates": (combine.Candidates, "lam rank alpha links gap fit balance score"),
    "_subspaces.Subspaces": (_subspaces.Subspaces, "bases variances noise frame"),
    "_views.View": (propose.Projection, "projection scales centre"),
    "_vote.Vote": (combine.Vote, "lam rank power rescaled alpha links cut fit balance weight"),
}
# The stages that a user could have passed, and that are then pickled along.
STAGES = {
    "_cut.spectral_clustering": aj.stages.cut,
    "_graph.affinity": aj.stages.graph,
    "_graph.neighbour_graph": aj.stages.neighbour_graph,
    "_representation.representation": aj.stages.representation,
    "_score.score": aj.stages.score,
}


def unpickle(path):
    """Load a pickle that only refers to a global name, as a release would have written it."""
    module, name = path.split(".")
    return pickle.loads(f"carm_jax.clustering.{module}\n{name}\n.".encode())


@pytest.mark.parametrize("path", CLASSES)
def test_a_class_loads_from_its_former_module_with_its_fields(path):
    kind, fields = CLASSES[path]
    assert unpickle(path) is kind and kind._fields == tuple(fields.split())


@pytest.mark.parametrize("path", STAGES)
def test_a_stage_loads_from_its_former_module(path):
    assert unpickle(path) is STAGES[path]
