"""Constraints, as penalties that are zero on a convex set and infinite outside it.

The prox of such a penalty is the projection onto the set, whatever tau is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from arm_jax._core import (
    NON_NEGATIVE,
    adjoint,
    divide,
    eigh,
    full_precision,
    namespace,
    norm,
    power_of_two_near,
    real_dtype,
)
from arm_jax.prox._fixed_point import newton_root
from arm_jax.prox._parametrised import as_parameter
from arm_jax.prox._penalty import Penalty, Traits
from arm_jax.prox._scalar import Scalar, Values
from arm_jax.prox._spectral import Matrix
from arm_jax.prox._with_data import WithData


class _Constraint(Penalty):
    """A penalty that is defined by its projection, which a subclass implements as `_prox`."""

    def _contains(self, A: Matrix) -> Bool[Array, ""]:
        """Return whether A is in the set: whether projecting moves it by no more than rounding."""
        peak = abs(A).max(initial=0)
        moved = abs(A - self._prox(A, jnp.ones_like(peak))).max(initial=0)
        return moved <= jnp.finfo(A.dtype).eps ** (2 / 3) * peak

    def _value(self, A: Matrix) -> Scalar:
        inside = self._contains(jax.lax.stop_gradient(A))
        return jnp.where(inside, 0, jnp.inf).astype(real_dtype(A.dtype))

    def _value_after_prox(self, Z: Matrix, warm: Any, side: Any) -> Scalar:
        return jnp.zeros((), real_dtype(Z.dtype))  # Z has just been projected, so it is in the set.


class _Box(WithData, _Constraint):
    low: Float[ArrayLike, "..."]
    high: Float[ArrayLike, "..."]
    _rule = "low must be at most high, and neither may be NaN. Pass None for no bound."
    traits = Traits(entrywise=True)

    def _allowed(self) -> Bool[Array, "..."]:
        low, high = namespace(self).broadcast_arrays(self.low, self.high)
        return (low <= high) & (low < np.inf) & (high > -np.inf)

    def _contains(self, A: Values) -> Bool[Array, ""]:
        """Test exactly, since clipping involves no rounding."""
        return (A == self._prox(A, 0)).all()  # noqa: SIM300

    def _prox(self, A: Values, tau: Any) -> Values:
        return jnp.clip(*jnp.broadcast_arrays(A, self.low, self.high))


def box(low: ArrayLike | None = None, high: ArrayLike | None = None) -> Penalty:
    """The constraint low <= a <= high on every entry a. Its prox clips the entries.

    Args:
        low, high: The bounds. Each is one number, one for each entry, or None for no bound.

    Returns:
        A `Penalty` for real arrays of any shape, which is 0 inside the box and inf outside.

    >>> print(box(0, None).prox([-1.0, 2.0], 1.0))
    [0. 2.]
    """
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    return _Box(as_parameter(low, "low"), as_parameter(high, "high"))._checked()


class _Ball(WithData, _Constraint):
    radius: Float[ArrayLike, "..."]
    _ranges = {"radius": NON_NEGATIVE}
    _rule = "radius must be finite and at least 0."
    _takes_complex = True

    def _allowed(self) -> Bool[Array, "..."]:
        return NON_NEGATIVE.holds(self.radius)

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        unit = power_of_two_near(abs(A).max(initial=0))  # In this unit, no square overflows.
        scaled, radius = A / unit, self.radius / unit
        if not jnp.ndim(radius):
            return A * jnp.where(norm(scaled) >= radius, divide(radius, norm(scaled)), 1)
        radius = jnp.broadcast_to(radius, A.shape)

        # The projection onto an ellipsoid is Z = A r^2 / (r^2 + multiplier), for the Lagrange
        # multiplier at which ||Z / r|| = 1. The function 1 / ||Z / r|| is increasing and concave in
        # the multiplier, so Newton's method on that reciprocal converges from zero.
        def length(multiplier: Scalar) -> Scalar:
            return norm(scaled * divide(radius, radius**2 + multiplier))

        zero = jnp.zeros_like(unit)
        root = newton_root(lambda multiplier: divide(1, length(multiplier), 1) - 1, zero)
        return A * divide(radius**2, radius**2 + jnp.where(root > 0, root, 0))


def ball(radius: ArrayLike) -> Penalty:
    """The constraint ||A|| <= radius, on the Euclidean norm of all the entries of A.

    Its prox moves an array that lies outside to the nearest point of the boundary. With a single
    radius, that only rescales the array.

    Args:
        radius: A number, at least 0. A radius of 0 forces A to be zero, which is how to state an
            equality constraint in `minimize`. With one radius for each entry, the constraint is
            the ellipsoid ||A / radius|| <= 1.

    Returns:
        A `Penalty` for real or complex arrays of any shape, which is 0 inside and inf outside.

    >>> print(ball(2.5).prox([3.0, 4.0], 1.0))
    [1.5 2. ]
    """
    return _Ball(as_parameter(radius, "radius"))._checked()


class _Psd(_Constraint):
    def prepare(self, shape: tuple[int, ...], dtype: DTypeLike) -> Penalty:
        if len(shape) < 2 or shape[-2] != shape[-1]:
            raise ValueError(
                f"psd needs a square matrix, or a stack of them, but got shape {shape}."
            )
        return self

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return _clip_eigenvalues((A + adjoint(A)) / 2)


def psd() -> Penalty:
    """The constraint that a square matrix is symmetric, or Hermitian, and positive semidefinite.

    Its prox takes the symmetric part (A + A^H) / 2, and sets the negative eigenvalues to zero.

    Returns:
        A `Penalty` for square matrices, which is 0 if the constraint holds and inf otherwise.

    >>> print(psd().prox([[2.0, 0.0], [0.0, -1.0]], 1.0))
    [[2. 0.]
     [0. 0.]]
    """
    return _Psd()


@jax.custom_jvp
def _clip_eigenvalues(H: Matrix) -> Matrix:
    """Set the negative eigenvalues of the Hermitian matrix H to zero."""
    values, vectors = eigh(H)
    P = (vectors * jnp.maximum(values, 0)[None, :]) @ adjoint(vectors)
    return (P + adjoint(P)) / 2


@_clip_eigenvalues.defjvp
@full_precision
def _clip_eigenvalues_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """Differentiate by divided differences, since JAX's rule for `eigh` gives NaN at ties.

    For eigenvalues x and y, (max(x, 0) - max(y, 0)) / (x - y) equals
    (max(x, 0) + max(y, 0)) / (|x| + |y|), and the second form is defined at x = y too.
    """
    values, vectors = eigh(primals[0])
    positive, size = jnp.maximum(values, 0), abs(values)
    slopes = divide(positive[:, None] + positive[None, :], size[:, None] + size[None, :], 0.5)
    inner = slopes * (adjoint(vectors) @ tangents[0] @ vectors)
    return _clip_eigenvalues(*primals), vectors @ inner @ adjoint(vectors)
