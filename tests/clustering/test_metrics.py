import itertools

import jax
import numpy as np
import pytest
import sklearn.metrics
from hypothesis import given
from hypothesis import strategies as st

import arm_jax as aj
from arm_jax.clustering._metrics import adjusted_rand

labellings = st.lists(st.integers(0, 3), min_size=9, max_size=9).map(np.array)
traced_error = jax.jit(aj.clustering_error, static_argnames="n_clusters")


@given(labellings, labellings)
def test_is_the_best_of_all_matchings(truth, labels):
    best = min(np.mean(np.array(p)[labels] != truth) for p in itertools.permutations(range(4)))
    assert aj.clustering_error(truth, labels) == pytest.approx(best)
    assert traced_error(10 * truth - 1, labels) == pytest.approx(best)


def test_takes_any_names_and_unequal_numbers_of_clusters():
    assert aj.clustering_error(["x", "x", "y", "y"], [7.5, 7.5, -1, -1]) == 0
    assert aj.clustering_error([0, 0, 0, 0], [0, 1, 2, 2]) == 0.5


def test_too_many_traced_clusters_give_nan():
    assert np.isnan(traced_error(np.arange(9), np.arange(9), n_clusters=4))


@pytest.mark.parametrize("sides", [([0, 1], [0]), ([], []), ([[0, 1]], [[0, 1]])])
def test_bad_shapes(sides):
    with pytest.raises(ValueError, match="vectors of one length"):
        aj.clustering_error(*sides)


@pytest.mark.parametrize("counts", [(1, 1), (1, 4), (3, 3), (2, 7), (40, 40)])
def test_adjusted_rand_is_scikit_learns(counts):
    rng = np.random.default_rng(0)
    first, second = (rng.integers(count, size=50) for count in counts)
    expected = sklearn.metrics.adjusted_rand_score(first, second)
    assert adjusted_rand(first, second) == pytest.approx(expected)
