"""`complete(preset="exact")` on matrices of known rank."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import arm_jax as aj
from benchmarks.exact import planted

exact = functools.partial(aj.complete, preset="exact")
pytestmark = pytest.mark.usefixtures("x64")


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(("rank", "condition"), [(3, 1.0), (4, 1e3), (10, 5.0)])
def test_it_finds_the_rank_and_recovers_to_rounding(rank, condition):
    L, observed = planted(0, 40, rank, condition, 1.9)
    result = exact(1e20 * L, observed)
    assert error(result.low_rank, 1e20 * L) < 1e-9
    assert (result.rank, result.status) == (rank, aj.Status.CONVERGED)


def test_a_sparse_complex_matrix_in_single_precision():
    data = aj.datasets.low_rank(0, (300, 340), 2, missing=0.955, dtype=np.complex64)
    rows, cols = np.nonzero(data.observed)
    stored = scipy.sparse.coo_array((np.asarray(data.M)[rows, cols], (rows, cols)), data.M.shape)
    result = exact(stored, rank=3)
    assert result.matrix.dtype == np.complex64 and result.rank == 2
    assert error(result.matrix, data.clean) < 1e-4


def test_noise_is_honoured_or_reported():
    data = aj.datasets.low_rank(0, (40, 40), 2, noise=0.1, missing=0.4)
    result = exact(data.M, noise=0.1)
    assert (result.rank, result.status) == (2, aj.Status.CONVERGED)
    assert error(result.matrix, data.clean) < 0.06
    with pytest.warns(RuntimeWarning, match="exactly low rank.*noise="):
        result = exact(data.M, rank=8)
    assert result.status == aj.Status.MAX_ITER and result.n_iter < 200
    assert "No matrix of exactly low rank" in repr(result)


def test_a_row_with_too_few_entries_is_named():
    L, observed = planted(0, 40, 3, 1.0, 4.0)
    observed[7] = False
    with pytest.warns(RuntimeWarning) as caught:
        exact(L, observed)
    assert any("row 7 has only 0" in str(warning.message) for warning in caught)


def test_transformations_and_a_failing_problem_in_the_batch():
    (L, observed), direction = planted(0, 40, 3, 2.0, 3.0), np.eye(40)[::-1] + np.eye(40)
    gaps = np.where(observed, 0, np.nan)

    def loss(t, M):
        result = exact(M + t * direction + gaps, rank=3)
        succeeded = result.status <= aj.Status.MAX_ITER.value
        return jnp.sin(jnp.where(succeeded, result.matrix, 0)).sum(), result.status

    batch = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
    (values, status), slopes = batch(np.array([0, 1e-6, -1e-6, 0]), np.stack([L, L, L, L + np.inf]))
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 2e-6, rtol=1e-4)
    assert (status[0], status[3], slopes[3]) == (aj.Status.CONVERGED, aj.Status.NONFINITE, 0)


def test_the_slope_is_the_given_surrogates():
    """The nuclear norm fails on the problem that log-det solves in the first test."""
    L, observed = planted(0, 40, 3, 1.0, 1.9)
    assert error(exact(L, observed, surrogate=aj.surrogates.arctan()).matrix, L) < 1e-9
    with pytest.warns(RuntimeWarning, match="exactly low rank"):
        convex = exact(L, observed, rank=8, surrogate=aj.surrogates.nuclear(), max_iter=60)
    assert error(convex.matrix, L) > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": aj.surrogates.rank()}, "positive at 1"),
        ({"surrogate": aj.surrogates.truncated_nuclear()}, "by their order"),
        ({"noise": "auto"}, "cannot choose"),
        ({"rank": 0}, "rank"),
        ({"rank": 2, "preset": None}, "bound for preset='exact'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        exact(np.ones((4, 4)), **options)


def test_tracing_needs_a_rank():
    with pytest.raises(TypeError, match="rank="):
        jax.jit(exact)(np.ones((4, 4)))


def test_a_sparse_matrix_gets_the_checks_of_a_dense_one():
    L, observed = planted(0, 40, 3, 1.0, 4.0)
    assert error(exact(scipy.sparse.csr_array(L * observed)).matrix, L) < 1e-9
    with pytest.raises(ValueError, match="row 2, column 3"):
        exact(scipy.sparse.coo_array(([np.inf], ([2], [3])), L.shape))
    with pytest.raises(ValueError, match="No entry of M is observed"):
        exact(scipy.sparse.coo_array(L.shape))


def test_a_large_offset_is_reported():
    L, observed = planted(0, 40, 3, 1.0, 4.0)
    with pytest.warns(RuntimeWarning, match="varies by little beside its offset"):
        exact(L + 1e3, observed)


def test_planted_matrices_have_the_condition_that_was_asked_for():
    clean = aj.datasets.low_rank(0, (40, 40), 4, condition=1e3).clean
    sigma = np.linalg.svd(clean, compute_uv=False)
    np.testing.assert_allclose(sigma[:5] / sigma[0], [1, 0.1, 0.01, 0.001, 0], atol=1e-12)
    np.testing.assert_allclose(np.mean(clean**2), 1)
