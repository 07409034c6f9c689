"""The schedule of a graduated surrogate, alone and in every kind of loop."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

import arm_jax as aj
from arm_jax.surrogates import arctan, graduated

A = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)


class Record(NamedTuple):
    change: Any


@pytest.mark.parametrize("lift", [aj.penalties.spectral, aj.penalties.entrywise])
def test_each_step_is_the_prox_of_a_stretched_surrogate(lift):
    penalty = lift(graduated(start=8, rate=0.4))
    warm = penalty.warm_start(A)
    for c in (8, 3.2, 1.28, 1, 1):
        Z, warm = penalty.warm_prox(A, 0.7, warm)
        np.testing.assert_allclose(Z, lift(arctan(c)).prox(A, 0.7 * c), atol=1e-5)
        value, _ = penalty.value_and_rank(Z, warm)
        assert value == pytest.approx(c * float(lift(arctan(c))(Z)), rel=1e-4)
    np.testing.assert_allclose(penalty.prox(A, 0.7), Z, atol=1e-5)


def denoise(penalty, max_iter):
    """A loop that claims to have converged at every step."""

    def step(penalty, state):
        return penalty.warm_prox(A, 0.7, state[1]), Record(0.0)

    return aj.iterate(step, penalty, (A, penalty.warm_start(A)), max_iter=max_iter)


@pytest.mark.parametrize(("max_iter", "steps"), [(50, 11), (6, 6), (1, 1)])
def test_a_run_ends_at_the_surrogate_asked_for(max_iter, steps):
    run = denoise(aj.penalties.entrywise(graduated(start=1000, rate=0.5)), max_iter)
    assert run.n_iter == steps
    np.testing.assert_allclose(run.state[0], aj.penalties.entrywise().prox(A, 0.7), atol=1e-6)


def test_arm_follows_both_schedules_and_new_numbers_need_no_program(traces):
    def steps(first, second):
        surrogate, loss = (graduated(start=2.0**k, rate=0.5) for k in (first, second))
        return aj.solve(A, 1.0, aj.penalties.entrywise(loss), surrogate=surrogate, tol=9).n_iter

    assert (steps(0, 0), steps(9, 2), steps(2, 12), len(traces)) == (4, 10, 13, 1)


def test_the_schedule_has_a_derivative(x64):
    @jax.jit
    def total(numbers):
        surrogate = graduated(arctan(), *numbers)
        return aj.complete(
            A.astype(float), A > -1, surrogate=surrogate, mu0=1, max_iter=6
        ).matrix.sum()

    point, direction = np.array([4.0, 0.6]), np.array([1.0, 0.1])
    push = jax.jit(lambda point: jax.jvp(total, (point,), (direction,)))
    central = (push(point + 1e-6 * direction)[0] - push(point - 1e-6 * direction)[0]) / 2e-6
    assert abs(central) > 1e-3 and push(point)[1] == pytest.approx(float(central), rel=1e-5)
