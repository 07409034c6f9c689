"""`from_function` keeps the values that f read when it was called, and finds the global prox."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj
from arm_jax.prox._from_function import _FromFunction
from arm_jax.surrogates import from_function

SLOPE = 1.0


def reads_a_global(s):
    return SLOPE * s


def mixture(s, weights):
    return SLOPE * jnp.sum(weights * s)


@dataclasses.dataclass
class Linear:  # Not hashable, as dataclasses are by default.
    slope: float

    def __call__(self, s):
        return self.slope * s


@pytest.mark.parametrize("kind", ["global", "cell", "array", "index", "object", "jit", "branch"])
def test_later_changes_to_a_captured_variable_do_not_reach_a_surrogate(kind, monkeypatch):
    cell, array, index, linear = 1, np.ones(2), np.array([0]), Linear(1.0)
    f = {
        "global": reads_a_global,
        "cell": lambda s: cell * s,
        "array": lambda s: jnp.mean(array * s),
        "index": lambda s: (jnp.array([1.0, 2.0]) * s)[index].sum(),
        "object": linear,
        "jit": jax.jit(lambda s: jnp.mean(array * s)),
        "branch": lambda s: jax.lax.cond(s > 1, lambda: jnp.mean(array * s), lambda: cell * s),
    }[kind]
    first = from_function(f)
    monkeypatch.setitem(globals(), "SLOPE", 2.0)
    cell = array[:] = linear.slope = 2
    index[0] = 1
    second = from_function(f)
    array[:] = linear.slope = cell = 7
    assert (first.slope(4.0), second.slope(4.0)) == (1, 2)
    assert (first(3.0), second(3.0), copy.deepcopy(first)(3.0)) == (3, 6, 3)


def test_a_custom_derivative_is_recorded_too():
    def rule(primals, tangents):
        return f(*primals), slope * tangents[0]

    f, slope = jax.custom_jvp(lambda s: s), 1.0
    f.defjvp(rule)
    first, slope = from_function(f), 2.0
    second, slope = from_function(f), 3.0
    assert (first.slope(1.0), second.slope(1.0)) == (1, 2)


def test_other_numbers_reuse_the_solver(traces):
    X, counts = np.random.default_rng(0).normal(size=(3, 5)), []
    for scale in (1, 2.5):
        own = from_function(lambda s, scale=scale: jnp.arctan(s / scale))
        objective = aj.solve(X, 0.5, surrogate=own, max_iter=3).history.objective
        counts.append(len(traces))
        np.testing.assert_allclose(own(2.0), np.arctan(2 / scale), rtol=1e-6)
    assert counts == [1, 1]
    builtin = aj.solve(X, 0.5, surrogate=aj.surrogates.arctan(2.5), max_iter=3)
    np.testing.assert_allclose(objective, builtin.history.objective, rtol=1e-5)


@pytest.mark.parametrize("g", [jax.nn.softplus, jax.nn.relu, lambda s: jnp.where(s < 1, s, 1)])
def test_library_functions_do_not_prevent_reuse(g):
    def structure(c):
        return jax.tree.structure(from_function(lambda s: g(c * s))._astype(np.float32))

    assert structure(2.0) == structure(3.0)


def test_float64_digits_survive_creation_in_float32():
    array = np.array([1 / 3])
    surrogates = [
        from_function(lambda s: s * (1 / 3)),
        from_function(lambda s: (s * array).sum()),
        from_function(mixture, weights=array),
        aj.surrogates.weighted_nuclear(array),
    ]
    with jax.enable_x64(True):
        assert [float(each(1.0)) for each in surrogates] == [1 / 3] * 4
        assert float(surrogates[0].prox(1.0, 1.0)) == pytest.approx(2 / 3, rel=1e-14)


def test_a_float64_array_serves_in_float32(x64):
    third = jnp.array([1 / 3])
    surrogate = from_function(lambda s: jnp.minimum((s * third).sum(), 1e300))
    assert float(surrogate(1.0)) == 1 / 3
    with jax.enable_x64(False):
        assert surrogate.slope(1.0) == np.float32(1 / 3)


def test_values_have_the_bits_of_the_compiled_function():
    """Checkpoints identify a surrogate by the exact bits of its values."""

    def f(s):
        return jnp.tanh(s / 3.0)

    sigma = np.geomspace(1e3, 1e-3, 32, dtype=np.float32)
    np.testing.assert_array_equal(from_function(f)._astype(np.float32)(sigma), jax.jit(f)(sigma))


def test_constants_are_neither_leaves_nor_differentiated():
    surrogate = from_function(lambda s, w: w * (s + 0.1 * (jnp.tanh(s) - 2) ** 2.0), w=1.0)
    assert jax.tree.leaves(surrogate) == [1.0]
    batch = surrogate.replace(w=np.array([1.0, 2.0]))
    np.testing.assert_allclose(jax.vmap(lambda s: s(0.0))(batch), [0.4, 0.8], rtol=1e-6)
    assert np.isfinite(jax.grad(lambda s: s.prox(3.0, 1.0))(surrogate).parameters["w"])


def test_parameters_may_change_shape_while_the_function_is_the_same(monkeypatch):
    surrogate = from_function(mixture, weights=np.ones(2))
    assert surrogate.replace(weights=np.ones(3)).slope(1.0) == 3
    monkeypatch.setitem(globals(), "SLOPE", 2.0)
    with pytest.raises(ValueError, match="call from_function again"):
        surrogate.replace(weights=np.ones(3))(1.0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_parameter_arrays_are_copied(dtype, x64):
    weights = np.ones(1, dtype)
    surrogates = [
        from_function(mixture, weights=weights),
        aj.surrogates.weighted_nuclear(weights),
        aj.surrogates.capped_l1().replace(cap=weights.reshape(())),
    ]
    weights[:] = 5
    assert [each(1.0) * each(2.0) for each in surrogates] == [2, 2, 1]


def test_a_pickle_keeps_the_numbers(monkeypatch):
    surrogate = from_function(reads_a_global)
    stored = [pickle.dumps(each) for each in (surrogate, surrogate._astype(np.float32))]
    monkeypatch.setitem(globals(), "SLOPE", 2.0)
    assert [pickle.loads(each)(3.0) for each in stored] == [3, 3]
    monkeypatch.setitem(globals(), "reads_a_global", jnp.square)
    with pytest.warns(RuntimeWarning, match="traces to other operations"):
        assert pickle.loads(stored[0])(3.0) == 9


def test_a_pickle_that_holds_the_bare_function_loads():
    loaded = object.__new__(_FromFunction)
    loaded.__setstate__({"function": mixture, "arguments": {"weights": np.array([0.5, 1.5])}})
    assert loaded.slope(5.0) == 2


def test_a_released_pickle_that_holds_its_numbers_as_leaves_loads(monkeypatch):
    """Release 0f53511 pickled a surrogate in this form once a model had cast it."""
    restore, (source, signatures, texts, numbers) = from_function(
        reads_a_global
    ).function.__reduce__()
    monkeypatch.setitem(globals(), "SLOPE", 2.0)
    loaded = object.__new__(_FromFunction)
    function = restore(source, signatures, texts, ())
    loaded.__setstate__({"function": function, "arguments": {}, "captured": numbers})
    assert loaded(3.0) == 3


@pytest.mark.parametrize("own", [False, True])
def test_the_scalar_prox_needs_no_implicit_promotion(own, dtype):
    sigma = np.array([3.0, 0.5], dtype)
    builtin = aj.surrogates.arctan(2.0)
    surrogate = from_function(lambda s: jnp.arctan(s / 2)) if own else builtin
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        x, slope = jax.jvp(lambda a: surrogate.prox(a, 0.5), (sigma,), (np.ones_like(sigma),))
    x = np.asarray(x)
    np.testing.assert_allclose(x + 1 / (4 + x**2), sigma, rtol=1e-6)
    np.testing.assert_allclose(slope, 1 / (1 - 2 * x / (4 + x**2) ** 2), rtol=1e-5)


@pytest.mark.parametrize("constant", [0.0, 3.0, -0.4, 1e4])
def test_a_constant_leaves_the_zeros_of_the_prox_exact(constant, dtype):
    lifted = from_function(lambda s, c: c + s, c=constant)
    sigma = np.concatenate([np.geomspace(1e-30, 0.9999, 200), np.linspace(1.001, 5, 56)])
    shrunk = np.asarray(lifted.prox(sigma.astype(dtype), 1.0))
    np.testing.assert_array_equal(shrunk > 0, sigma > 1)
    np.testing.assert_allclose(shrunk, np.maximum(sigma - 1, 0), atol=8 * np.finfo(dtype).eps)


def test_the_prox_finds_the_best_of_many_minima_for_any_number_of_values():
    """Each of about 25 waves holds a local minimum. The values fill more than one block."""
    wavy = from_function(lambda s: s + jnp.sin(20 * s) / 20)
    a, x = np.linspace(6, 10, 1025), np.linspace(0, 10, 10001)[:, None]

    def objective(x):
        return 4 * (x + np.sin(20 * x) / 20) + (x - a) ** 2 / 2

    found = np.asarray(wavy.prox(a.reshape(25, 41), 4.0), float).ravel()
    np.testing.assert_allclose(objective(found), objective(x).min(axis=0), atol=1e-4)
