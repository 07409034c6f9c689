import jax
import numpy as np
import pytest
from sklearn.cluster import KMeans

import arm_jax as aj
from arm_jax.clustering._kmeans import kmeans

TRUTH = np.repeat([0, 1, 2], [5, 10, 15])
run_kmeans = jax.jit(kmeans, static_argnums=4)


def blocks(noise=0.1):
    W = (TRUTH[:, None] == TRUTH) + noise * np.random.default_rng(0).random((30, 30))
    return (W + W.T).astype(np.float32)


def test_finds_unequal_blocks_and_numbers_them_in_order():
    np.testing.assert_array_equal(aj.spectral_clustering(blocks(), 3), TRUTH)
    np.testing.assert_array_equal(aj.spectral_clustering(blocks()[::-1, ::-1], 3), 2 - TRUTH[::-1])


def test_degrees_do_not_matter():
    strength = np.geomspace(1e-3, 1, 30, dtype=np.float32)
    W = blocks(0) * strength * strength[:, None]
    np.testing.assert_array_equal(aj.spectral_clustering(W, 3), TRUTH)


def test_an_unlinked_sample_takes_no_cluster():
    W = blocks()
    W[20] = W[:, 20] = 0
    expected = np.where(np.arange(30) == 20, 0, TRUTH)
    np.testing.assert_array_equal(aj.spectral_clustering(W, 3), expected)


def test_a_non_finite_lane_is_marked_and_spares_the_others():
    labels = jax.vmap(lambda W: aj.spectral_clustering(W, 3))(np.stack([blocks(np.inf), blocks()]))
    np.testing.assert_array_equal(labels, [np.full(30, -1), TRUTH])


@pytest.mark.parametrize(
    ("W", "k", "message"),
    [
        (np.ones((2, 3)), 2, "W must be square"),
        (-np.eye(3), 2, "negative entries"),
        (np.eye(3), 4, "only 3 samples"),
        (np.eye(3), 0, "n_clusters must be at least 1"),
    ],
)
def test_bad_input(W, k, message):
    with pytest.raises(ValueError, match=message):
        aj.spectral_clustering(W, k)


@pytest.fixture(scope="module")
def points():
    return np.random.default_rng(0).normal(size=(60, 2)).astype(np.float32)


def test_kmeans_is_as_good_as_scikit_learns(points):
    labels, centres = run_kmeans(jax.random.key(0), points, np.ones(60, "f"), np.ones(4, bool), 32)
    means = [points[labels == label].mean(axis=0) for label in range(4)]
    np.testing.assert_allclose(centres, means, atol=1e-5)
    best = KMeans(4, n_init=50, random_state=0).fit(points).inertia_
    assert np.sum((points - centres[labels]) ** 2) <= 1.01 * best


def test_kmeans_ignores_weightless_points_and_unused_centres(points):
    weights, used = (np.arange(60) < 40).astype("f"), np.arange(4) < 3
    moved = np.where(weights[:, None], points, 3 * points + 1)
    first, second = (run_kmeans(jax.random.key(1), x, weights, used, 32) for x in (points, moved))
    np.testing.assert_array_equal(first[0][:40], second[0][:40])
    assert set(first[0].tolist()) == {0, 1, 2}


def test_kmeans_survives_fewer_distinct_points_than_centres():
    twice = np.repeat(np.eye(2, dtype="f"), 30, axis=0)
    labels, centres = run_kmeans(jax.random.key(0), twice, np.ones(60, "f"), np.ones(4, bool), 32)
    np.testing.assert_array_equal(centres[labels], twice)
