"""`minimize`: against CVXPY, at the edges of its contract, and with the rest of the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj
from arm_jax import Status, Term
from arm_jax import penalties as p

rng = np.random.default_rng(0)
L = np.float32(rng.normal(size=(8, 2)) @ rng.normal(size=(2, 8)))
M = L + np.float32(rng.normal(size=L.shape)) / 2
COUNTS = np.float32(rng.poisson(3 * abs(L)))
SIGNS = np.sign(M)
ZEROS = np.zeros_like(L)
NUCLEAR = p.spectral(aj.surrogates.nuclear())

# Each problem is a pair of functions. The first gives our terms for data multiplied by s, with
# weights such that the minimiser is multiplied by s too. The second gives CVXPY's objective and
# constraints for s = 1.
CONVEX = {
    "box": (
        lambda s: [
            Term(p.l1(), lambda x: x - s * M),
            Term(p.l1(), aj.views.differences(0), 0.7),
            Term(p.box(-s, s / 2)),
        ],
        lambda cp, x: (
            cp.sum(cp.abs(x - M)) + 0.7 * cp.sum(cp.abs(x[1:] - x[:-1])),
            [x >= -1, x <= 0.5],
        ),
    ),
    "ball": (
        lambda s: [Term(NUCLEAR), Term(p.ball(3e3 * s), lambda x: 1e3 * (x - s * M))],
        lambda cp, x: (cp.normNuc(x), [cp.norm(x - M, "fro") <= 3]),
    ),
    "psd": (
        lambda s: [Term(p.psd()), Term(p.l1(), lambda x: x - s * M)],
        lambda cp, x: (cp.sum(cp.abs(x - M)), [x >> 0, x == x.T]),
    ),
    "poisson": (
        lambda s: [Term(NUCLEAR), Term(p.poisson(s * COUNTS))],
        lambda cp, x: (cp.normNuc(x) + cp.sum(x - cp.multiply(COUNTS, cp.log(x))), []),
    ),
    "logistic": (
        lambda s: [Term(NUCLEAR, weight=1 / s), Term(p.logistic(SIGNS), lambda x: x / s)],
        lambda cp, x: (cp.normNuc(x) + cp.sum(cp.logistic(-cp.multiply(SIGNS, x))), []),
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_convex_problems_reach_the_optimum_in_any_units(name):
    cp = pytest.importorskip("cvxpy")
    terms, convex = CONVEX[name]
    x = cp.Variable(L.shape)
    objective, constraints = convex(cp, x)
    least = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    for scale in np.float32([1, 1e-4, 1e4]):
        fit = aj.minimize(terms(scale), ZEROS)
        assert fit.status == Status.CONVERGED and fit.x.dtype == np.float32
        found = np.asarray(fit.x, float) / scale
        x.value = np.maximum(found, 1e-12) if name == "poisson" else found
        assert objective.value == pytest.approx(least, rel=1e-3)
        assert all(np.max(constraint.violation()) < 1e-3 for constraint in constraints)
        if scale == 1:
            assert fit.objective == pytest.approx(least, rel=1e-3)


def soft_threshold(y, weight, **options):
    terms = [Term(p.l1(), weight=weight), Term(p.fro(), lambda x: x - y, 0.5)]
    return aj.minimize(terms, np.zeros(np.shape(y), np.float32), **options)


def test_new_numbers_and_captured_data_do_not_recompile(programs):
    soft_threshold(M, 0.5)
    programs.clear()
    np.testing.assert_allclose(soft_threshold(L, 0.8, tol=1e-6).x, aj.prox_l1(L, 0.8), atol=1e-4)
    assert [name for name in programs if "prox" not in name] == []


def test_given_penalty_weights_are_used():
    good, poor = (soft_threshold(M, 0.5, mu0=mu0, rho=1.0) for mu0 in (1.0, 300.0))
    assert good.status == Status.CONVERGED and poor.n_iter > 20 * good.n_iter
    frozen = soft_threshold(M, 0.5, mu0=300.0, rho=2.0)
    assert frozen.status == Status.MAX_ITER and abs(frozen.x - good.x).max() > 1
    # This run freezes near the solution, where a tolerance that grew with mu would accept it.
    nearly = soft_threshold(M, 0.5, mu0=3.0, rho=1.05)
    assert nearly.status == Status.MAX_ITER and 0.01 < abs(nearly.x - good.x).max() < 0.2


@pytest.mark.parametrize("gap", [1.0, 1e-2])
def test_contradictory_constraints_never_converge(gap):
    terms = [Term(p.box(None, 1.0)), Term(p.box(1.0 + gap, None))]
    fit = aj.minimize(terms, np.zeros(3, np.float32))
    assert fit.status == Status.MAX_ITER and fit.history.primal_residual[-1] > gap / 10


def test_a_pytree_of_complex_and_real_leaves_with_a_penalty_of_ones_own():
    y = np.complex64(M[0] + 1j * M[1])
    own = p.from_prox(lambda A: jnp.sum(A * A), lambda A, tau: A / (1 + 2 * tau))
    terms = [
        Term(p.ball(0.0), lambda x: jnp.fft.fft(x["z"], norm="ortho") + 1e3 * x["r"] - y),
        Term(p.fro(), lambda x: x["z"]),
        Term(own, lambda x: 1e3 * x["r"]),
    ]
    fit = aj.minimize(terms, {"z": np.zeros(8, np.complex64), "r": np.zeros(8, np.float32)})
    np.testing.assert_allclose(1e3 * fit.x["r"], y.real / 2, atol=1e-3)
    np.testing.assert_allclose(np.fft.fft(fit.x["z"], norm="ortho"), y - y.real / 2, atol=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Term(p.l1(), jnp.abs), "the view is not affine"),
        (Term(p.l1(), lambda x: jnp.clip(x, -1e3, 1e3)), "the view is not affine"),
        (Term(p.l1(), lambda x: x - np.where(M > 0, M, np.nan)), "NaN or inf at the start"),
        (Term(NUCLEAR, jnp.ravel), "2-D or more"),
        (Term(p.psd(), lambda x: x[:3]), "square"),
        (Term(p.l1(), lambda x: (x, x)), "one array"),
        (Term(p.l1(), np.fft.fft), "jax.numpy"),
        (Term(p.l1(), weight=-1), "weight must be at least 0"),
        (p.l1(), r"arm_jax\.Term"),
    ],
)
def test_a_faulty_term_is_refused_with_its_position(term, message):
    with pytest.raises((TypeError, ValueError), match=rf"terms\[1\].*{message}"):
        aj.minimize([Term(p.l1()), term], ZEROS)


def test_under_jit_the_status_reports_a_view_that_is_not_affine():
    fit = jax.jit(lambda y: aj.minimize([Term(p.l1(), lambda x: x * x - y)], y))(M[0])
    assert fit.status == Status.INVALID_PARAMETER and np.isnan(fit.x).all()


def test_it_serves_experiment_and_the_plot():
    def error(weight):
        return jnp.sum((soft_threshold(M, weight).x - aj.prox_l1(M, 0.6)) ** 2)

    table = aj.experiment(lambda weight: {"error": error(weight)}, {"weight": [0.2, 0.6, 1.0]})
    assert table["error"].argmin("weight") == 1
    fit = soft_threshold(M, 0.5)
    (curve,) = aj.plot.convergence(fit, measure="dual_residual").lines
    np.testing.assert_array_equal(curve.get_ydata(), fit.history.dual_residual[: fit.n_iter])


def test_a_mu_at_which_the_prox_rounds_away_is_not_taken_for_convergence():
    y = np.float32([1, 2, 3])
    fit = aj.minimize([aj.Term(aj.penalties.l1(), lambda x: x - y)], 0 * y, mu0=1e8)
    np.testing.assert_allclose(fit.x, y, atol=1e-3)
