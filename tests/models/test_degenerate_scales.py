"""Constant, nearly constant, offset and spiked data, through every model."""

import hypothesis.strategies as st
import numpy as np
import pytest
from hypothesis import example, given

import arm_jax as aj

SHAPE, AS_TENSOR = (30, 40), (12, 10, 10)  # Other tests compile programs for these shapes too.
rng = np.random.default_rng(0)
PATTERN, SEEN = np.outer(*map(rng.standard_normal, SHAPE)), rng.random(SHAPE) < 0.8
ALL = np.indices(SHAPE)

LEVELS = st.sampled_from([7.0, -3e-20, 1e20, 0.1])
VARIATIONS = st.sampled_from([0, 1e-7, 1e-5, 1e-3, 1])  # The pattern's size relative to the level.


def represented(M):
    solution = aj.solve(M, 1e3 / abs(M).max())
    return M - solution.E, solution


def recovered(result):
    return np.reshape(result.low_rank, SHAPE), result


def factorized(M):
    model = aj.factorize(M, 0.1, observed=SEEN, rank=3, bounds=(-np.inf, np.inf))
    return model.predict(*ALL), model


MODELS = {
    "complete": lambda M: recovered(aj.complete(M, SEEN)),
    "robust_pca": lambda M: recovered(aj.robust_pca(M)),
    "complete_tensor": lambda M: recovered(
        aj.complete_tensor(M.reshape(AS_TENSOR), SEEN.reshape(AS_TENSOR))
    ),
    "factorize": factorized,
    "solve": lambda M: represented(M / abs(M).max()),  # Its lam depends on the units.
}


@pytest.mark.parametrize("name", MODELS)
@given(level=LEVELS, variation=VARIATIONS)
def test_a_level_and_its_variation_are_kept(name, level, variation):
    M = np.float32(level * (1 + variation * PATTERN))
    found, _ = MODELS[name](M)
    M = M / abs(M).max() if name == "solve" else M
    assert abs(found - M).max() <= abs(M).max() * (0.1 * variation + 1e-3)


@pytest.mark.parametrize("name", MODELS)
@given(level=LEVELS, variation=VARIATIONS, spike=st.sampled_from([1e2, -1e5, 1e10]))
@example(level=7.0, variation=0, spike=1e6 / 7)
def test_a_spike_fails_no_run_and_robust_pca_removes_it(name, level, variation, spike):
    clean = level * (1 + variation * PATTERN)
    M = np.float32(clean)
    M[tuple(np.argwhere(SEEN)[33])] = spike * level
    found, result = MODELS[name](M)
    assert result.status <= aj.Status.MAX_ITER and np.isfinite(found).all()
    if name == "robust_pca":
        np.testing.assert_allclose(found, clean, atol=abs(level) * (0.02 * variation + 1e-3))
