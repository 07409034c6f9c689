"""`complete` with its default method."""

import jax
import numpy as np
import pytest

import arm_jax as aj

# The `dtype` fixture enables float64. With the same setting, the other tests reuse its programs.
pytestmark = pytest.mark.usefixtures("x64")


def problem(shape=(100, 100), spectrum=(1,) * 5, fraction=0.4, dtype=np.float32):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(side, len(spectrum))) for side in shape)
    return (left * spectrum @ right.T).astype(dtype), rng.random(shape) < fraction


def error(completion, M):
    return np.linalg.norm(np.asarray(completion.matrix, float) - M) / np.linalg.norm(
        M.astype(float)
    )


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_rank_five_from_forty_percent_at_any_scale(dtype, scale):
    M, observed = problem(dtype=dtype)
    M *= dtype(scale)
    result = aj.complete(M, observed)
    assert error(result, M) < 1e-4 and result.rank == 5
    assert result.status == aj.Status.CONVERGED and result.matrix.dtype == dtype
    assert "rank 5: CONVERGED" in repr(result)


def test_ill_conditioned():
    M, observed = problem(spectrum=np.geomspace(1, 1e-3, 5))
    assert error(aj.complete(M, observed), M) < 1e-4


def test_unobserved_entries_are_never_read():
    M, observed = problem()
    expected = aj.complete(M, observed).matrix
    for filler in (np.nan, np.inf, 1e30):
        found = aj.complete(np.where(observed, M, np.float32(filler)), observed.astype(int))
        np.testing.assert_array_equal(found.matrix, expected)
    np.testing.assert_array_equal(aj.complete(np.where(observed, M, np.nan)).matrix, expected)


def test_noise_is_removed_when_its_size_is_given():
    M, observed = problem()
    noisy = M + np.random.default_rng(1).normal(0, 0.2, M.shape).astype(M.dtype)
    result = aj.complete(noisy, observed, noise=0.2)
    assert result.rank == 5 and np.std(result.matrix - M) < 0.2  # Closer than the data itself.
    assert np.sqrt(np.mean((result.matrix - noisy)[observed] ** 2)) == pytest.approx(0.2, rel=1e-3)


def test_zero_matrix():
    M, observed = problem()
    result = aj.complete(0 * M, observed)
    assert result.status == aj.Status.CONVERGED and not np.any(result.matrix)


def test_nuclear_norm_agrees_with_a_convex_solver(x64):
    cp = pytest.importorskip("cvxpy")
    M, observed = problem((9, 6), (1, 1, 1), 0.6, np.float64)
    Z = cp.Variable(M.shape)
    best = cp.Problem(cp.Minimize(cp.normNuc(Z)), [Z[observed] == M[observed]]).solve(cp.CLARABEL)
    result = aj.complete(M, observed, surrogate=aj.surrogates.nuclear())
    assert np.linalg.norm(result.matrix, "nuc") == pytest.approx(best, rel=1e-4)
    assert best < 0.99 * np.linalg.norm(M, "nuc")  # So this is not mere recovery.


def test_under_jit_no_observed_entry_is_invalid():
    result = jax.jit(aj.complete)(np.ones((2, 2)), np.zeros((2, 2), bool))
    assert result.status == aj.Status.INVALID_PARAMETER and np.isnan(result.matrix).all()


def test_an_unobserved_row_is_reported():
    M, observed = problem()
    observed[7] = False
    with pytest.warns(RuntimeWarning, match="row 7"):
        np.testing.assert_allclose(aj.complete(M, observed).matrix[7], 0, atol=1e-4)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"observed": np.ones((2, 3))}, "observed has shape"),
        ({"observed": np.full((2, 2), 0.5)}, "Boolean mask"),
        ({"observed": np.zeros((2, 2))}, "No entry of M is observed"),
        ({"M": [[1, np.inf], [1, 1]]}, "row 0, column 1"),
        ({"M": [1, 2]}, "M must be 2-D"),
        ({"noise": -1}, "noise must be at least 0"),
        ({"rho": 0.9}, "rho must be at least 1"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        aj.complete(**{"M": np.ones((2, 2)), **changes})


def test_a_run_that_does_not_converge_names_the_exact_preset():
    result = aj.complete(*problem(), rho=1.0, tol=0)
    assert result.status == aj.Status.MAX_ITER and "preset='exact'" in repr(result)
