"""Derivatives through the solver against central differences, and other surrogates in it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from prox.strategies import with_spectrum

import arm_jax as aj
from arm_jax import surrogates

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
WIDE, TALL = rng.normal(size=(4, 7)), rng.normal(size=(6, 4))
NUMBERS = {"lam": 0.4, "mu0": 1.7, "rho": 1.05, "scale": 0.8}


def summary(X, lam, mu0, rho, scale, tol=0.0, **options):
    """One number that depends on every differentiable part of the result."""
    solution = aj.solve(
        X, lam, mu0=mu0, rho=rho, surrogate=surrogates.arctan(scale), tol=tol, **options
    )
    # An early step's objective is used: later X - XZ may vanish, where its norm has no derivative.
    objective = solution.history.objective[3]
    parts = [solution.Z, solution.J, solution.E, aj.affinity(solution), objective]
    flat = jnp.concatenate([part.ravel() for part in parts])
    return flat @ jnp.cos(jnp.arange(flat.size, dtype=flat.dtype))


def assert_gradient_matches(function, *points):
    value_and_gradient = jax.jit(jax.value_and_grad(function))
    for point in points:
        point = {name: np.asarray(value) for name, value in point.items()}
        _, gradient = value_and_gradient(point)
        for name, value in point.items():
            step = 1e-6 * np.random.default_rng(1).normal(size=value.shape)
            ahead, behind = (
                value_and_gradient(point | {name: np.asarray(value + sign * step)})[0]
                for sign in (1, -1)
            )
            found, central = np.vdot(gradient[name], step) / 1e-6, (ahead - behind) / 2e-6
            assert found == pytest.approx(float(central), rel=1e-5, abs=1e-5), name
    return value_and_gradient


def test_thirty_steps_on_wide_data_also_with_ties_and_an_early_stop():
    tied = with_spectrum(rng, WIDE.shape, [2.0, 2.0, 1.0, 1.0])
    stops_early = {"X": WIDE, **NUMBERS, "tol": 1e-2}
    assert aj.solve(WIDE, 0.4, tol=1e-2, max_iter=30, surrogate=surrogates.arctan(0.8)).n_iter < 30
    assert_gradient_matches(
        lambda p: summary(**p | {"tol": abs(p["tol"])}, loss="l21", max_iter=30),
        *({"X": X, **NUMBERS, "tol": 0.0} for X in (WIDE, tied)),
        stops_early,
    )


def test_thirty_steps_on_tall_data_also_of_low_rank():
    low_rank = with_spectrum(rng, TALL.shape, [3.0, 2.0])
    assert_gradient_matches(
        lambda p: summary(**p, loss="l1", max_iter=30),
        *({"X": X, **NUMBERS} for X in (TALL, low_rank)),
    )


def test_forward_mode_with_dc_steps_and_all_coefficients():
    def function(numbers):
        return summary(WIDE, *numbers, loss="fro", max_iter=30, dc_steps=1, reduce=False)

    point = np.array(list(NUMBERS.values()))
    push = jax.jit(lambda point, direction: jax.jvp(function, (point,), (direction,)))
    for step in np.eye(len(point)):
        ahead, behind = (push(point + t * step, step)[0] for t in (1e-6, -1e-6))
        central = float(ahead - behind) / 2e-6
        assert push(point, step)[1] == pytest.approx(central, rel=1e-5, abs=1e-5)


def test_a_gradient_stores_about_the_square_root_of_the_steps():
    X = jax.ShapeDtypeStruct((8, 500), np.float64)

    def stored_entries(max_iter):
        def objective(X, lam):
            return aj.solve(X, lam, max_iter=max_iter).objective

        def pullback(X):
            return jax.vjp(lambda lam: objective(X, lam), 1.0)[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pullback, X)))

    state = 5 * 8 * 500
    assert stored_entries(400) < 3 * 400**0.5 * state


@pytest.mark.parametrize("name", ["schatten", "scad", "rank", "weighted_nuclear"])
def test_each_kind_of_surrogate_solves(name):
    """On two independent lines, the smallest rank that fits is 2 and J separates them."""
    X = np.kron(np.eye(2), np.outer([1.0, 2.0], [1.0, -2.0, 1.5]))
    solution = aj.solve(X, 10.0, surrogate=getattr(surrogates, name)(), tol=1e-8, max_iter=400)
    assert solution.status == aj.Status.CONVERGED and solution.rank == 2
    np.testing.assert_allclose(solution.J, np.linalg.pinv(X) @ X, atol=1e-5)
