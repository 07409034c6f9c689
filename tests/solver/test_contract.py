"""Under JAX's transformations, every model gives what a Python loop of plain calls gives.

Here a model is a function of one matrix and one positive number. To add one, add a line to MODELS.
A lane is one problem of a `vmap` batch.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj

pytestmark = pytest.mark.usefixtures("x64")

SHAPE, STOP = (4, 6), {"tol": 0.02, "max_iter": 25}
rng = np.random.default_rng(0)
SEEN = rng.random(SHAPE) < 0.8
GAPS = np.where(SEEN, 0, np.nan)
BRIEF = aj.surrogates.graduated(aj.surrogates.nuclear(), start=4.0, rate=0.5)


class Problem(NamedTuple):
    M: Any
    tau: Any

    @property
    def parameters_in_range(self):
        return self.tau > 0


class Record(NamedTuple):
    change: Any


def soft_impute(problem, state):
    """A step with two hazards: a `cond`, and a norm whose derivative is NaN at a fixed point."""
    (M, tau), (Z, warm) = problem, state
    new, warm = aj.penalties.spectral().warm_prox(jnp.where(SEEN, M, Z), tau, warm)
    new = jax.lax.cond(jnp.sum(new * new) > 20, lambda: (new + Z) / 2, lambda: new)
    return (new, warm), Record(jnp.linalg.norm(new - Z) / 5)


def own_model(M, tau):
    start = 0 * M, aj.penalties.spectral().warm_start(M)
    run = aj.iterate(soft_impute, Problem(M, tau), start, **STOP)
    return run, run.state[0]


def part(result, name):
    return result, getattr(result, name)


def two_terms(M, x):
    rank, misfit = aj.penalties.spectral(BRIEF), aj.penalties.huber()
    terms = [aj.Term(rank, weight=x), aj.Term(misfit, lambda L: jnp.where(SEEN, M - L, 0))]
    return part(aj.minimize(terms, np.zeros(SHAPE), **STOP), "x")


MODELS = {
    "solve": lambda M, x: part(aj.solve(M, x, rho=1.2, **STOP), "E"),
    "complete": lambda M, x: part(aj.complete(M + GAPS, noise=x / 9, rho=1.3, **STOP), "matrix"),
    "robust_pca": lambda M, x: part(aj.robust_pca(M + GAPS, x, noise=x / 9, **STOP), "low_rank"),
    "complete_tensor": lambda M, x: part(
        aj.complete_tensor(
            (M + GAPS).reshape(4, 2, 3), surrogate=BRIEF, noise=x / 9, mu0=0.003, rho=1.3, **STOP
        ),
        "low_rank",
    ),
    "factorize": lambda M, x: part(
        aj.factorize(M, x, observed=SEEN, rank=2, **STOP), "row_offsets"
    ),
    "minimize": two_terms,
    "recover": lambda M, x: part(aj.recover(M + GAPS, noise=x / 9, sharpness=x, **STOP), "x"),
    "iterate": own_model,
}

# Two rows of two lanes. The last lane's number is out of range, or else its matrix is not finite.
MATRICES = (
    rng.normal(size=(4, 4, 1)) @ rng.normal(size=(4, 1, 6)) + rng.normal(size=(4, *SHAPE)) / 3
)
NUMBERS = np.array([0.2, 0.45, 0.7, 0.5])
LAST = np.arange(4) == 3
SPOILED = {
    "a number": (MATRICES, np.where(LAST, -1, NUMBERS)),
    "a matrix": (np.where(LAST[:, None, None], np.inf, MATRICES), NUMBERS),
}
SHIFT, DIRECTION = (np.zeros(SHAPE), np.zeros(())), (rng.normal(size=SHAPE), np.ones(()))


def lane_of(name):
    """A lane's loss, as a function of a shift that all lanes share, and how its run ended."""

    def lane(shift, M, x):
        result, matrix = MODELS[name](M + shift[0], x + shift[1])
        matrix = jnp.where(result.status <= aj.Status.MAX_ITER.value, matrix, 0)
        return jnp.sum(jnp.cos(matrix + 1)), (result.n_iter, result.status)

    return lane


def vmap(function):
    return jax.vmap(function, (None, 0, 0))


def in_rows(function):
    """A function of two rows of two lanes, as one of four lanes."""

    def over_rows(shift, *lanes):
        results = function(shift, *(x.reshape(2, 2, *x.shape[1:]) for x in lanes))
        return jax.tree.map(lambda x: x.reshape(-1), results)

    return over_rows


def scan(function):
    return lambda shift, *lanes: jax.lax.map(lambda lane: function(shift, *lane), lanes)


def grad(function):
    """The results, and the gradient of the losses' sum as a slope along DIRECTION."""

    def total(*arguments):
        results = function(*arguments)
        return jnp.sum(results[0]), results

    def with_slope(*arguments):
        gradient, results = jax.grad(total, has_aux=True)(*arguments)
        return *results, sum(map(jnp.vdot, gradient, DIRECTION))

    return with_slope


def jvp(function):
    def with_slope(shift, *lanes):
        results, slopes = jax.jvp(lambda shift: function(shift, *lanes), (shift,), (DIRECTION,))
        return *results, slopes[0]

    return with_slope


ORDERS = {
    "vmap": vmap,
    "jvp(vmap)": lambda f: jvp(vmap(f)),
    "jit(grad(vmap(vmap(jit))))": lambda f: jax.jit(grad(in_rows(vmap(vmap(jax.jit(f)))))),
    "jit(vmap(grad(scan(checkpoint))))": lambda f: jax.jit(
        in_rows(vmap(grad(scan(jax.checkpoint(f)))))
    ),
}


@functools.cache
def python_loop(name):
    """The valid lanes' losses, steps and statuses by plain calls, and finite-difference slopes."""
    lane, lanes = lane_of(name), list(zip(MATRICES[:3], NUMBERS[:3], strict=True))

    def shifted(length):
        results = [lane([length * x for x in DIRECTION], *each) for each in lanes]
        return jax.tree.map(lambda *parts: np.stack(parts), *results)

    losses, (steps, statuses) = shifted(0.0)
    assert len(set(steps)) > 1 and aj.Status.CONVERGED in statuses
    return losses, steps, statuses, (shifted(1e-6)[0] - shifted(-1e-6)[0]) / 2e-6


# How the transformations compose is decided by the loop's rules, which all models share. So the
# models that are slow to compile take only the two orders that depend most on their own steps.
SLOW_TO_COMPILE = {"complete_tensor", "factorize", "minimize", "recover"}
CASES = [
    (name, order)
    for name in MODELS
    for order in (["vmap", "jit(grad(vmap(vmap(jit))))"] if name in SLOW_TO_COMPILE else ORDERS)
]


@pytest.mark.parametrize(("name", "order"), CASES)
def test_each_order_equals_a_python_loop(name, order):
    losses, steps, statuses, slopes = python_loop(name)
    transformed = ORDERS[order](lane_of(name))
    failures = aj.Status.INVALID_PARAMETER, aj.Status.NONFINITE
    for lanes, failure in zip(SPOILED.values(), failures, strict=True):
        found, (n_iter, status), *slope = jax.device_get(transformed(SHIFT, *lanes))
        np.testing.assert_allclose(found[:3], losses, rtol=1e-9)
        assert (n_iter.tolist(), status.tolist()) == ([*steps, 0], [*statuses, failure])
        for each in slope:
            expected = np.append(slopes, 0).reshape(each.size, -1).sum(axis=1)
            np.testing.assert_allclose(each, expected, rtol=1e-5, atol=1e-7)


def test_a_lane_that_overflows_on_the_way_spares_a_shared_gradient():
    def square(factor, x):
        return factor * x * x, Record(factor * x * x)

    def total(factor):
        runs = jax.vmap(lambda x: aj.iterate(square, factor, x, tol=0, max_iter=12))(starts)
        return jnp.sum(jnp.where(runs.status == aj.Status.MAX_ITER.value, runs.state, 0)), runs

    starts = np.array([1.0, 10.0])
    slope, runs = jax.grad(total, has_aux=True)(1.0)
    assert runs.status[1] == aj.Status.NONFINITE and runs.n_iter[1] > 3
    assert slope == 2**12 - 1


@pytest.mark.parametrize(
    ("backend", "inner_loop", "in_turn"),
    [("cpu", True, True), ("gpu", True, False), ("cpu", False, False)],
)
def test_a_cpu_takes_lanes_in_turn_unless_they_are_trivial(
    backend, inner_loop, in_turn, monkeypatch, recwarn
):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    shapes = set()

    def observed(x):
        shapes.add(x.shape)
        return x

    def heron(a, x):
        x = jax.pure_callback(observed, x, x, vmap_method="broadcast_all")
        if inner_loop:
            x = jax.lax.while_loop(lambda x: x > 9, lambda x: x / 2, x)
        return (x + a / x) / 2, Record(abs(x * x - a))

    roots = jax.vmap(lambda a: aj.iterate(heron, a, 1.0, tol=1e-9).state)(NUMBERS)
    np.testing.assert_allclose(roots, NUMBERS**0.5)
    assert shapes == {() if in_turn else NUMBERS.shape}
    assert not recwarn


def test_lanes_may_share_the_data_and_the_warm_start():
    """Then some results have no batch axis of their own, while their derivatives do."""

    def lane(M, x):
        penalty = aj.penalties.spectral()
        Z, (_, block, *_) = penalty.warm_prox(M, x, penalty.warm_start(M))
        solution = aj.solve(M, x, **STOP)
        return Z.sum() + block.sum() + solution.J.sum()

    total = jax.jit(lambda M: jax.vmap(lane, (None, 0))(M, NUMBERS).sum())
    assert jax.eval_shape(jax.grad(total), MATRICES[0]).shape == SHAPE
