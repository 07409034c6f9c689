import jax
import numpy as np
import optax
import pytest

import arm_jax as aj

W = np.array([[3.0, 1.0], [0.0, 2.0]], np.float32)


def test_training_finds_the_low_rank_model():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(8, 2)) @ rng.normal(size=(2, 6))
    inputs = rng.normal(size=(200, 8))
    targets = inputs @ true + 1 + 0.3 * rng.normal(size=(200, 6))
    optimizer = optax.chain(optax.sgd(0.3), aj.proximal(0.3, weight=0.2))

    def loss(params):
        return ((inputs @ params["W"] + params["b"] - targets) ** 2).sum(axis=1).mean() / 2

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    params = {"W": np.zeros((8, 6), np.float32), "b": np.zeros(6, np.float32)}
    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=100)
    assert np.linalg.matrix_rank(params["W"]) == 2
    np.testing.assert_allclose(params["W"], true, atol=0.1)
    np.testing.assert_allclose(params["b"], 1, atol=0.1)


def test_follows_a_schedule_and_a_mask():
    nuclear = aj.proximal(lambda count: 0.5**count, 2.0, surrogate=aj.surrogates.nuclear())
    optimizer = optax.masked(nuclear, [True, False])
    state = optimizer.init([W, W])
    for tau in (2.0, 1.0):
        (shrunk, spared), state = optimizer.update([W / 2, W / 2], state, [W, W])
        np.testing.assert_allclose(W + shrunk, aj.prox_nuclear(1.5 * W, tau), atol=1e-6)
        np.testing.assert_array_equal(spared, W / 2)


def test_bad_arguments():
    with pytest.raises(ValueError, match="weight must be at least 0"):
        aj.proximal(0.1, -1.0)
    optimizer = aj.proximal(0.1, 1.0)
    with pytest.raises(ValueError, match="no matrix"):
        optimizer.init(W[0])
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(W, optimizer.init(W))
