"""Users' functions are read anew at each call, with their custom derivatives and random keys."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj
from arm_jax._core import record_function
from arm_jax.penalties import from_prox

ONE = np.ones((1, 1), np.float32)


class Record(NamedTuple):
    change: Any


def identity_with(slope):
    f = jax.custom_jvp(lambda x: x)
    f.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return f


def reverse_identity_with(slope):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, x), lambda x, cotangent: (slope(x) * cotangent,))
    return f


def test_a_redefined_rule_reaches_the_gradient():
    def step(a, x):
        return f(a), Record(0.0)

    penalty = from_prox(jnp.sum, lambda A, tau: f(A))
    for slope in (2, 5):
        f = identity_with(lambda x, slope=slope: slope)
        assert jax.grad(lambda a: aj.iterate(step, a, 0.0, max_iter=1).state)(1.0) == slope
        prepared = penalty.prepare((1, 1), np.float32)  # Before any derivative is in sight.
        assert jax.grad(lambda A, p=prepared: p.prox(A, 1.0).sum())(ONE) == slope


@pytest.mark.parametrize(
    "make",
    [
        identity_with,
        reverse_identity_with,
        lambda slope: jax.jit(identity_with(slope)),
        lambda slope: jax.checkpoint(identity_with(slope)),
        lambda slope: lambda x: jax.lax.cond(x > 0, identity_with(slope), jnp.sin, x),
        lambda slope: identity_with(identity_with(slope)),  # Only second derivatives differ.
    ],
)
def test_functions_that_differ_only_in_a_rule_share_no_program(make):
    first, _ = record_function(make(lambda x: 2), 1.0)
    second, _ = record_function(make(lambda x: 5), 1.0)
    assert jax.tree.structure(first) != jax.tree.structure(second)


def test_a_rule_is_read_with_the_variables_of_its_time():
    f, slope = identity_with(lambda x: slope), 2
    first, slope = record_function(f, 1.0)[0], 5
    second, slope = record_function(f, 1.0)[0], 7
    slope_of = jax.jit(jax.grad(lambda x, function: function(x)))
    assert (slope_of(1.0, first), slope_of(1.0, second)) == (2, 5)


@pytest.mark.parametrize(
    "f",
    [
        jax.nn.relu,
        lambda x: identity_with(jnp.cos)(x),
        lambda x: jax.scipy.special.xlogy(2.0, x),
        lambda x: aj.prox_l21(x, 1.0),
    ],
)
def test_the_same_operations_share_a_program(f):
    assert len({jax.tree.structure(record_function(f, ONE)[0]) for _ in range(2)}) == 1


def test_a_rule_that_fails_does_not_stop_a_plain_run():
    f = identity_with(lambda x: 1 / 0)
    assert record_function(f, 1.0)[0](3.0) == 3


def test_random_keys_in_the_state_the_problem_and_the_closure(traces):
    def step(problem, state):
        (scale, own), (x, key) = problem, state
        key, drawn = jax.random.split(key)
        x += scale * sum(jax.random.normal(each) for each in (own, drawn, captured))
        return (x, key), Record(1.0)

    def total(scale, key):
        return aj.iterate(step, (scale, key), (0.0, key), max_iter=2).state[0]

    for seed in (0, 1):
        key, captured = jax.random.key(seed), jax.random.key(seed + 2)
        expected, _ = step((1.0, key), step((1.0, key), (0.0, key))[0])[0]
        assert total(1.0, key) == pytest.approx(float(expected), rel=1e-5)
    assert len(traces) == 1
    slopes = jax.vmap(jax.grad(total), (None, 0))(1.0, key[None])
    np.testing.assert_allclose(slopes, [expected], rtol=1e-5)


def test_random_keys_in_a_penalty_and_a_view():
    key = jax.random.key(0)

    def draw(A, tau, key=key):
        return jax.random.normal(key, A.shape)

    expected, other = draw(ONE, 1.0), jax.random.key(1)
    solution = aj.solve(ONE, 1.0, from_prox(jnp.sum, draw), penalty="fro", max_iter=1)
    np.testing.assert_allclose(solution.E, expected, rtol=1e-6)
    given = from_prox(lambda A, key: A.sum(), draw, key=other)
    np.testing.assert_allclose(given.prox(ONE, 1.0), draw(ONE, 1.0, other), rtol=1e-6)
    term = aj.Term(aj.penalties.fro(), lambda x: x - draw(x, 1.0))
    np.testing.assert_allclose(aj.minimize([term], ONE).x, expected, rtol=1e-3)


def test_steps_and_penalties_are_read_anew_and_share_their_programs(programs):
    def step(_, x):
        return x + c, Record(x * 0 + 1)

    scaled = aj.penalties.from_prox(jnp.sum, lambda A, tau: A - c * tau)
    for c in (2.0, 3.0):
        programs.clear()
        assert aj.iterate(step, None, 0.0, max_iter=4).state.item() == 4 * c
        assert scaled.prox([[10.0]], 1.0).item() == 10 - c
    assert programs == []
