import tracemalloc

import jax
import numpy as np
import pytest

import arm_jax as aj
from arm_jax._core import _memory

N = 12_000


@pytest.fixture(scope="module")
def many():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], N // 3)
    X = np.hstack([rng.normal(size=(16, 3)) @ rng.normal(size=(3, N // 3)) for _ in range(3)])
    return (X + 0.02 * rng.normal(size=X.shape)).astype(np.float32), truth


@pytest.fixture(scope="module")
def first(many):
    return aj.cluster(many[0], 3, landmarks=150)


def test_automatic_path_repeats_itself_and_allocates_nothing_quadratic(many, first):
    X, truth = many  # `first` has compiled the solver, so compiling adds nothing to the peak.
    tracemalloc.start()
    result = aj.cluster(X, 3, landmarks=150)
    scores, peak = result.outlier_scores, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < N * N / 4
    np.testing.assert_array_equal(result.labels, first.labels)
    np.testing.assert_array_equal(result.landmarks, first.landmarks)
    assert aj.clustering_error(truth, result.labels) < 0.002
    assert scores.shape == (N,) and np.median(scores) < 0.05
    assert len(set(result.landmarks.tolist())) == result.solution.E.shape[1] == 150
    assert "150 landmarks" in str(result)


def test_fixed_lam_solves_all_samples_and_jits(many):
    X, truth = many
    X = X * (np.arange(N) != N - 1)
    run = jax.jit(lambda X: aj.cluster(X, 3, lam=1e-3, landmarks=150, max_iter=60))
    result = run(X)
    assert result.solution.E.shape == X.shape
    assert np.mean(result.labels != truth) < 0.002 and result.labels[-1] == 0
    np.testing.assert_array_equal(run(np.nan * X).labels, -1)


def test_landmarks_are_the_default_above_the_threshold_only():
    def landmarks(n, **options):
        # With a stage in place of the solver, there is far less to trace.
        def run(X):
            return aj.cluster(X, 3, preset="motion", representation=lambda X: X.T @ X, **options)

        return jax.eval_shape(run, jax.ShapeDtypeStruct((16, n), np.float32)).landmarks

    assert landmarks(5001).shape == (4000,)
    assert landmarks(5001, landmarks=False) is None and landmarks(5000) is None


def test_the_key_picks_the_landmarks(many, first):
    other = aj.cluster(many[0], 3, landmarks=150, key=1)
    assert len(np.intersect1d(first.landmarks, other.landmarks)) < 20


def test_estimates_the_number_from_landmarks(many):
    assert aj.cluster(many[0], landmarks=150).n_clusters == 3


def test_what_cannot_fit_is_refused_with_its_size(many, first, monkeypatch):
    monkeypatch.setattr(_memory, "_host_memory", lambda: 10**9)
    with pytest.raises(MemoryError, match=r"12,000 x 12,000.*2\.3 GB.*Use the labels"):
        _ = first.affinity
    for options in ({}, {"lam": 1.0}):
        with pytest.raises(MemoryError, match="12,000 x 12,000.*landmarks"):
            aj.cluster(many[0], 3, landmarks=False, **options)
