"""LAPACK's failure to converge, imitated as JAX reports it: NaN in every factor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from arm_jax._core import eigh, svd

CORNER = 3.0
A = np.array([[CORNER, 1.0, 0.5], [1.0, 2.0, 0.0], [0.5, 0.0, -1.5]])


@pytest.fixture
def break_lapack(monkeypatch, x64):
    def failing(decompose, fails):
        def wrapped(M, **options):
            return tuple(x * jnp.where(fails(M), jnp.nan, 1) for x in decompose(M, **options))

        return wrapped

    def apply(fails=lambda M: M[0, 0] == CORNER):
        for name in ("svd", "eigh"):
            monkeypatch.setattr(jnp.linalg, name, failing(getattr(jnp.linalg, name), fails))

    return apply


def test_each_matrix_of_a_batch_is_retried_on_its_own(break_lapack):
    break_lapack()
    stack = np.stack([A, 2 * A, A + np.inf])
    U, s, Vt = jax.jit(jax.vmap(svd))(stack)
    values, V = jax.jit(jax.vmap(eigh))(stack)
    np.testing.assert_allclose((U * s[:, None] @ Vt)[:2], stack[:2], atol=1e-13)
    np.testing.assert_allclose((V * values[:, None] @ V.mT)[:2], stack[:2], atol=1e-13)
    assert all(np.isnan(part[2]).all() for part in (s, values, V))


def test_two_derivatives_are_right_after_a_retry(break_lapack):
    def loss(t):  # The sum of squared singular values, and that of squared eigenvalues.
        M = A + t * np.eye(3)
        return jnp.sum(svd(M)[1] ** 2) + jnp.sum(eigh(M)[0] ** 2)

    break_lapack()
    (value, slope), (_, curvature) = jax.jit(
        lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,))
    )(0.0)
    expected = [2 * np.sum(A**2), 4 * np.trace(A), 4 * len(A)]
    np.testing.assert_allclose([value, slope, curvature], expected, rtol=1e-11)


def test_a_lasting_failure_ends_in_nan(break_lapack):
    break_lapack(lambda M: True)
    assert np.isnan(jax.jit(lambda M: svd(M)[1])(A)).all()


def test_a_healthy_matrix_passes_debug_nans():
    G = jnp.asarray(A @ A)
    with jax.debug_nans(True), jax.disable_jit():  # So that every intermediate value is checked.
        np.testing.assert_allclose(svd(G)[1], eigh(G)[0], rtol=1e-5)


def test_works_inside_shard_map():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "x"), jax.P("x")
    values = jax.shard_map(lambda M: svd(M)[1], mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(jax.jit(values)(A), np.linalg.svd(A)[1], rtol=1e-5)
