import functools

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import arm_jax as aj
from arm_jax.clustering.algorithm2._kmeans import kmeans

TRUTH = np.repeat([0, 1, 2], [5, 10, 15])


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


def test_a_non_finite_graph_in_a_vmap_batch_is_marked_and_spares_the_others():
    cut = jax.jit(jax.vmap(lambda W: aj.spectral_clustering(W, 3)))
    labels = cut(np.stack([blocks(np.inf), blocks()]))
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


@pytest.fixture(params=[kmeans, jax.jit(kmeans, static_argnums=(3, 4))], ids=["host", "traced"])
def run_kmeans(request):
    return lambda *args: np.asarray(request.param(jax.random.key(0), *args, 32))


def test_kmeans_is_as_good_as_scikit_learns(points, run_kmeans):
    labels = run_kmeans(points, np.ones(60, "f"), 4)
    centres = np.array([points[labels == label].mean(axis=0) for label in range(4)])
    np.testing.assert_array_equal(cdist(points, centres).argmin(axis=1), labels)
    best = KMeans(4, n_init=50, random_state=0).fit(points).inertia_
    assert np.sum((points - centres[labels]) ** 2) <= 1.01 * best


def test_kmeans_ignores_weightless_points(points, run_kmeans):
    weights = (np.arange(60) < 40).astype("f")
    moved = np.where(weights[:, None], points, 3 * points + 1)
    first, second = (run_kmeans(x, weights, 4) for x in (points, moved))
    np.testing.assert_array_equal(first[:40], second[:40])


def test_kmeans_survives_fewer_distinct_points_than_centres(run_kmeans):
    labels = run_kmeans(np.repeat(np.eye(2, dtype="f"), 30, axis=0), np.ones(60, "f"), 4)
    np.testing.assert_array_equal(labels, np.repeat(labels[[0, -1]], 30))
    assert labels[0] != labels[-1]


def test_the_host_and_the_traced_cut_agree_draw_for_draw():
    cut = functools.partial(aj.spectral_clustering, n_clusters=5, restarts=1)
    W, traced = blocks(noise=2), jax.jit(cut)
    found = [cut(W, key=key).tolist() for key in range(4)]
    assert found == [traced(W, key=key).tolist() for key in range(4)]
    assert found[1:] != found[:-1]
