"""Derivatives of the proxes and penalties against central differences, at the hard points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from prox.strategies import (
    SURROGATES,
    gaussian,
    varied,
    with_spectrum,
)

import arm_jax as aj
from arm_jax import surrogates

pytestmark = pytest.mark.usefixtures("x64")

STEP = 1e-7
rng = np.random.default_rng(0)
SQUARE_POINTS = {
    "identity": np.eye(4),
    "diag(1, 1, 2, 3)": np.diag([1.0, 1, 2, 3]),
    "zero": np.zeros((4, 4)),
    "rank one": with_spectrum(rng, (4, 4), [2.3]),
    "nearly tied": with_spectrum(rng, (4, 4), [3.1, 1.7 + 1e-9, 1.7, 0.4]),
}


class Derivatives:
    """The forward and the reverse derivative of `function`, from one compiled program."""

    def __init__(self, function):
        @jax.jit
        def both(point, direction):
            value, linear = jax.linearize(function, *point)
            turns = np.exp(1j * np.arange(value.size)).reshape(value.shape)
            weights = (turns if jnp.iscomplexobj(value) else turns.real).astype(value.dtype)
            return value, linear(*direction), weights, jax.linear_transpose(linear, *point)(weights)

        self.both = both

    def check(self, *point, exist=True, name=""):
        """Compare both modes with each other and with central differences, in each argument.

        For outputs where `exist` is false there is no true derivative, so any finite value passes.
        """
        point, rng = jax.tree.map(np.asarray, point), np.random.default_rng(1)
        leaves, structure = jax.tree.flatten(point)
        for moving in range(len(leaves)):
            steps = [gaussian(rng, x.shape, x.dtype) * (i == moving) for i, x in enumerate(leaves)]
            direction = structure.unflatten(map(np.asarray, steps))
            _, forward, weights, reverse = jax.device_get(self.both(point, direction))
            assert np.isfinite(forward).all(), name
            # JAX pairs complex cotangents with tangents without conjugating either.
            pulled = sum(
                np.sum(x * dx).real for x, dx in zip(jax.tree.leaves(reverse), steps, strict=True)
            )
            assert pulled == pytest.approx(np.sum(weights * forward).real, abs=1e-10), name
            if np.any(exist):
                ahead, behind = (
                    self.both(jax.tree.map(np.asarray, moved), direction)[0]
                    for moved in (shifted(point, direction, t) for t in (STEP, -STEP))
                )
                central = (np.asarray(ahead) - np.asarray(behind)) / (2 * STEP)
                np.testing.assert_allclose(
                    forward * exist, central * exist, atol=1e-5, err_msg=name
                )


def shifted(point, direction, t):
    return jax.tree.map(lambda x, dx: x + t * dx, point, direction)


def prox_and_penalty(A, tau, surrogate):
    return jnp.append(
        aj.prox_spectral(A, tau, surrogate), aj.spectral_penalty(A, surrogate).astype(A.dtype)
    )


spectral = Derivatives(prox_and_penalty)
WITHOUT_PENALTY = np.arange(17) < 16


@Derivatives
def entrywise(A, tau, surrogate):
    """The scalar prox and the penalty alone, which compile faster than with an SVD around them."""
    penalty = aj.penalties.entrywise(surrogate)
    return jnp.append(penalty.prox(A, tau), penalty(A))


# The rule for matrices is the same for every surrogate. These reach all of its branches.
ON_MATRICES = ["arctan", "schatten", "truncated_nuclear", "weighted_nuclear", "from_function"]


@pytest.mark.parametrize("kind", [name for name in SURROGATES if name not in ON_MATRICES])
def test_scalar_rule_of_each_surrogate(kind):
    generic = varied(SURROGATES[kind], np.random.default_rng(2))  # No kink is at a whole number.
    for tau in (0.13, 0.77, 2.1):
        entrywise.check(np.array([0, 0.4, 1, 1.7, 2, 3.1]), tau, generic, name=f"tau = {tau}")


@pytest.mark.parametrize("kind", ON_MATRICES)
def test_at_ties_and_zeros(kind):
    generic = varied(SURROGATES[kind], np.random.default_rng(2))  # No kink is at a whole number.
    for name, A in SQUARE_POINTS.items():
        # Unequal weights on tied values make the minimiser jump.
        exist = not generic.by_position or name in ("rank one", "nearly tied")
        if name == "rank one" and np.isinf(generic.slope(0.0)):
            exist = WITHOUT_PENALTY  # The penalty has a cusp there, and no derivative.
        for tau in (0.13, 0.77, 2.1):
            spectral.check(A, tau, generic, exist=exist, name=f"{name}, tau = {tau}")


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_rectangular_and_complex(shape):
    """Real matrices of these shapes are among the default inputs in test_check_prox.py."""
    r = min(shape)
    for sigma in ([2.3], [0.0], [2.0] * r, [3.0, 1.5, 0.2][:r]):
        A = with_spectrum(np.random.default_rng(0), shape, sigma, complex)
        spectral.check(A, 0.6, surrogates.arctan(), name=str(sigma))


@pytest.mark.parametrize("name", ["nuclear", "mcp", "scad"])
def test_a_kink_has_the_mean_of_its_two_slopes(name):
    """With tau = 1, the value 1 lies exactly on the threshold, and 2 and 3 lie on other kinks."""
    entrywise.check(np.array([0.0, 1, 1, 2, 3, 4]), 1.0, SURROGATES[name])


@pytest.mark.parametrize("point", ["identity", "diag(1, 1, 2, 3)"])
def test_tied_singular_values_on_the_threshold(point):
    spectral.check(SQUARE_POINTS[point], 1.0, surrogates.arctan())


def test_falling_weights_are_smooth_at_ties():
    A = SQUARE_POINTS["diag(1, 1, 2, 3)"] + np.diag([1.0, 1, 0, 0])
    spectral.check(A, 0.4, surrogates.weighted_nuclear([1.5, 1.0]), exist=WITHOUT_PENALTY)


def test_dc_steps():
    dc = Derivatives(lambda A, tau, s: aj.prox_spectral(A, tau, s, dc_steps=3))
    for name, A in SQUARE_POINTS.items():
        dc.check(A, 0.77, surrogates.arctan(), name=name)


def test_from_function_with_infinite_or_zero_slope_at_zero():
    def mixture(s, scale, weight):
        return weight * jnp.sqrt(s / scale) + s**2

    both = surrogates.from_function(mixture, scale=1.3, weight=1.0)
    spectral.check(SQUARE_POINTS["rank one"], 0.5, both, exist=WITHOUT_PENALTY)
    square = surrogates.from_function(lambda s: s**2)
    assert jax.grad(square.prox)(0.0, 0.5) == pytest.approx(1 / (1 + 2 * 0.5))


def test_from_function_in_a_captured_value():
    def captured(scale):
        return surrogates.from_function(lambda s: jnp.arctan(s / scale)).prox(2.0, 0.5)

    expected = jax.grad(lambda scale: surrogates.arctan(scale).prox(2.0, 0.5))(0.7)
    assert jax.jit(jax.grad(captured))(0.7) == pytest.approx(float(expected), rel=1e-9)


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize(
    "prox", [aj.prox_l1, aj.prox_l21, aj.prox_fro, aj.penalties.entrywise().prox]
)
def test_error_norms_at_zero_columns_and_on_the_threshold(prox, phase):
    A = phase * np.array([[0.0, 3, 0.1, 1, -2], [0, -4, 0.2, 0, 0.5]])
    derivatives = Derivatives(prox)
    for tau in (0.7, 1.0):
        derivatives.check(A, tau)


@pytest.mark.parametrize("prox", [aj.prox_arctan, aj.prox_l1, aj.prox_l21])
def test_tau_zero_is_the_identity(prox):
    A, direction = np.diag([2.0, 0, 0, 0]), np.arange(16.0).reshape(4, 4)
    push = jax.jit(lambda dA, d_tau: jax.jvp(prox, (A, 0.0), (dA, d_tau))[1])
    np.testing.assert_allclose(push(direction, 0.0), direction, atol=1e-12)
    np.testing.assert_allclose(push(0 * A, 1.0), (prox(A, STEP) - A) / STEP, atol=1e-5)


def test_float32_agrees_with_float64():
    for name, A in SQUARE_POINTS.items():
        point = (A, np.float64(0.77), surrogates.arctan(np.float64(1)))
        direction = (np.cos(np.arange(16.0)).reshape(4, 4), *point[1:])
        arguments = jax.tree.map(np.asarray, (point, direction))
        double = spectral.both(*arguments)[1]
        single = spectral.both(*jax.tree.map(lambda x: x.astype(np.float32), arguments))[1]
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, double, atol=1e-4, err_msg=name)


def test_hessian_of_the_penalty_at_a_tie():
    Derivatives(jax.grad(aj.arctan_rank)).check(SQUARE_POINTS["diag(1, 1, 2, 3)"])
