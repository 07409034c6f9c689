"""The agreement, which tells stable labels from those of noise."""

import numpy as np
import pytest
from clustering.examples import blobs

import arm_jax as aj


@pytest.mark.parametrize(
    ("kind", "m", "k"),
    [("random", 30, 2), ("standard_normal", 30, 3), ("standard_normal", 30, 25), ("random", 5, 3)],
)
def test_noise_gets_a_warning(kind, m, k):
    X = getattr(np.random.default_rng(0), kind)((m, 120))
    with pytest.warns(RuntimeWarning, match="labels of X are not to be trusted"):
        aj.cluster(X, k)


@pytest.mark.filterwarnings("ignore:The labels")
def test_falls_as_the_error_grows():
    draws = [blobs(n=120, spread=spread) for spread in (1, 2, 4)]
    results = aj.cluster_many([X for X, _ in draws], 6)
    errors = [aj.clustering_error(draws[0][1], each.labels) for each in results]
    assert errors[0] < errors[1] < errors[2]
    assert results[0].agreement > results[1].agreement > results[2].agreement


def test_a_preset_has_none(draw):
    result = aj.cluster(draw()[0], 3, preset="motion")
    assert result.agreement is None and "no search, since you passed" in repr(result)
