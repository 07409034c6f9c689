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
        return ((inputs @ params["W"] + params["b"][None] - targets) ** 2).sum(axis=1).mean() / 2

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


MODEL = {"W": W, "b": np.ones(2, np.float32)}
NO_STEP = jax.tree.map(np.zeros_like, MODEL)


@pytest.mark.parametrize("weight", [2.0, 2, lambda count: 2.0], ids=["float", "int", "schedule"])
def test_injected_hyperparameters_can_be_changed(weight):
    optimizer = optax.inject_hyperparams(aj.proximal)(learning_rate=0.1, weight=weight)
    state = optimizer.init(MODEL)
    state.hyperparams["learning_rate"] = np.float32(0.5)
    updates, _ = jax.jit(optimizer.update)(NO_STEP, state, MODEL)
    np.testing.assert_allclose(W + updates["W"], aj.prox_arctan(W, 1.0), atol=1e-6)


def test_an_injected_surrogate_must_be_static():
    options = {"learning_rate": 0.5, "weight": 2.0, "surrogate": aj.surrogates.nuclear()}
    with pytest.raises(TypeError, match='static_args="surrogate"'):
        optax.inject_hyperparams(aj.proximal)(**options).init(MODEL)
    optimizer = optax.inject_hyperparams(aj.proximal, static_args="surrogate")(**options)
    updates, _ = optimizer.update(NO_STEP, optimizer.init(MODEL), MODEL)
    np.testing.assert_allclose(W + updates["W"], aj.prox_nuclear(W, 1.0), atol=1e-6)


def test_tree_map_params_reaches_the_other_states():
    optimizer = optax.chain(optax.trace(0.9), aj.proximal(0.1, 1.0))
    momentum, own = optax.tree_map_params(optimizer, lambda x: x + 1, optimizer.init(MODEL))
    np.testing.assert_array_equal(momentum.trace["W"], np.ones((2, 2)))
    assert own.count == 0


def test_a_group_may_hold_only_biases():
    groups = {"matrices": aj.proximal(0.5, 2.0), "biases": aj.proximal(0.5, 9.0)}
    optimizer = optax.multi_transform(groups, {"W": "matrices", "b": "biases"})
    updates, _ = optimizer.update(NO_STEP, optimizer.init(MODEL), MODEL)
    np.testing.assert_allclose(W + updates["W"], aj.prox_arctan(W, 1.0), atol=1e-6)
    np.testing.assert_array_equal(updates["b"], 0)

    optimizer = optax.masked(groups["biases"], {"W": False, "b": True})
    np.testing.assert_equal(optimizer.update(MODEL, optimizer.init(MODEL), MODEL)[0], MODEL)


def test_half_precision_weights_under_strict_promotion():
    optimizer, half = aj.proximal(0.5, 2.0), jax.numpy.asarray(W, "float16")
    with jax.numpy_dtype_promotion("strict"):
        update, _ = optimizer.update(0 * half, optimizer.init(half), half)
    np.testing.assert_array_equal(update, (aj.prox_arctan(W, 1.0) - W).astype("float16"))


def test_kernels_are_spared_with_one_warning_unless_they_have_a_view():
    kernel = np.random.default_rng(0).normal(size=(2, 3, 4)).astype(np.float32)
    optimizer = aj.proximal(0.5, 2.0)
    with pytest.warns(RuntimeWarning, match=r"shape \(2, 3, 4\).*as_matrix") as caught:
        state = optimizer.init([kernel, kernel])
        updates, _ = optimizer.update([kernel, kernel], state, [kernel, kernel])
    assert len(caught) == 1 and np.array_equal(updates[0], kernel)

    optimizer = aj.proximal(0.5, 2.0, as_matrix=lambda W: W.swapaxes(0, 1).reshape(3, 8))
    update, _ = optimizer.update(0 * kernel, optimizer.init(kernel), kernel)
    expected = aj.prox_arctan(kernel.swapaxes(0, 1).reshape(3, 8), 1.0)
    np.testing.assert_allclose((kernel + update).swapaxes(0, 1).reshape(3, 8), expected, atol=1e-6)
    with pytest.raises(ValueError, match="only rearrange"):
        aj.proximal(0.5, 2.0, as_matrix=lambda W: W[0]).update(kernel, state, kernel)


def test_frozen_leaves_have_no_update():
    optimizer, model = aj.proximal(0.5, 2.0), {"frozen": W, "activation": jax.nn.relu, "W": W}
    steps = {"frozen": None, "activation": None, "W": 0 * W}
    updates, _ = optimizer.update(steps, optimizer.init(model), model)
    assert updates["frozen"] is updates["activation"] is None
    np.testing.assert_allclose(W + updates["W"], aj.prox_arctan(W, 1.0), atol=1e-6)
