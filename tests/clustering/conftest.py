import warnings

import numpy as np
import pytest

import arm_jax as aj
from arm_jax import datasets


@pytest.fixture(scope="session")
def draw():
    """NumPy data and labels; by default three subspaces of dimension 4 in 30 x 120."""

    def draw(seed=0, **options):
        data = datasets.union_of_subspaces(seed, dtype=np.float32, **{"noise": 0.01, **options})
        return np.array(data.X), np.array(data.labels)

    return draw


@pytest.fixture(scope="session")
def clean(draw):
    """The automatic clustering of the default data, whose clusters are plainly subspaces."""
    return aj.cluster(draw()[0], 3)


@pytest.fixture(scope="session")
def noisy(draw):
    """The automatic clustering of `draw(noise=0.35)`, which needs the wider search."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The labels of X")
        return aj.cluster(draw(noise=0.35)[0], 3)
