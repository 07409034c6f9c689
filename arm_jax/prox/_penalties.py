"""The built-in penalties: the paper's three error norms, Huber's, and the lift of a surrogate."""

import dataclasses
import functools
from typing import Any, Self

import jax.numpy as jnp

from arm_jax._core import POSITIVE, Range, as_count, computed_once, divide, norm, power_of_two_near
from arm_jax.prox import _spectral
from arm_jax.prox._builtin import ARCTAN
from arm_jax.prox._low_rank import Warm, cold_start, low_rank_prox
from arm_jax.prox._penalty import Penalty, Traits
from arm_jax.prox._scalar import Number, Scalar, Surrogate, check_surrogate
from arm_jax.prox._spectral import Matrix


class _L1(Penalty):
    _name = "l1"
    traits = Traits(entrywise=True, ignores_padding=True)

    def _value(self, A: Matrix) -> Scalar:
        return jnp.sum(A * jnp.sign(A))

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return _dead_zone(A - jnp.sign(A) * tau, abs(A), tau)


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
        return A * computed_once(_dead_zone(factors, lengths, tau))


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
        return jnp.sum(A * A)

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return A / (1 + 2 * tau)


def fro() -> Penalty:
    """sum(A_ij^2), the squared Frobenius norm, for Gaussian noise.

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
        slope = jnp.clip(A, jnp.negative(self.delta), self.delta)
        return jnp.sum(slope * (A - slope / 2))

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        quadratic = A / (1 + tau)
        return jnp.where(
            abs(quadratic) <= self.delta, quadratic, A - jnp.sign(A) * tau * self.delta
        )


def huber(delta: Number = 1.0) -> Penalty:
    """For each entry a, a^2 / 2 up to |a| = delta and delta * (|a| - delta / 2) beyond.

    It suits small noise everywhere together with gross errors in a few entries.

    Returns:
        A `Penalty`.

    References:
        Huber, "Robust Estimation of a Location Parameter", 1964.
    """
    return _Huber().replace(delta=delta)


class Spectral(Penalty):
    """sum(surrogate(sigma(A))). Its parameters are the surrogate's."""

    surrogate: Surrogate
    dc_steps: int | None = dataclasses.field(default=None, metadata={"static": True})
    _name = "spectral"
    traits = Traits(spectral=True, ignores_rotations=True)

    @property
    def parameters(self) -> dict[str, Any]:
        return self.surrogate.parameters

    @property
    def ranges(self) -> dict[str, Range]:
        return self.surrogate.ranges

    def __repr__(self) -> str:
        steps = "" if self.dc_steps is None else f", dc_steps={self.dc_steps}"
        return f"spectral({self.surrogate!r}{steps})"

    def _with(self, parameters: dict[str, Any]) -> Self:
        return dataclasses.replace(self, surrogate=self.surrogate._with(parameters))

    def _check_unbatched(self) -> None:
        self.surrogate._check_unbatched()

    def _astype(self, dtype: Any) -> Self:
        return dataclasses.replace(self, surrogate=self.surrogate._astype(dtype))

    def _value(self, A: Matrix) -> Scalar:
        return _spectral.penalty(A, self.surrogate)

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        shrink = functools.partial(_spectral.shrink, dc_steps=self.dc_steps)
        return _spectral.spectral_map(shrink, A, (self.surrogate, tau, None))[0]

    def _warm_start(self, like: Matrix) -> Warm:
        return cold_start(like.shape, like.dtype)

    def _warm_prox(self, A: Matrix, tau: Scalar, warm: Warm) -> tuple[Matrix, Warm]:
        return low_rank_prox(A, tau, self.surrogate, warm, self.dc_steps)

    def _value_and_rank(self, J: Matrix, warm: Warm, side: Any) -> tuple[Scalar, Scalar]:
        # A surrogate need not vanish at zero, so the singular values of padding must not count.
        real = jnp.arange(len(warm.sigma), dtype=jnp.int32) < (
            len(warm.sigma) if side is None else side
        )
        values = jnp.where(real, self.surrogate._value(warm.sigma), 0)
        return values.sum(), jnp.sum(warm.sigma > 0).astype(J.dtype)


def spectral(surrogate: Surrogate = ARCTAN, *, dc_steps: int | None = None) -> Penalty:
    """sum(surrogate(sigma(A))): a surrogate, lifted from singular values to matrices.

    Args:
        surrogate: From `arm_jax.surrogates`.
        dc_steps: None for the exact prox, or a number of steps of the paper's DC iteration.

    Returns:
        A `Penalty`, whose parameters are the surrogate's.

    References:
        Kang, Peng and Cheng, CIKM 2015, Theorem 2.1.
    """
    check_surrogate(surrogate)
    return Spectral(surrogate, None if dc_steps is None else as_count(dc_steps, "dc_steps"))


def as_penalty(penalty: Any, name: str) -> Penalty:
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
        cure = "It is a surrogate: pass arm_jax.penalties.spectral(surrogate)."
    elif isinstance(penalty, list | tuple):
        cure = "Pass one, or compare several with arm_jax.sweep."
    raise ValueError(f"{name} is {penalty!r}, which is not a penalty. {cure}")


def _dead_zone(shrunk: Matrix, size: Matrix, tau: Scalar) -> Matrix:
    """`shrunk`, or zero where size < tau. On the edge it is zero anyway, with half its slope."""
    return jnp.where(size < tau, 0, jnp.where((size == tau) & (tau > 0), shrunk / 2, shrunk))
