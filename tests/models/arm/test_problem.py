"""The shortcuts by which X is factorised, against a full SVD."""

import jax
import numpy as np
import pytest

import arm_jax as aj
from arm_jax.models.arm import _problem

factorise = jax.jit(_problem.factorise, static_argnums=(1, 2))
rng = np.random.default_rng(0)


def test_wide_data_is_factorised_as_exactly_as_by_an_svd(dtype):
    s = np.r_[np.geomspace(1, 1e3 * np.finfo(dtype).eps, 6), 0, 0]
    left, right = (np.linalg.qr(rng.normal(size=(size, 8)))[0] for size in (8, 400))
    X, atol = ((left * s) @ right.T).astype(dtype), 30 * np.finfo(dtype).eps
    U, found, Vt = factorise(X, True, None)
    np.testing.assert_allclose(found, s, atol=atol)
    np.testing.assert_allclose((U * found[None]) @ Vt, X, atol=atol)
    np.testing.assert_allclose(Vt @ Vt.T, np.diag(s > 0), atol=atol)
    for bad in (np.nan, np.inf):
        X[1, 2] = bad
        assert np.isnan(factorise(X.copy(), True, None)[1]).all()


@pytest.mark.parametrize("side", [30, 1024], ids=["whole SVD", "randomised SVD"])
def test_a_rank_cap_keeps_the_leading_directions(side):
    X = rng.normal(size=(side, 5)) @ rng.normal(size=(5, side))
    noisy = (X + 1e-3 * rng.normal(size=X.shape)).astype(np.float32)
    U, found, Vt = factorise(noisy, True, 6)
    assert Vt.shape == (6, side)
    np.testing.assert_allclose((U * found[None]) @ Vt, X, atol=5e-3)


def test_a_rank_cap_above_the_true_rank_keeps_the_solution():
    U, V = (np.linalg.qr(rng.normal(size=(size, 4)))[0] for size in (12, 30))
    X = (U @ V.T).astype(np.float32)
    capped = aj.solve(X, 10.0, max_rank=6)
    assert capped.Z_reduced.shape == (6, 30)
    np.testing.assert_allclose(capped.Z, V @ V.T, atol=1e-4)
