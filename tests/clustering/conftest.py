import numpy as np
import pytest

from arm_jax import datasets


@pytest.fixture(scope="session")
def draw():
    """NumPy data and labels; by default three subspaces of dimension 4 in 30 x 120."""

    def draw(seed=0, **options):
        data = datasets.union_of_subspaces(seed, dtype=np.float32, **{"noise": 0.01, **options})
        return np.array(data.X), np.array(data.labels)

    return draw
