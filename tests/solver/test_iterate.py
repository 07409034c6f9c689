"""The loop, with steps that users write."""

import os
import subprocess
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj

KEY = jax.random.key(0)


class Record(NamedTuple):
    change: Any
    count: Any = 0


def heron(a, x):
    new = (x + a / x) / 2
    return new, Record(aj.relative_change(new, x), count=1)


def test_takes_the_steps_of_solve(x64):
    X = np.random.default_rng(0).normal(size=(5, 8))
    problem, state = aj.alm_init(X, 0.4)
    run, solution = aj.iterate(aj.alm_step, problem, state), aj.solve(X, 0.4)
    assert (run.n_iter, run.status) == (solution.n_iter, solution.status)
    np.testing.assert_allclose(problem.expand(run.state.Z), solution.Z, atol=1e-10)
    np.testing.assert_allclose(run.history, solution.history, atol=1e-10)
    np.testing.assert_array_equal(state.Z, state.J)  # The caller's state is still there.


def test_history_progress_and_the_last_step(capsys):
    run = aj.iterate(heron, 1e6, 1.0, max_iter=40, progress=True)
    assert run.state == pytest.approx(1e3) and run.status == aj.Status.CONVERGED
    assert f"{run.n_iter}/40" in capsys.readouterr().err
    np.testing.assert_array_equal(
        run.history.count, np.where(np.arange(40) < run.n_iter, 1, np.nan)
    )
    assert repr(run).startswith(f"Run: CONVERGED after {run.n_iter} steps\n  change ")
    short = aj.iterate(heron, 1e6, 1.0, max_iter=7)
    assert (short.n_iter, short.status) == (7, aj.Status.MAX_ITER)


def test_reverse_derivatives_reach_the_problem_and_captured_values():
    def root(a, b):
        return aj.iterate(lambda a, x: heron(a * b, x), a, 1.0, max_iter=20).state

    np.testing.assert_allclose(jax.grad(root, (0, 1))(2.0, 8.0), [1, 0.25], rtol=1e-5)


def test_each_lane_has_its_own_status():
    def status(a, start, tol):
        return aj.iterate(heron, a, start, tol=tol, max_iter=20).status

    lanes = np.float32([[2, -2, np.inf, 2, 2], [1, 1, 1, np.nan, 1], [1e-5] * 4 + [-1]])
    assert jax.jit(jax.vmap(status))(*lanes).tolist() == [0, 1, 2, 2, 3]
    invalid = jax.jit(lambda lam: aj.iterate(aj.alm_step, *aj.alm_init(np.eye(2), lam)))(-1.0)
    assert (invalid.n_iter, invalid.status) == (0, aj.Status.INVALID_PARAMETER)


def test_a_nan_that_the_record_misses_is_reported():
    with pytest.warns(RuntimeWarning, match="NONFINITE"):
        aj.iterate(lambda _, x: (jnp.sqrt(x - 2), Record(0.0)), None, 1.0)


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (lambda a, x: x, {}, "must return .state, record."),
        (lambda a, x: (x, {"change": x}), {}, "NamedTuple of scalars"),
        (lambda a, x: (x, Record(jnp.ones(2))), {}, "NamedTuple of scalars"),
        (lambda a, x: (jnp.ones(2), Record(x)), {}, "Keep its shapes"),
        (heron, {"tol": -1}, "tol must be at least 0"),
        (heron, {"max_iter": 0}, "max_iter must be at least 1"),
    ],
)
def test_mistakes_are_named(step, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aj.iterate(step, 2.0, 1.0, **options)


def test_the_solver_as_users_get_it_follows_the_textbook():
    """The suite compiles without optimising. This process has XLA's defaults.

    The test on Hopkins 155 does the same for the library's own compiler options.
    """
    code = """
import jax, numpy as np, arm_jax as aj
from benchmarks import textbook
X = np.asarray(aj.datasets.union_of_subspaces(0, n_features=40, n_per_subspace=12, noise=0.02).X)
expected = textbook.algorithm_1(X.astype(float), 0.1, "l1", tol=0, dc_steps=10).Z
Z = jax.jit(lambda X: aj.solve(X, 0.1, "l1", tol=0).Z)(X)
np.testing.assert_allclose(Z, expected, atol=1e-3)
"""
    plain = {
        k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_", "OPENBLAS_N"))
    }
    subprocess.run([sys.executable, "-c", code], env=plain, check=True, timeout=300)


def test_a_complex_state_that_only_turns_has_not_converged():
    def turn(factor, z):
        return factor * z, Record(aj.relative_change(factor * z, z))

    run = aj.iterate(turn, 1j, np.ones(2, np.complex64), max_iter=9)
    assert run.status == aj.Status.MAX_ITER
    np.testing.assert_allclose(run.history.change, 2**0.5, rtol=1e-6)


def test_a_tiny_loop_may_shrink_columns():
    def step(A, Z):
        return (new := aj.prox_l21(A, 1.0)), Record(aj.relative_change(new, Z))

    A = np.float32([[3, 0], [4, 0.5]])
    np.testing.assert_allclose(aj.iterate(step, A, A).state, A * [0.8, 0], rtol=1e-6)


@pytest.mark.parametrize("size", [1e-37, 1e-26, 1.0, 1e20, 1.5e38])
def test_the_relative_change_has_no_units(size):
    old = np.float32([size, -size])
    for factor, expected in [(2, 1), (-2, 3), (1 + 2**-10, 2**-10), (1, 0), (0, 1)]:
        assert aj.relative_change(factor * old, old) == pytest.approx(expected, rel=1e-3)
    assert aj.relative_change(old, 0 * old) == np.finfo(np.float32).max
    assert aj.relative_change(0 * old, 0 * old) == 0
    assert np.isnan(aj.relative_change(np.nan * old, old))


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_the_relative_change_of_a_long_array_in_half_precision(half):
    old = np.ones(70_000, half)
    change = aj.relative_change(old + old, old)
    assert (change.dtype, float(change)) == (half, 1)
    assert float(aj.relative_change(old, old - old)) == float(jnp.finfo(half).max)


@pytest.mark.parametrize("old", [np.array([1e-60]), np.array([1e300]), np.array([1e-60j]), 1e-60])
def test_the_relative_change_of_float64_needs_no_x64(old):
    for step in (1, 1e-10):
        change = aj.relative_change((1 + step) * old, old)
        assert change.dtype == np.float32
        assert change == pytest.approx(step, rel=1e-5, abs=0)
    assert aj.relative_change(old, 0 * old) == np.finfo(np.float32).max


def test_the_relative_change_of_a_state_counts_all_its_real_and_complex_entries():
    old = {"x": np.zeros(2, np.float32), "y": (3.0, np.complex64(4j)), "k": 0, "key": KEY}
    new = old | {"y": (3.0, np.complex64(1 + 4j)), "k": 1}
    assert aj.relative_change(new, old) == pytest.approx(0.2)
    with pytest.raises(TypeError, match="no real or complex numbers"):
        aj.relative_change(2, 1)
    with pytest.raises(TypeError, match="one structure"):
        aj.relative_change({"x": 1.0}, {"y": 1.0})
    with pytest.raises(ValueError, match="one shape"):
        aj.relative_change(np.ones((2, 1)), np.ones(2))
    assert aj.relative_change(np.full(9, 3.0), 2.0) == pytest.approx(0.5)
    with jax.disable_jit():
        assert aj.relative_change(3.0, 2) == 0.5


def test_lanes_of_complex_matrices_need_no_implicit_promotion():
    lanes = jax.vmap(lambda M: aj.complete(M, max_iter=2).matrix)
    assert jax.eval_shape(lanes, np.ones((2, 3, 3), np.complex64)).dtype == np.complex64
