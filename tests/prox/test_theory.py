"""The paper's statements about the proxes, on matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from prox.strategies import (
    SURROGATES,
    TALL,
    WIDE,
    gaussian,
    matrices,
    orthogonal,
    seeds,
    singular_values,
    taus,
    varied,
)

import arm_jax as aj

# The step from singular values to matrices is the same code for every surrogate. So arctan covers
# the shapes and dtypes, and two more add an infinite slope at zero and weights that go by position.
CASES = [
    ("arctan", WIDE, np.float64),
    ("arctan", TALL, np.float32),
    ("arctan", (1, 1), np.float32),
    ("arctan", TALL, np.complex128),
    ("arctan", WIDE, np.complex64),
    ("schatten", WIDE, np.float64),
    ("weighted_nuclear", WIDE, np.float64),
]
OTHER_SURROGATES = [(name, WIDE, np.float64) for name in SURROGATES]
OTHER_SURROGATES = [case for case in OTHER_SURROGATES if case not in CASES]

pytestmark = pytest.mark.usefixtures("x64")

evaluate = jax.jit(lambda surrogate, sigma: surrogate(sigma).sum(axis=-1))
penalty_and_gradient = jax.jit(jax.value_and_grad(aj.spectral_penalty))
gradient_of = {
    "fro": jax.jit(jax.grad(lambda E: jnp.sum(abs(E) ** 2))),
    "l1": jax.jit(jax.grad(lambda E: jnp.sum(abs(E)))),
    "l21": jax.jit(jax.grad(lambda E: jnp.linalg.norm(abs(E), axis=0).sum())),
}


def every_case(test, cases=CASES):
    ids = [f"{name}-{m}x{n}-{dtype.__name__}" for name, (m, n), dtype in cases]
    test = settings(max_examples=12)(given(data=st.data())(test))
    return pytest.mark.parametrize("name, shape, dtype", cases, ids=ids)(test)


def every_case_and_surrogate(test):
    return every_case(test, CASES + OTHER_SURROGATES)


def draw(data, name, shape, dtype):
    rng = np.random.default_rng(data.draw(seeds))
    A, tau = data.draw(matrices(shape, dtype)), data.draw(taus)
    surrogate = varied(SURROGATES[name], rng)
    Z = np.asarray(aj.prox_spectral(A, tau, surrogate))
    assert Z.dtype == dtype
    return rng, surrogate, A, tau, Z


def rounding(A):
    return 100 * np.finfo(A.dtype).eps * np.linalg.norm(A, 2)


def objective(surrogate, Zs, A, tau):
    distance = np.sum(abs(Zs.astype(complex) - A) ** 2, axis=(-2, -1))
    return tau * np.asarray(evaluate(surrogate, singular_values(Zs))) + distance / 2


@every_case
def test_von_neumann_bounds_every_rotation_and_the_prox_attains_it(name, shape, dtype, data):
    rng, _, A, _, Z = draw(data, name, shape, dtype)
    bound, slack = singular_values(Z) @ singular_values(A), rounding(A) * np.linalg.norm(A)
    left, right = (orthogonal(rng, n, dtype) for n in shape)
    assert np.vdot(left @ Z @ right, A).real <= bound + slack
    assert abs(np.vdot(Z, A) - bound) <= slack
    for product in (Z @ A.conj().T, Z.conj().T @ A):  # Equality means shared singular vectors.
        np.testing.assert_allclose(product, product.conj().T, atol=slack)


@every_case_and_surrogate
def test_theorem_2_1_no_perturbation_or_rotation_is_better(name, shape, dtype, data):
    rng, surrogate, A, tau, Z = draw(data, name, shape, dtype)
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    rivals = [Z, A, *(U[:, :k] * s[:k] @ Vt[:k] for k in range(len(s)))]
    for size in (1e-4, 1e-2, 1):
        left, right = (np.eye(n) + size * gaussian(rng, (n, n), dtype) for n in shape)
        rotation = np.linalg.svd(left)
        rivals += [Z + size * gaussian(rng, shape, dtype), left @ Z @ right]
        rivals += [rotation.U @ rotation.Vh @ Z, U * (s * rng.uniform(1 - size, 1, len(s))) @ Vt]
    values = objective(surrogate, np.array(rivals, dtype), A, tau)
    assert values[0] <= values.min() + rounding(A) * (np.linalg.norm(A) + tau)


@settings(max_examples=12)
@given(matrices(TALL) | matrices((3, 2), complex), taus)
def test_theorem_2_1_no_numerical_minimiser_is_better(A, tau):
    def value_and_gradient(flat):
        Z = np.ascontiguousarray(flat).view(A.dtype).reshape(A.shape)
        U, s, Vt = np.linalg.svd(Z, full_matrices=False)
        value = tau * np.arctan(s).sum() + np.sum(abs(Z - A) ** 2) / 2
        return value, (tau * U / (1 + s * s) @ Vt + Z - A).ravel().view(float)

    starts = (x.ravel().view(float) for x in (A, A / 2, np.ones_like(A)))
    found = min(scipy.optimize.minimize(value_and_gradient, x, jac=True).fun for x in starts)
    assert value_and_gradient(np.ravel(aj.prox_arctan(A, tau)).view(float))[0] <= found + 1e-9


@every_case
def test_optimality_against_the_gradient_of_the_penalty(name, shape, dtype, data):
    """A - Z is tau times a subgradient: the gradient, plus a bounded part in Z's null spaces."""
    _, surrogate, A, tau, Z = draw(data, name, shape, dtype)
    rest = A - Z - tau * np.conj(penalty_and_gradient(Z, surrogate)[1])
    U, sigma, Vt = np.linalg.svd(Z, full_matrices=False)
    rank, slack = np.count_nonzero(singular_values(Z)), 10 * rounding(A) * max(tau, 1)
    if rank:  # Rounding turns a singular vector of Z in inverse proportion to its value.
        slack += rounding(A) * tau / sigma[rank - 1]
    if rank and surrogate.by_position and np.any(-np.diff(sigma[:rank]) < slack):
        return  # Tied values with unequal weights are a kink, where the subgradient is not unique.
    np.testing.assert_allclose(U[:, :rank].conj().T @ rest, 0, atol=slack)
    np.testing.assert_allclose(rest @ Vt[:rank].conj().T, 0, atol=slack)
    limits = tau * np.asarray(surrogate.slope(np.zeros(len(sigma))))[rank:]
    assert np.all(np.cumsum(singular_values(rest)[: len(limits)] - limits) <= slack)


@every_case
def test_gradient_of_appendix_b(name, shape, dtype, data):
    rng, surrogate, *_ = draw(data, name, shape, dtype)
    A = gaussian(rng, shape, dtype).astype(dtype)
    U, s, Vt = np.linalg.svd(A.astype(complex), full_matrices=False)
    slope = 1 / (1 + s * s) if name == "arctan" else np.asarray(surrogate.slope(s))
    surrogate = SURROGATES[name] if name == "arctan" else surrogate
    tolerance = 1e3 * np.finfo(dtype).eps * max(slope.max(), 1)
    gradient = np.conj(penalty_and_gradient(A, surrogate)[1])  # JAX conjugates gradients.
    np.testing.assert_allclose(gradient, U * slope @ Vt, atol=tolerance)


@every_case
def test_unitary_invariance(name, shape, dtype, data):
    rng, surrogate, A, tau, Z = draw(data, name, shape, dtype)
    Q, R = (orthogonal(rng, n, dtype) for n in shape)
    rotated = (Q @ A @ R).astype(dtype)
    expected = evaluate(surrogate, singular_values(A))
    for matrix in (A, rotated):
        found, _ = penalty_and_gradient(matrix, surrogate)
        np.testing.assert_allclose(found, expected, atol=100 * rounding(A))
    turned = np.asarray(aj.prox_spectral(rotated, tau, surrogate))
    turned_back = (Q.conj().T @ turned @ R.conj().T).astype(dtype)
    if abs(turned_back - Z).max() > 100 * rounding(A):  # Then there must be several minimisers.
        first, second = (objective(surrogate, M, A, tau) for M in (Z, turned_back))
        assert abs(first - second) <= rounding(A) * (np.linalg.norm(A) + tau)


@pytest.mark.parametrize(
    "shape, dtype", [(TALL, np.float64), (TALL, np.complex64), ((1, 1), np.float32)]
)
@given(st.data(), taus)
def test_optimality_of_the_error_norms(shape, dtype, data, tau):
    A = data.draw(matrices(shape, dtype))
    A[:, 1:2] = 0
    close = {"atol": rounding(A) * max(tau, 1)}

    E = np.asarray(aj.prox_fro(A, tau))
    np.testing.assert_allclose(A - E, tau * np.conj(gradient_of["fro"](E)), **close)

    E = np.asarray(aj.prox_l1(A, tau))
    gradient = np.conj(gradient_of["l1"](E))
    np.testing.assert_allclose((A - E)[E != 0], tau * gradient[E != 0], **close)
    assert E.dtype == dtype and np.all(abs(A[E == 0]) <= dtype(tau).real)

    E = np.asarray(aj.prox_l21(A, tau))
    kept = E.any(axis=0)
    gradient = np.conj(gradient_of["l21"](E))
    np.testing.assert_allclose((A - E)[:, kept], tau * gradient[:, kept], **close)
    assert E.dtype == dtype and np.all(np.linalg.norm(A[:, ~kept], axis=0) <= tau + rounding(A))
