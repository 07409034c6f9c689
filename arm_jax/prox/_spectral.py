"""The lift from singular values to matrices (Theorem 2.1), and its derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from arm_jax._core import adjoint, divide, full_precision, library_jit, noise_floor, svd
from arm_jax.prox._scalar import Scalar, Surrogate, dc_iteration

Matrix = Inexact[Array, "m n"]
Spectrum = Float[Array, " r"]
SpectrumMap = Callable[[Spectrum, Any], Spectrum]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def spectral_map(g: SpectrumMap, A: Matrix, parameters: Any) -> tuple[Matrix, Spectrum]:
    """U diag(g(s, parameters)) V^H for A = U diag(s) V^H, and the new singular values."""
    U, s, Vt = svd(A)
    values = g(s, parameters) + 0 * s  # Carries the NaN that marks non-finite input.
    return (U * values[None, :]) @ Vt, values


@spectral_map.defjvp
@full_precision
def _spectral_map_jvp(
    g: SpectrumMap, primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[tuple[Matrix, Spectrum], tuple[Matrix, Spectrum]]:
    """Divided differences of g, which stay finite where the SVD's own derivative does not."""
    (A, parameters), (dA, d_parameters) = primals, tangents
    U, s, Vt = svd(A)
    left = adjoint(U) @ dA
    P = left @ adjoint(Vt)
    values, d_values = jax.jvp(g, (s, parameters), (jnp.diag(P).real, d_parameters))
    values += 0 * s

    jacobian = jax.jacfwd(g)(s, parameters)
    slope = jnp.diag(jacobian)
    mean_slope = (slope[:, None] + slope[None, :]) / 2
    gap, total, floor = s[:, None] - s[None, :], s[:, None] + s[None, :], noise_floor(s)
    # At this distance the quotient's rounding error equals the error of using the slope.
    tied = abs(gap) <= jnp.finfo(s.dtype).eps ** (1 / 3) * total / 8 + floor
    symmetric = divide(
        values[:, None] - values[None, :],
        jnp.where(tied, 0, gap),
        mean_slope - (jacobian + jacobian.T) / 2,
    )
    skew = divide(
        values[:, None] + values[None, :], jnp.where(total <= floor, 0, total), mean_slope
    )
    outside = divide(values, jnp.where(s <= floor, 0, s), slope)

    # On the diagonal the skew part is imaginary: it turns the phase of a complex pair.
    symmetric *= 1 - jnp.eye(len(s), dtype=s.dtype)
    inner = (symmetric * (P + adjoint(P)) + skew * (P - adjoint(P))) / 2 + jnp.diag(d_values)
    if A.shape[0] > A.shape[1]:
        d_matrix = (U @ inner + (dA @ adjoint(Vt) - U @ P) * outside[None, :]) @ Vt
    else:
        d_matrix = U @ ((inner - outside[:, None] * P) @ Vt + outside[:, None] * left)
    return ((U * values[None, :]) @ Vt, values), (d_matrix, d_values)


@functools.partial(library_jit, static_argnames="dc_steps")  # So that its many uses share a trace.
def shrink(
    s: Spectrum, parameters: tuple[Surrogate, Scalar, Spectrum | None], dc_steps: int | None
) -> Spectrum:
    """The scalar prox: exact, or `dc_steps` DC steps from the given start (from s if None)."""
    surrogate, tau, start = parameters
    if dc_steps is None:
        return surrogate._prox(s, tau)
    return dc_iteration(surrogate, s, tau, s if start is None else start, dc_steps)


def without_noise(s: Spectrum) -> Spectrum:
    """Singular values with those at rounding level set to zero."""
    return jnp.where(s <= noise_floor(s), 0, s)


@jax.custom_jvp
@full_precision
def penalty(Z: Matrix, surrogate: Surrogate) -> Scalar:
    return jnp.sum(surrogate._value(without_noise(svd(Z)[1])))


@penalty.defjvp
def _penalty_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Scalar, Scalar]:
    """Appendix B's gradient U diag(f'(s)) V^H, with nothing from zero singular values."""
    (Z, surrogate), (dZ, d_surrogate) = primals, tangents
    gradient, _ = spectral_map(_slope_above_zero, Z, surrogate)
    _, s = spectral_map(lambda s, _: without_noise(s), Z, None)
    _, d_value = jax.jvp(lambda f: jnp.sum(f._value(s)), (surrogate,), (d_surrogate,))
    return penalty(Z, surrogate), jnp.sum(gradient.conj() * dZ).real + d_value


def _slope_above_zero(s: Spectrum, surrogate: Surrogate) -> Spectrum:
    zero = without_noise(s) == 0
    return jnp.where(zero, 0, surrogate._slope(jnp.where(zero, 1, s)))
