"""The built-in penalties: the paper's three error norms, and Huber's."""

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
from arm_jax.prox._lifts import Spectral as Spectral  # Pickles of version 0.1 look for it here.
from arm_jax.prox._penalty import Penalty, Traits
from arm_jax.prox._scalar import Number, Scalar, Surrogate
from arm_jax.prox._spectral import Matrix


class _L1(Penalty):
    _name = "l1"
    traits = Traits(entrywise=True, ignores_padding=True)

    def _value(self, A: Matrix) -> Scalar:
        return jnp.sum(modulus(A))

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return with_modulus(A, lambda size: _dead_zone(size - tau, size, tau))


def l1() -> Penalty:
    """sum(|A_ij|), for corrupted entries. Its prox is the soft threshold.

    Returns:
        A `Penalty`.

    >>> print(l1()([[3.0, -0.5]]), l1().prox([[3.0, -0.5]], 1.0))
    3.5 [[2. 0.]]
    """
    return _L1()


class _L21(Penalty):
    _name = "l21"
    traits = Traits(columnwise=True, ignores_rotations=True, ignores_padding=True)

    def _value(self, A: Matrix) -> Scalar:
        return jnp.sum(norm(A, axis=0))

    def _value_at_any_scale(self, A: Matrix) -> Scalar:
        unit = power_of_two_near(abs(A).max())
        return self._value(A / unit) * unit

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        # In units of tau, a length that overflows or vanishes still gives the right factor.
        unit = power_of_two_near(tau)
        lengths, tau = norm(A / unit, axis=0, keepdims=True), tau / unit
        factors = 1 - divide(tau, jnp.where(lengths < tau, 0, lengths))
        return A * computed_once(_dead_zone(factors, lengths, tau), A.size)


def l21() -> Penalty:
    """The sum of the lengths of A's columns, for corrupted samples.

    Returns:
        A `Penalty`.

    References:
        Kang, Peng and Cheng, CIKM 2015, Appendix B.
    """
    return _L21()


class _Fro(Penalty):
    _name = "fro"
    traits = Traits(entrywise=True, ignores_rotations=True, ignores_padding=True)

    def _value(self, A: Matrix) -> Scalar:
        return jnp.sum((A.conj() * A).real)

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return A / (1 + 2 * tau)


def fro() -> Penalty:
    """sum(|A_ij|^2), the squared Frobenius norm, for Gaussian noise.

    Returns:
        A `Penalty`.
    """
    return _Fro()


class _Huber(Penalty):
    delta: Number = 1.0
    _name = "huber"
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
    """For each entry a, |a|^2 / 2 up to |a| = delta and delta * (|a| - delta / 2) beyond.

    It suits small noise everywhere together with gross errors in a few entries.

    Returns:
        A `Penalty`.

    References:
        Huber, "Robust Estimation of a Location Parameter", 1964.
    """
    return _Huber().replace(delta=delta)


def as_penalty(penalty: object, name: str) -> Penalty:
    """The user's `loss` or `penalty` argument: a `Penalty`, or the name of a built-in one."""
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


def _dead_zone(shrunk: Matrix, size: Matrix, tau: Scalar) -> Matrix:
    """`shrunk`, or zero where size < tau. On the edge it is zero anyway, with half its slope."""
    return jnp.where(size < tau, 0, jnp.where((size == tau) & (tau > 0), shrunk / 2, shrunk))
