"""`loss=` and `penalty=` in the solver, against a convex solver and under transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj
from arm_jax import penalties

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
X = np.hstack([rng.normal(size=(6, 2)) @ rng.normal(size=(2, 7)) for _ in range(2)])
X += 0.05 * rng.normal(size=X.shape)
FIXED_MU = {"mu0": 3.0, "rho": 1.0, "tol": 1e-9, "max_iter": 5000}
OFF_DIAGONAL = 1 - np.eye(14)
SPARSE = penalties.from_prox(penalties.l1(), lambda A, tau: aj.prox_l1(A, tau) * OFF_DIAGONAL)


def test_sparse_coefficients_with_a_zero_diagonal_solve_sscs_model():
    cp = pytest.importorskip("cvxpy")
    Z = cp.Variable((14, 14))
    objective = cp.sum(cp.abs(Z)) + 5 * cp.sum_squares(X - X @ Z)
    best = cp.Problem(cp.Minimize(objective), [cp.diag(Z) == 0]).solve(cp.CLARABEL)
    solution = aj.solve(X, 5.0, "fro", penalty=SPARSE, **FIXED_MU)
    assert solution.objective == pytest.approx(best, rel=1e-5)
    assert not np.diag(solution.J).any() and np.mean(solution.J == 0) > 0.5
    assert int(solution.rank) == np.linalg.matrix_rank(solution.J) and solution.kkt_residual < 1e-6


def test_hubers_loss_agrees_with_a_convex_solver():
    cp = pytest.importorskip("cvxpy")
    Z = cp.Variable((14, 14))
    objective = cp.normNuc(Z) + 2 * cp.sum(cp.huber(X - X @ Z, 0.05)) / 2
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    nuclear = aj.surrogates.nuclear()
    solution = aj.solve(X, 2.0, penalties.huber(0.05), surrogate=nuclear, **FIXED_MU)
    assert solution.objective == pytest.approx(best, rel=1e-5)


def test_a_ridge_penalty_stays_in_the_row_space_and_has_its_closed_form():
    solution = aj.solve(X, 2.0, "fro", penalty=penalties.fro(), **FIXED_MU)
    assert solution.Z_reduced.shape == (6, 14)
    expected = np.linalg.solve(X.T @ X + np.eye(14) / 2, X.T @ X)
    np.testing.assert_allclose(solution.Z, expected, atol=1e-6)


def test_built_in_objects_run_the_programs_of_their_names(programs):
    expected = aj.solve(X, 0.5)
    programs.clear()
    found = aj.solve(X, 0.5, penalties.l21(), penalty=penalties.spectral(aj.surrogates.arctan()))
    assert programs == []
    np.testing.assert_array_equal(found.J_reduced, expected.J_reduced)


def test_own_functions_see_the_papers_matrices_in_batches_too():
    seen = set()

    def value(E):
        seen.add(E.shape)
        return penalties.l21()(E)

    Xs = [X, X[:5, :11]]
    own = aj.solve_many(Xs, 0.5, penalties.from_prox(value, aj.prox_l21), n_shapes=1)
    assert seen == {(6, 14), (5, 11)}
    for data, solution in zip(Xs, own, strict=True):
        np.testing.assert_allclose(solution.E, aj.solve(data, 0.5).E, atol=1e-8)


def test_jit_vmap_and_grad_reach_parameters_captured_values_and_the_data():
    def total(t):
        ridge = penalties.from_prox(
            lambda Z: t[0] * jnp.sum(Z * Z), lambda A, tau: A / (1 + 2 * tau * t[0])
        )
        loss = penalties.huber(0.1 * t[1])
        return jnp.sum(aj.solve(X + t[2], 1.0, loss, penalty=ridge, max_iter=9).Z ** 2)

    steps = 1e-6 * np.eye(3)
    ahead, behind = jax.jit(jax.vmap(total))(1 + np.vstack([steps, -steps])).reshape(2, 3)
    np.testing.assert_allclose(jax.grad(total)(jnp.ones(3)), (ahead - behind) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": SPARSE, "surrogate": aj.surrogates.nuclear()}, "takes the place of"),
        ({"penalty": SPARSE, "max_rank": 3}, "Drop max_rank"),
        ({"penalty": aj.surrogates.nuclear()}, r"spectral\(surrogate\)"),
        ({"loss": ["l1", "l21"]}, "arm_jax.sweep"),
        ({"loss": jnp.abs}, "from_prox"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        aj.solve(X, 1.0, **options)
