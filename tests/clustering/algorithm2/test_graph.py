import jax
import numpy as np
import pytest

import arm_jax as aj


def papers_affinity(Z, alpha):
    U, s, _ = np.linalg.svd(np.asarray(Z, float))
    rows = (U * np.sqrt(s))[:, s > 1e-5 * s[0]]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.abs(rows @ rows.T) ** (2 * alpha)


def low_rank(rank, dtype=np.float32):
    rng = np.random.default_rng(rank)
    return (rng.normal(size=(12, rank)) @ rng.normal(size=(rank, 12))).astype(dtype)


@pytest.mark.parametrize("alpha", [0.75, 2, 4])
@pytest.mark.parametrize("rank", [1, 3, 12])
def test_follows_the_papers_formula(rank, alpha, dtype):
    Z = low_rank(rank, dtype)
    W = aj.affinity(Z, alpha)
    assert W.dtype == dtype
    np.testing.assert_allclose(W, papers_affinity(Z, alpha), atol=300 * np.finfo(dtype).eps)


def test_ignores_the_scale_of_the_coefficients():
    Z = low_rank(3)
    np.testing.assert_allclose(aj.affinity(1e-8 * Z), aj.affinity(Z), atol=1e-5)


def test_an_unused_sample_has_no_links():
    Z = low_rank(3)
    Z[4] = 0
    W = np.asarray(aj.affinity(Z))
    assert not W[4].any()
    np.testing.assert_allclose(np.delete(np.diag(W), 4), 1, atol=1e-5)
    assert not aj.affinity(0 * Z).any()


def test_derivative_at_low_rank_matches_differences(x64):
    left, right, step = np.random.default_rng(0).normal(size=(3, 12, 3))

    def total(t):
        return aj.affinity((left + t * step) @ right.T).sum()

    slope = jax.jit(jax.grad(total))(0.0)
    np.testing.assert_allclose(slope, (total(1e-6) - total(-1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 3)),), "coefficients must be square"),
        (([[np.nan]],), "coefficients must be finite"),
        ((low_rank(3), 0), "alpha must be positive"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        aj.affinity(*arguments)
