"""Each prox against SciPy's minimiser, which knows only the definition, and against autodiff."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import arm_jax as aj
from arm_jax import penalties as p

pytestmark = pytest.mark.usefixtures("x64")

COUNTS = np.array([[0, 3, np.nan], [1, 0, 12], [5, np.nan, 2]])
SIGNS = np.array([[1, -1, np.nan], [-1, -1, 1], [np.nan, 1, 1]])
RADII = np.arange(1.0, 10).reshape(3, 3) / 4


def same(z):
    return z


def within_ellipsoid(z):
    return RADII * z / max(np.linalg.norm(z), 1)


# A penalty, a map from unconstrained matrices onto its domain, and its value there.
CASES = {
    "box": (p.box(-RADII, 0.5), lambda z: (0.5 + RADII) * np.sin(z) ** 2 - RADII, lambda z: 0),
    "ball": (p.ball(1.5), lambda z: 1.5 * z / max(np.linalg.norm(z), 1), lambda z: 0),
    "ellipsoid": (p.ball(RADII), within_ellipsoid, lambda z: 0),
    "psd": (p.psd(), lambda z: z @ z.T, lambda z: 0),
    "poisson": (
        p.poisson(COUNTS),
        lambda z: np.where(np.isnan(COUNTS), z, z**2),
        lambda z: np.nansum(z - COUNTS * np.log(abs(z) + 1e-300)),
    ),
    "logistic": (p.logistic(SIGNS), same, lambda z: np.nansum(np.log1p(np.exp(-SIGNS * z)))),
}


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=8)
@given(seed=st.integers(0, 999), tau=st.floats(0.05, 20))
def test_the_prox_is_as_good_as_a_numerical_minimiser(name, seed, tau):
    penalty, onto, value = CASES[name]
    A, start = np.random.default_rng(seed).normal(size=(2, 3, 3)) * [[[3]], [[0.2]]]

    def objective(Z):
        return tau * value(Z) + np.sum((Z - A) ** 2) / 2

    least = optimize.minimize(lambda z: objective(onto(z.reshape(3, 3))), start.ravel()).fun
    Z = np.asarray(penalty.prox(A, tau))
    assert penalty(Z) == pytest.approx(value(Z))  # For a constraint, Z is inside.
    assert objective(Z) <= least + 1e-7


@pytest.mark.parametrize("name", CASES)
def test_check_prox_passes_with_its_derivatives(name):
    A = np.random.default_rng(0).normal(size=(3, 3))
    report = aj.check_prox(CASES[name][0], inputs=[A, 10 * A], taus=[0.2, 3.0])
    assert report and "forward derivative" not in report.skipped, report


@pytest.mark.parametrize("name", ["poisson", "logistic"])
def test_the_prox_is_stationary_by_autodiff(name):
    penalty, A = CASES[name][0], np.linspace(-30, 40, 9).reshape(3, 3)
    Z = penalty.prox(A, 7.0)
    gradient = 7.0 * jax.grad(penalty)(Z) + Z - A
    np.testing.assert_allclose(np.where(Z == 0, 0, gradient), 0, atol=1e-9)


def test_points_outside_a_domain_cost_infinity():
    A = -np.eye(3) * 9
    assert [CASES[name][0](A) for name in CASES if name != "logistic"] == [np.inf] * 5


@pytest.mark.parametrize("shape", [(), (4,), (2, 1, 3, 2)])
def test_entrywise_penalties_take_any_shape(shape):
    A = np.full(shape, -2.0, np.float32)
    for penalty, expected in [(p.box(0), 0), (p.poisson(1.5), 7**0.5 - 2), (p.l1(), 0)]:
        Z = penalty.prox(A, 2.0)
        assert (Z.shape, Z.dtype) == (shape, np.float32)
        np.testing.assert_allclose(Z, expected, atol=1e-6)


def test_a_ball_takes_a_complex_stack_as_a_whole():
    A = np.full((2, 1, 2), 3 + 4j)
    np.testing.assert_allclose(p.ball(1.0).prox(A, 1.0), A / 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: p.box(1, 0), "low must be at most high"),
        (lambda: p.ball(-1), "radius must be"),
        (lambda: p.poisson([-1]), "counts must be"),
        (lambda: p.logistic([0, 1]), r"pass 2 \* y - 1"),
        (lambda: p.psd()(np.ones((2, 3))), "square"),
        (lambda: p.poisson(COUNTS)(np.ones(4)), "does not broadcast"),
        (lambda: p.box(0)(np.ones(2) * 1j), "needs a real array"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
