"""Functions of a matrix that act on its singular values, and their derivatives.

By Theorem 2.1 of the paper, the prox of a spectral penalty keeps the singular vectors of its input
and applies the scalar prox to the singular values. `spectral_map` is that operation.
"""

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
    """Apply g to the singular values of A, and keep the singular vectors.

    For A = U diag(s) V^H and values = g(s, parameters), return U diag(values) V^H and the values.
    Whatever g should be differentiated in must be passed in `parameters`, not captured by g.
    """
    U, s, Vt = svd(A)
    # If A is not finite, `svd` returns NaN for s. Adding 0 * s keeps the NaN if g drops it.
    values = g(s, parameters) + 0 * s
    return (U * values[None, :]) @ Vt, values


@spectral_map.defjvp
@full_precision
def _spectral_map_jvp(
    g: SpectrumMap, primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[tuple[Matrix, Spectrum], tuple[Matrix, Spectrum]]:
    """Differentiate a spectral map by divided differences of g.

    JAX's own rule for the SVD gives NaN where singular values are tied or zero, as at the identity,
    although the map is differentiable there. With P = U^H dA V, the derivative multiplies

    - the symmetric part of P by (g_i - g_j) / (s_i - s_j),
    - the skew part of P by (g_i + g_j) / (s_i + s_j), and
    - the part of dA outside the span of U or V by g_i / s_i.

    Where a denominator vanishes, the quotient is replaced by its limit, a derivative of g.
    """
    (A, parameters), (dA, d_parameters) = primals, tangents
    U, s, Vt = svd(A)
    left = adjoint(U) @ dA
    P = left @ adjoint(Vt)
    values, d_values = jax.jvp(g, (s, parameters), (jnp.diag(P).real, d_parameters))
    values += 0 * s

    # g may couple the singular values, as the weighted nuclear norm's prox does, so the limit at a
    # tie needs the whole Jacobian and not only its diagonal.
    jacobian = jax.jacfwd(g)(s, parameters)
    slope = jnp.diag(jacobian)
    mean_slope = (slope[:, None] + slope[None, :]) / 2
    gap, total, floor = s[:, None] - s[None, :], s[:, None] + s[None, :], noise_floor(s)
    # Values count as tied once they are so close that the quotient would lose more to rounding than
    # is lost by using its limit.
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

    # The symmetric part's diagonal is the change of s, which `d_values` already accounts for. The
    # skew part's diagonal stays: for complex A it is imaginary, and turns the vectors' phases.
    symmetric *= 1 - jnp.eye(len(s), dtype=s.dtype)
    inner = (symmetric * (P + adjoint(P)) + skew * (P - adjoint(P))) / 2 + jnp.diag(d_values)
    if A.shape[0] > A.shape[1]:
        d_matrix = (U @ inner + (dA @ adjoint(Vt) - U @ P) * outside[None, :]) @ Vt
    else:
        d_matrix = U @ ((inner - outside[:, None] * P) @ Vt + outside[:, None] * left)
    return ((U * values[None, :]) @ Vt, values), (d_matrix, d_values)


# One warm-started prox calls this function in several places. Under `jit` it is traced only once.
@functools.partial(library_jit, static_argnames="dc_steps")
def shrink(
    s: Spectrum, parameters: tuple[Surrogate, Scalar, Spectrum | None], dc_steps: int | None
) -> Spectrum:
    """Apply the scalar prox to s. `parameters` is (surrogate, tau, start).

    The prox is exact if `dc_steps` is None. Otherwise that many steps of the paper's
    difference-of-convex iteration are taken from `start`, or from s if `start` is None.
    """
    surrogate, tau, start = parameters
    if dc_steps is None:
        return surrogate._prox(s, tau)
    return dc_iteration(surrogate, s, tau, s if start is None else start, dc_steps)


def without_noise(s: Spectrum) -> Spectrum:
    """Set to zero the singular values that are too small to be told from rounding error."""
    return jnp.where(s <= noise_floor(s), 0, s)


@jax.custom_jvp
@full_precision
def penalty(Z: Matrix, surrogate: Surrogate) -> Scalar:
    """Sum the surrogate over the singular values of Z. Those at rounding level count as zero."""
    return jnp.sum(surrogate._value(without_noise(svd(Z)[1])))


@penalty.defjvp
def _penalty_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Scalar, Scalar]:
    """Use the gradient U diag(f'(s)) V^H from the paper's Appendix B.

    The penalty has a kink wherever a singular value is zero; such values contribute nothing. The
    gradient is built with `spectral_map`, so that second derivatives stay finite at ties.
    """
    (Z, surrogate), (dZ, d_surrogate) = primals, tangents
    gradient, _ = spectral_map(_slope_above_zero, Z, surrogate)
    _, s = spectral_map(lambda s, _: without_noise(s), Z, None)
    _, d_value = jax.jvp(lambda f: jnp.sum(f._value(s)), (surrogate,), (d_surrogate,))
    return penalty(Z, surrogate), jnp.sum(gradient.conj() * dZ).real + d_value


def _slope_above_zero(s: Spectrum, surrogate: Surrogate) -> Spectrum:
    """Return f'(s) where s is above rounding level, and 0 elsewhere."""
    zero = without_noise(s) == 0
    return jnp.where(zero, 0, surrogate._slope(jnp.where(zero, 1, s)))
