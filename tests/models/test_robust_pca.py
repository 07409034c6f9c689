"""`robust_pca` on low-rank matrices with known gross errors."""

import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj

# The `dtype` fixture enables float64. With the same setting, the other tests reuse its programs.
pytestmark = pytest.mark.usefixtures("x64")

SHAPE = 50, 60


def planted(shape=SHAPE, rank=3, share=0.1, size=5.0, dtype=np.float32):
    """A low-rank matrix with entries of unit variance, and gross errors for it."""
    rng = np.random.default_rng(7)
    L = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])) / rank**0.5
    S = (rng.random(shape) < share) * rng.uniform(-size, size, shape)
    return L.astype(dtype), S.astype(dtype)


def error(found, truth):
    truth = truth.astype(float)
    return np.linalg.norm(np.asarray(found, float) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_recovers_both_parts_in_any_units(dtype, scale):
    L, S = (part * dtype(scale) for part in planted(dtype=dtype))
    parts = aj.robust_pca(L + S)
    assert error(parts.low_rank, L) < 1e-3 and error(parts.sparse, S) < 1e-3
    assert parts.low_rank.dtype == parts.sparse.dtype == parts.lam.dtype == dtype
    assert "50 x 60, rank 3: CONVERGED" in repr(parts)


@pytest.mark.parametrize("size", [0.3, 50, 1e4, 1e12])
def test_the_size_of_the_errors_does_not_matter(size):
    L, S = planted(share=0.15, size=size)
    assert error(aj.robust_pca(L + S).low_rank, L) < 1e-3


def test_a_large_offset():
    L, S = planted()
    parts = aj.robust_pca(L + S + 1000)
    assert error(np.asarray(parts.low_rank) - 1000, L) < 1e-2 and parts.rank == 4


def test_mostly_dark_columns():
    L, S = planted()
    L[:, :40] *= 0.01
    assert error(aj.robust_pca(L + S).low_rank, L) < 1e-3


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_matrix_is_its_own_low_rank_part(value):
    parts = aj.robust_pca(np.full(SHAPE, value, np.float32))
    np.testing.assert_allclose(parts.low_rank, value, rtol=1e-3)
    assert parts.status == aj.Status.CONVERGED


def test_columns_far_larger_than_the_others_are_named():
    L, _ = planted()
    L[:, [4, 9]] *= 1000
    with pytest.warns(RuntimeWarning, match=r"Whole samples.*: 4, 9, counting"):
        aj.robust_pca(L)


def test_a_column_that_goes_partly_into_the_errors_is_named():
    L, _ = planted()
    L[:, 4] *= 30
    with pytest.warns(RuntimeWarning, match=r"Whole samples, or much of them, .*: 4, counting"):
        parts = aj.robust_pca(L)
    assert error(parts.low_rank[:, 4], L[:, 4]) > 0.05
    assert np.mean(np.abs(parts.sparse[:, 4]) > 0.1) < 0.75


@pytest.mark.filterwarnings("error")
def test_frequent_errors_of_one_sign_in_one_column_name_no_line():
    L = planted()[0] + 5
    M = L.copy()
    M[::4, 4] += 20
    assert error(aj.robust_pca(M).low_rank, L) < 1e-2


@pytest.mark.parametrize("ones", [0.15, 0.5, 0.8])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (30, 0), (1, 3)])
def test_a_clean_indicator_that_goes_into_the_errors_is_named(ones, scale, offset):
    M = scale * (planted()[0] + offset)
    M[:, 7] = np.random.default_rng(1).random(len(M)) < ones
    with pytest.warns(RuntimeWarning, match=r"Whole samples.*: 7, counting"):
        parts = aj.robust_pca(M)
    assert np.std(M[:, 7] - parts.low_rank[:, 7]) > 0.8 * np.std(M[:, 7])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0.05, 0.1, 0.2])
@pytest.mark.parametrize("size", [0.3, 5, 1e3])
def test_scattered_errors_name_no_line_even_in_a_constant_column(share, size):
    L, S = planted(share=share, size=size)
    L[:, 7] = 0
    assert error(aj.robust_pca(L + S).low_rank, L) < 1e-2


@pytest.mark.filterwarnings("error")
def test_an_object_that_moves_over_a_still_background_names_no_pixel():
    background = np.repeat(np.linspace(0, 1, 50, dtype=np.float32)[:, None], 60, axis=1)
    film = background.copy()
    for frame in range(60):
        film[10 + frame // 6 : 13 + frame // 6, frame] = 2
    assert error(aj.robust_pca(film).low_rank, background) < 1e-2


def test_arctan_recovers_what_the_nuclear_norm_cannot():
    L, S = planted(rank=10)
    assert error(aj.robust_pca(L + S).low_rank, L) < 1e-3
    convex = aj.robust_pca(L + S, surrogate=aj.surrogates.nuclear())
    assert error(convex.low_rank, L) > 1e-2 and convex.lam == pytest.approx(60**-0.5)


def test_gaps_are_filled_and_never_read():
    L, S = planted()
    seen = np.random.default_rng(1).random(SHAPE) < 0.8
    parts = aj.robust_pca(np.where(seen, L + S, np.nan))
    assert error(parts.low_rank, L) < 1e-3 and not np.asarray(parts.sparse)[~seen].any()
    masked = aj.robust_pca(np.where(seen, L + S, np.inf), observed=seen)
    np.testing.assert_array_equal(masked.low_rank, parts.low_rank)


def test_dense_noise_stays_out_of_both_parts():
    L, S = planted()
    M = L + S + np.random.default_rng(1).normal(0, 0.1, SHAPE).astype(L.dtype)
    parts = aj.robust_pca(M, noise=0.1)
    assert parts.rank == 3 and error(parts.low_rank, L) < 0.06
    assert np.std(M - parts.low_rank - parts.sparse) == pytest.approx(0.1, rel=0.02)


def test_l21_finds_corrupted_columns():
    M, _ = planted()
    M[:, ::6] = np.random.default_rng(1).normal(size=(50, 10))
    found = np.asarray(aj.robust_pca(M, loss="l21").sparse).any(axis=0)
    np.testing.assert_array_equal(np.flatnonzero(found), np.arange(0, 60, 6))


@pytest.mark.parametrize("loss, share", [(aj.penalties.huber(0.1), 0.1), ("fro", 0)])
def test_default_weights_of_the_smooth_losses_remove_noise(loss, share):
    L, S = planted(share=share)
    M = L + S + np.random.default_rng(1).normal(0, 0.1, SHAPE).astype(L.dtype)
    parts = aj.robust_pca(M, loss=loss)
    assert parts.rank == 3 and error(parts.low_rank, L) < 0.08


def test_own_loss_sees_the_true_shape():
    shapes = set()

    def prox(A, tau):
        shapes.add(A.shape)
        return jnp.maximum(A - tau, 0)

    L, S = planted()
    parts = aj.robust_pca(L + abs(S), loss=aj.penalties.from_prox(jnp.sum, prox))
    assert shapes == {SHAPE} and error(parts.low_rank, L) < 1e-3


@pytest.mark.parametrize("noise, seen", [(0.0, 1.0), (0.2, 0.8)])
def test_nuclear_norm_agrees_with_a_convex_solver(noise, seen):
    cp = pytest.importorskip("cvxpy")
    M, lam = sum(planted((14, 12), share=0.2)), 0.3
    observed = np.random.default_rng(1).random(M.shape) < seen
    L, S = cp.Variable(M.shape), cp.Variable(M.shape)
    fits = cp.norm((M - L - S)[observed]) <= noise * observed.sum() ** 0.5
    best = cp.Problem(cp.Minimize(cp.normNuc(L) + lam * cp.sum(cp.abs(S))), [fits]).solve(
        cp.CLARABEL
    )
    options = {"observed": observed, "noise": noise, "surrogate": aj.surrogates.nuclear()}
    fixed_mu = {"mu0": 3.0, "rho": 1.0, "tol": 1e-6}
    for schedule, tolerance in [({}, 1e-2), (fixed_mu, 1e-4)]:
        parts = aj.robust_pca(M, lam, max_iter=2000, **options, **schedule)
        found = np.linalg.norm(parts.low_rank, "nuc") + lam * abs(parts.sparse).sum()
        assert found == pytest.approx(best, rel=tolerance)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"M": [[1, np.inf], [1, 1]]}, "row 0, column 1"),
        ({"lam": 0}, "lam must be positive"),
        ({"loss": "l3"}, "loss is 'l3'"),
        ({"noise": -1}, "noise must be at least 0"),
        ({"noise": "auto"}, "only complete"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        aj.robust_pca(**{"M": np.ones((2, 2)), **changes})
