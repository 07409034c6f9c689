"""Learning pytrees of numbers, surrogates and penalties."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import arm_jax as aj


def test_any_pytree_comes_back_in_its_structure():
    def objective(p):
        (f, loss), x = p["parts"], p["x"]
        misses = f.scale - 0.2, loss.parameters["delta"] - 3, x + 2, *(p["w"] - jnp.arange(2.0))
        return sum(miss**2 for miss in misses) + (p["y"] - 1.5) ** 2

    parts = aj.surrogates.arctan(), aj.penalties.huber()
    start = {"parts": parts, "x": 1, "w": jnp.ones(2), "name": "kept", "index": np.arange(2)}
    start["y"] = np.int64(1)
    fit = aj.learn(objective, start)
    learned = fit.parameters
    assert learned["name"] == "kept" and learned["index"] is start["index"]
    assert learned["parts"][0].scale == pytest.approx(0.2, abs=0.01)
    assert learned["x"] == pytest.approx(-2, abs=0.01) and type(learned["x"]) is float
    assert learned["y"] == pytest.approx(1.5, abs=0.01)
    assert fit.loss == pytest.approx(float(objective(learned)), abs=1e-6) and fit.loss < 1e-3
    assert len(fit.losses) == 100 and fit.losses[0] == pytest.approx(float(objective(start)))
    assert "Learning after 100 steps" in repr(fit)
    assert len(fit.path) == 100 and fit.path[0] is start and fit.path[7]["name"] == "kept"
    assert fit.losses[7] == pytest.approx(float(objective(fit.path[7])), rel=1e-5)


def test_parameters_stay_where_they_are_valid():
    """The objective keeps falling beyond the end of each parameter's range."""
    start = aj.surrogates.schatten(0.5), aj.surrogates.arctan()
    schatten, arctan = aj.learn(lambda p: p[1].scale - p[0].p, start).parameters
    assert schatten.p == 1 and 0 < arctan.scale < 0.01
    own = aj.surrogates.from_function(lambda s, g: g * s, g=0.5).within(g=(None, None))
    with pytest.warns(RuntimeWarning, match="not finite.*must stay increasing"):
        assert -1e-6 < aj.learn(lambda f: f(1.0), own).parameters.parameters["g"] < 0.01


def test_a_parameter_stays_in_its_declared_range_or_else_keeps_its_sign():
    cases = [  # The start, the range, where the objective is least, and the result.
        (1.0, None, -2, 0),
        (-1.0, None, 2, 0),
        (0.0, None, -2, -2),
        (1.0, (None, None), -2, -2),
        (1.0, (-0.7, None), -2, -0.7),
        (-1.0, (None, 0.3), 2, 0.3),
        (1.0, (0.7, 3), -2, 0.7),
        (0.7, (0.7, 3), 2, 2),
        (-1.0, (-3, -0.7), -5, -3),
    ]
    own = aj.surrogates.from_function(lambda s, c: s + c, c=0.0).named("mine")
    start = [own.replace(c=c).within(**{"c": ends} if ends else {}) for c, ends, *_ in cases]
    start[0] = aj.penalties.spectral(start[0])
    *_, targets, expected = zip(*cases, strict=True)

    def values(fs):
        return jnp.array([f.parameters["c"] for f in fs])

    learned = aj.learn(lambda fs: jnp.sum((values(fs) - jnp.array(targets, float)) ** 2), start)
    np.testing.assert_allclose(values(learned.parameters), expected, atol=0.01)
    assert values(learned.parameters)[0] > 0 > values(learned.parameters)[1]
    assert str(learned.parameters[-1]) == "mine" and learned.parameters[-1].ranges["c"].low == -3


def test_a_step_to_where_the_objective_is_nan_is_shortened():
    fit = aj.learn(lambda x: x - 0.01 * jnp.log(x), 1.0)
    assert fit.parameters == pytest.approx(0.01, rel=0.1) and len(fit.losses) == 100


def test_the_result_is_never_worse_than_the_start():
    with pytest.warns(RuntimeWarning, match="no minimum"):
        fit = aj.learn(lambda x: x**2, 0.1, optimizer=optax.sgd(-1.0), steps=3)
    assert fit.parameters == 0.1 and fit.losses[-1] > fit.loss and "nothing beat" in repr(fit)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda p: jnp.round(p["a"]) + p["b"] ** 2, r"in start\['a'\] was zero.*Check that"),
        (lambda p: jnp.sqrt(p["a"] - 1) + p["b"], "not finite at step 0.*debug_nans"),
    ],
)
def test_a_useless_gradient_is_reported(objective, message):
    with pytest.warns(RuntimeWarning, match=message):
        assert aj.learn(objective, {"a": 1.0, "b": 1.0}, steps=3).parameters["a"] == 1


@pytest.mark.parametrize(
    ("objective", "start", "message"),
    [
        (jnp.square, np.ones(2), "one real number"),
        (jnp.square, aj.surrogates.nuclear(), "nothing to learn"),
        (jnp.square, np.nan, "Start from finite"),
        (jnp.abs, 1j, "complex"),
        (1.0, jnp.square, "Pass a function"),
    ],
)
def test_mistakes_are_named(objective, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aj.learn(objective, start)


def test_an_optimiser_with_a_line_search():
    optimizer = optax.chain(optax.sgd(50.0), optax.scale_by_backtracking_linesearch(30))
    fit = aj.learn(lambda x: (x - 3) ** 2, 1.0, optimizer=optimizer, steps=3)
    assert np.all(np.diff(fit.losses) < 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("unit", "start"), [(1e-12, 1.0), (1, 1e-12), (1, 1e12), (1e-12, np.full(9, -1e-15))]
)
def test_units_do_not_matter(unit, start):
    fit = aj.learn(lambda p: unit * jnp.sum((p - 3) ** 2), start)
    np.testing.assert_allclose(fit.parameters, 3, rtol=1e-3)
    assert len(fit.losses) == len(fit.path) == 100 and fit.path[0] is start


@pytest.mark.parametrize(
    ("objective", "optimizer", "message"),
    [
        (lambda p: 1e-12 * (p - 3) ** 2, optax.sgd(0.1), "no minimum: changing start alone"),
        (jnp.negative, None, "nearly overflowed"),
    ],
)
def test_an_end_that_is_no_minimum_is_reported(objective, optimizer, message):
    with pytest.warns(RuntimeWarning, match=message):
        assert np.isfinite(aj.learn(objective, 1.0, optimizer=optimizer, steps=20).parameters)


def test_the_default_sees_jumps():
    """The gradient points towards 0, and cannot see the stairs that rise on the way there."""
    fit = aj.learn(lambda x: x + 0.2 * jnp.ceil(10 * abs(x - 3.03)), 1.0, steps=30)
    assert fit.parameters == pytest.approx(3, abs=0.2)


@pytest.mark.filterwarnings("error")
def test_masks_and_labels_have_the_structure_of_the_start():
    start = {"f": aj.surrogates.arctan().named("f"), "box": aj.penalties.box(0, 1), "tau": 1.0}
    frozen = jax.tree.map(lambda _: False, start) | {"tau": True}
    adam, nothing = optax.adam(0.1), optax.set_to_zero()

    def learned(optimizer):
        fit = aj.learn(
            lambda p: (p["f"].scale - 2) ** 2 + (p["tau"] - 3) ** 2, start, optimizer=optimizer
        )
        return round(fit.parameters["f"].scale, 1), round(fit.parameters["tau"], 1)

    assert learned(optax.chain(adam, optax.masked(nothing, frozen))) == (2, 1)
    assert learned(optax.partition({0: nothing, 1: adam}, {"f": 0, "box": 0, "tau": 1})) == (1, 3)
    assert learned(optax.MultiSteps(optax.chain(adam, optax.masked(nothing, frozen)), 1)) == (2, 1)
    with pytest.raises(TypeError, match="cannot serve.*lookahead"):
        learned(optax.lookahead(adam, 5, 0.5))


@pytest.mark.filterwarnings("error")
def test_a_start_of_zero_finds_its_units():
    fit = aj.learn(lambda p: (p[0] / 3e-19 - 1) ** 2 + (p[1] / 2e-6 + 1) ** 2, [0.0, 0.0])
    np.testing.assert_allclose(fit.parameters, [3e-19, -2e-6], rtol=1e-3)


def test_a_start_that_no_step_beats_is_reported():
    with pytest.warns(RuntimeWarning, match="No step beat the start"):
        assert aj.learn(lambda p: jnp.maximum(p, -2 * p), 0.0, steps=5).parameters == 0
