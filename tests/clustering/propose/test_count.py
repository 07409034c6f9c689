"""The estimate of the number of clusters."""

import numpy as np
import pytest
from clustering.examples import blobs, union

import arm_jax as aj
from arm_jax.clustering._rows import unit_rows
from arm_jax.clustering._subspaces import log_likelihood


@pytest.mark.parametrize("k", [1, 2, 7])
def test_estimates_the_number_of_clusters(k):
    X, truth, _ = union([3] * k, [25] * k)
    result = aj.cluster(X)
    assert result.n_clusters == k
    np.testing.assert_array_equal(result.labels, truth)


def test_counts_exact_lines():
    X, truth, _ = union([1] * 5, [24] * 5, noise=0)
    np.testing.assert_array_equal(aj.cluster(X).labels, truth)


def test_densely_sampled_planes_are_not_counted_as_arcs():
    X, _, _ = union([2] * 3, [60] * 3, noise=0.03)
    assert aj.cluster(X).n_clusters == 3


def test_counts_clusters_that_overlap():
    X, truth = blobs()
    result = aj.cluster(X)
    assert result.vote is not None
    assert result.n_clusters == result.likely_counts[0] == 6
    assert len(set(result.likely_counts)) == 5
    assert aj.clustering_error(truth, result.labels) < 0.05


@pytest.mark.filterwarnings("ignore:The number of clusters")
def test_a_stable_split_into_small_clusters_is_not_given_up():
    X, truth = blobs(k=15, n=165, m=20, spread=0.9)
    X = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 20)))[0] @ X
    result = aj.cluster(X)
    assert aj.clustering_error(truth, result.labels) < 0.15 and result.agreement > 0.6
    # By likelihood alone, a single subspace would have won.
    rows, labels = unit_rows(X.T), np.asarray(result.labels)
    assert log_likelihood(rows, 0 * labels, 1) >= log_likelihood(rows, labels, labels.max() + 1)


def test_noise_is_one_cluster():
    result = aj.cluster(np.random.default_rng(0).normal(size=(30, 120)))
    assert result.n_clusters == 1 and "the one that was rejected" in repr(result)


def test_warns_of_runners_up_that_are_far_apart():
    X, _ = blobs(k=15, n=165, m=10, spread=0.9)
    with pytest.warns(RuntimeWarning, match="number of clusters is uncertain") as caught:
        counts = aj.cluster(X).likely_counts
    assert counts.max() > 2 * counts.min() and f"{counts[0]} was taken" in str(caught[0].message)
