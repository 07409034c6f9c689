"""The fast routes to the spectral prox and to the row space, against a full SVD."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj
from arm_jax.models.arm import _row_space
from arm_jax.prox import _low_rank

R, N, TAU = 40, 70, 0.5
ARCTAN = aj.surrogates.arctan()
low_rank_prox = jax.jit(_low_rank.low_rank_prox)
factorise = jax.jit(_row_space.factorise, static_argnums=(1, 2))

rng = np.random.default_rng(0)
U, V = (np.linalg.qr(rng.normal(size=(size, R)))[0] for size in (R, N))
LOW_RANK = np.r_[5, 4, 3, 2, 1, np.geomspace(1e-2, 1e-4, R - 5)]


def changed(where, value):
    s = LOW_RANK.copy()
    s[where] = value
    return s


def prox_after_a_low_rank_step(s, dtype):
    """The prox of U diag(s) V^T, warm-started from LOW_RANK, and whether the block gave it."""
    tau, surrogate = dtype(TAU), ARCTAN._astype(dtype)
    first, second = (((U * values) @ V.T).astype(dtype) for values in (LOW_RANK, s))
    _, warm = low_rank_prox(first, tau, surrogate, _low_rank.cold_start((R, N), dtype))
    assert warm.wait == 0
    J, warm = low_rank_prox(second, tau, surrogate, warm)
    return J, bool(warm.wait == 0)


@pytest.mark.parametrize(
    ("s", "block_suffices"),
    [
        pytest.param(1.1 * LOW_RANK, True, id="the rank stays low"),
        pytest.param(changed(-1, 3.0), False, id="a direction appears outside the block"),
        pytest.param(changed(-1, 1.01 * TAU), False, id="one just passes the threshold"),
        pytest.param(changed(slice(5, 30), 1.0), False, id="the rank outgrows the block"),
        pytest.param(changed(slice(5, None), 0.99 * TAU), False, id="the tail is near it"),
    ],
)
def test_the_block_is_used_only_where_it_is_right(s, block_suffices, dtype):
    J, by_block = prox_after_a_low_rank_step(s, dtype)
    expected = (U * np.asarray(ARCTAN.prox(s, TAU))) @ V.T
    np.testing.assert_allclose(J, expected, atol=300 * np.finfo(dtype).eps)
    assert by_block == block_suffices


def test_values_that_the_gram_matrix_cannot_resolve(dtype):
    eps = np.finfo(dtype).eps
    s = changed(0, 10 / np.sqrt(eps))
    J, _ = prox_after_a_low_rank_step(s, dtype)
    expected = (U * np.asarray(ARCTAN.prox(s, TAU))) @ V.T
    np.testing.assert_allclose(J, expected, atol=3 * eps * s[0])


def test_long_data_is_factorised_as_exactly_as_by_an_svd(dtype):
    s = np.r_[np.geomspace(1, 1e3 * np.finfo(dtype).eps, 6), 0, 0]
    left, right = (np.linalg.qr(rng.normal(size=(size, 8)))[0] for size in (8, 400))
    X, atol = ((left * s) @ right.T).astype(dtype), 30 * np.finfo(dtype).eps
    factors = factorise(X, True, None)
    np.testing.assert_allclose(factors.s, s, atol=atol)
    np.testing.assert_allclose((factors.U * factors.s[None]) @ factors.Vt, X, atol=atol)
    np.testing.assert_allclose(factors.Vt @ factors.Vt.T, np.diag(s > 0), atol=atol)
    for bad in (np.nan, np.inf):
        X[1, 2] = bad
        assert np.isnan(factorise(X.copy(), True, None).s).all()


@pytest.mark.parametrize("side", [30, 1024], ids=["whole SVD", "sketched"])
def test_a_rank_cap_keeps_the_leading_directions(side):
    X = rng.normal(size=(side, 5)) @ rng.normal(size=(5, side))
    noisy = (X + 1e-3 * rng.normal(size=X.shape)).astype(np.float32)
    factors = factorise(noisy, True, 6)
    assert factors.Vt.shape == (6, side)
    np.testing.assert_allclose((factors.U * factors.s[None]) @ factors.Vt, X, atol=5e-3)


def test_a_rank_cap_above_the_true_rank_keeps_the_solution():
    X = (U[:, :4] @ V[:, :4].T).astype(np.float32)
    capped = aj.solve(X, 10.0, max_rank=6)
    assert capped.Z_reduced.shape == (6, N)
    np.testing.assert_allclose(capped.Z, V[:, :4] @ V[:, :4].T, atol=1e-4)


@pytest.mark.parametrize("rows", [5, 40])
def test_a_failure_of_lapack_is_retried(rows, monkeypatch):
    A = jnp.asarray(np.random.default_rng(0).normal(size=(rows, 50)), jnp.float32)
    expected = aj.prox_arctan(A, 1.0)

    def fails_at_first(G, eigh=jnp.linalg.eigh, **options):
        mark = jnp.where(jnp.allclose(jnp.trace(G), jnp.sum(A * A)), jnp.nan, 1.0)
        return tuple(mark * part for part in eigh(G, **options))

    monkeypatch.setattr(jnp.linalg, "eigh", fails_at_first)
    warm = _low_rank.cold_start(A.shape, A.dtype)
    J, _ = _low_rank.low_rank_prox(A, jnp.float32(1), aj.surrogates.arctan(), warm)
    np.testing.assert_allclose(J, expected, atol=1e-4)
