import itertools

import jax
import numpy as np
import pytest

from arm_jax.datasets import low_rank, union_of_subspaces


def test_clean_samples_lie_in_their_orthonormal_bases(dtype):
    data = jax.device_get(union_of_subspaces(0, dtype=dtype))
    assert data.X.dtype == data.bases.dtype == dtype
    np.testing.assert_array_equal(data.X, data.clean)
    np.testing.assert_array_equal(data.labels, np.repeat(range(3), 40))
    tolerance = 50 * np.finfo(dtype).eps
    for label, basis in enumerate(data.bases):
        samples = data.X[:, data.labels == label]
        np.testing.assert_allclose(basis.T @ basis, np.eye(4), atol=tolerance)
        np.testing.assert_allclose(basis @ basis.T @ samples, samples, atol=tolerance)
        assert np.std(basis.T @ samples) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("angle", [0.0, 0.1, 1.0, np.pi / 2])
def test_every_principal_angle_is_the_one_asked_for(angle):
    bases = np.asarray(union_of_subspaces(1, angle=angle).bases)
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        cosines = np.linalg.svdvals(bases[i].T @ bases[j])
        np.testing.assert_allclose(cosines, 1 if i == j else np.cos(angle), atol=1e-5)


def test_noise_corruption_and_outliers_have_their_sizes_and_leave_the_clean_part_alone():
    data = jax.device_get(union_of_subspaces(0, noise=0.05, corruption=0.2, outliers=0.1))
    np.testing.assert_array_equal(data.clean, union_of_subspaces(0).X)
    inliers = data.labels >= 0
    errors, corrupted = (data.X - data.clean)[:, inliers], data.corrupted[:, inliers]
    assert (~inliers).sum() == 12
    assert corrupted.mean() == pytest.approx(0.2, abs=0.02)
    assert errors[~corrupted].std() == pytest.approx(0.05, rel=0.05)
    assert errors[corrupted].std() > 0.5
    assert data.X[:, ~inliers].std() == pytest.approx(data.clean.std(), rel=0.15)
    for basis in data.bases:
        assert np.linalg.norm(basis.T @ data.X[:, ~inliers]) < 0.5 * np.linalg.norm(
            data.X[:, ~inliers]
        )


def test_a_seed_stands_for_its_key_and_keys_can_be_mapped():
    batch = jax.vmap(union_of_subspaces)(jax.vmap(jax.random.key)(np.arange(2)))
    np.testing.assert_allclose(batch.X[1], union_of_subspaces(1).X, atol=1e-5)
    assert not np.allclose(batch.X[0], batch.X[1])


@pytest.mark.parametrize(
    "bad",
    [
        {"dim": 31},
        {"n_subspaces": 0},
        {"n_per_subspace": 2.5},
        {"noise": -1},
        {"noise": np.inf},
        {"corruption": 10},
        {"outliers": np.nan},
        {"angle": 45},
        {"angle": 1, "dim": 11},
        {"dtype": np.float64},
        {"dtype": int},
    ],
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(bad))}"):
        union_of_subspaces(0, **bad)


def test_a_planted_matrix_has_what_was_asked_for():
    data = low_rank(0, (200, 150), 20, noise=0.1, corruption=0.2, missing=0.3)
    M, clean, observed, corrupted = map(np.asarray, data)
    assert np.linalg.matrix_rank(clean, 1e-3) == 20 and clean.std() == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(np.isnan(M), ~observed)
    shares = observed.mean(), corrupted[observed].mean(), (M - clean)[observed & ~corrupted].std()
    np.testing.assert_allclose(shares, [0.7, 0.2, 0.1], rtol=0.04)
    assert (M - clean)[corrupted].std() == pytest.approx(5 / 3**0.5, rel=0.03)
    np.testing.assert_array_equal(low_rank(0, (200, 150), 20).M, clean)


def test_a_planted_tensor_can_be_complex_and_traced():
    def draw(seed, rank, missing):
        return low_rank(seed, (5, 6, 7), rank, missing=missing, dtype=np.complex64)

    batch = jax.vmap(draw)(np.arange(2), np.array([2, 3]), np.array([0.0, 0.5]))
    np.testing.assert_allclose(batch.M[1], draw(1, 3, 0.5).M, atol=1e-6)
    assert np.linalg.matrix_rank(np.reshape(batch.M[0], (5, 42)), 1e-4) == 2
    assert batch.M[0].imag.std() > 0.1


@pytest.mark.parametrize("changes", [{"shape": 5}, {"rank": 6}, {"missing": 30}, {"dtype": int}])
def test_a_bad_argument_of_low_rank_is_named(changes):
    with pytest.raises(ValueError, match=f"^{next(iter(changes))}"):
        low_rank(**{"key": 0, "shape": (5, 9), "rank": 2} | changes)
