"""The built-in penalties on errors: the paper's three norms, and Huber's loss."""

from typing import Any

import jax.numpy as jnp

from arm_jax._core import (
    POSITIVE,
    computed_once,
    divide,
    modulus,
    norm,
    power_of_two_near,
    with_modulus,
)
from arm_jax.prox._lifts import Spectral as Spectral  # Pickles of version 0.1 import it from here.
from arm_jax.prox._penalty import Penalty, Traits
from arm_jax.prox._scalar import Number, Scalar, Surrogate, positive_part
from arm_jax.prox._spectral import Matrix


class _L1(Penalty):
    traits = Traits(entrywise=True, ignores_padding=True)

    def _value(self, A: Matrix) -> Scalar:
        return jnp.sum(modulus(A))

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return with_modulus(A, lambda size: positive_part(size - tau, size))


def l1() -> Penalty:
    """The l1 norm, sum_ij |A_ij|, which suits gross errors in scattered entries.

    Its prox is the soft threshold, `prox_l1`.

    Returns:
        A `Penalty` for real or complex arrays of any shape.

    >>> print(l1()([[3.0, -0.5]]), l1().prox([[3.0, -0.5]], 1.0))
    3.5 [[2. 0.]]
    """
    return _L1()


class _L21(Penalty):
    traits = Traits(columnwise=True, ignores_rotations=True, ignores_padding=True)

    def _value(self, A: Matrix) -> Scalar:
        unit = power_of_two_near(abs(A).max())  # In this unit, the squares cannot overflow.
        return jnp.sum(norm(A / unit, axis=0)) * unit

    def _value_after_prox(self, Z: Matrix, warm: Any, side: Any) -> Scalar:
        """Skip the rescaling, which would cost a pass over Z at every step of a solver."""
        return jnp.sum(norm(Z, axis=0))

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        # Lengths are measured in units near tau. A column whose squared length then overflows or
        # underflows is far above or far below tau, and still gets the right factor, 1 or 0.
        unit = power_of_two_near(tau)
        lengths, tau = norm(A / unit, axis=0, keepdims=True), tau / unit
        # Any length below tau gives the factor 0, so raising short ones avoids dividing by zero.
        factors = positive_part(1 - divide(tau, jnp.maximum(lengths, tau / 2)), tau)
        return A * computed_once(factors, A.size)


def l21() -> Penalty:
    """The l2,1 norm, the sum of the lengths of A's columns, which suits corrupted samples.

    Its prox, `prox_l21`, sets whole columns to zero.

    Returns:
        A `Penalty` for real or complex matrices.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015,
        Appendix B.

    >>> print(l21()([[3.0, 0.0], [4.0, 1.0]]))
    6.0
    """
    return _L21()


class _Fro(Penalty):
    traits = Traits(entrywise=True, ignores_rotations=True, ignores_padding=True)

    def _value(self, A: Matrix) -> Scalar:
        return jnp.sum((A.conj() * A).real)

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return A / (1 + 2 * tau)


def fro() -> Penalty:
    """The squared Frobenius norm, sum_ij |A_ij|^2, which suits Gaussian noise.

    Its prox, `prox_fro`, divides A by 1 + 2 * tau.

    Returns:
        A `Penalty` for real or complex arrays of any shape.

    >>> print(fro()([[3.0, -0.5]]))
    9.25
    """
    return _Fro()


class _Huber(Penalty):
    delta: Number = 1.0
    _ranges = {"delta": POSITIVE}
    traits = Traits(entrywise=True, ignores_padding=True)

    @property
    def steepness(self) -> Number:
        return self.delta

    def _value(self, A: Matrix) -> Scalar:
        size = modulus(A)
        slope = jnp.minimum(size, self.delta)
        return jnp.sum(slope * (size - slope / 2))

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        def shrunk(size: Matrix) -> Matrix:
            quadratic = size / (1 + tau)
            return jnp.where(quadratic <= self.delta, quadratic, size - tau * self.delta)

        return with_modulus(A, shrunk)


def huber(delta: Number = 1.0) -> Penalty:
    """Huber's loss, which suits small noise everywhere together with a few gross errors.

    An entry a costs |a|^2 / 2 up to |a| = delta, and delta * (|a| - delta / 2) beyond.

    Args:
        delta: The size of error at which the loss turns from quadratic to linear.

    Returns:
        A `Penalty` for real or complex arrays of any shape.

    References:
        Huber, "Robust Estimation of a Location Parameter", 1964.

    >>> print(huber(1.0).prox([[3.0, -0.5]], 1.0))
    [[ 2.   -0.25]]
    """
    return _Huber().replace(delta=delta)


def as_penalty(penalty: object, name: str) -> Penalty:
    """Turn a user's `loss` or `penalty` argument, which may be a string, into a `Penalty`.

    `name` is the argument's name, for the error message.
    """
    named = {"l21": l21, "l1": l1, "fro": fro, "huber": huber}
    if isinstance(penalty, str) and penalty in named:
        return named[penalty]()
    if isinstance(penalty, Penalty):
        return penalty
    cure = (
        "Use 'l21' for corrupted samples, 'l1' for corrupted entries, 'fro' for Gaussian noise, "
        "or call a function of arm_jax.penalties, such as huber(0.1) or from_prox(value, prox)."
    )
    if isinstance(penalty, Surrogate):
        cure = (
            "It is a surrogate: pass arm_jax.penalties.spectral(surrogate) or entrywise(surrogate)."
        )
    elif isinstance(penalty, list | tuple):
        cure = "Pass one, or compare several with arm_jax.sweep."
    raise ValueError(f"{name} is {penalty!r}, which is not a penalty. {cure}")
