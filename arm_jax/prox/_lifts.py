"""Penalties that are the sum of a surrogate over a matrix's singular values, or its entries."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike

from arm_jax._core import STATIC, Range, as_count, modulus, real_dtype, with_modulus
from arm_jax.prox import _spectral
from arm_jax.prox._builtin import ARCTAN
from arm_jax.prox._graduated import at_stage, first_stage, next_stage, with_rest
from arm_jax.prox._low_rank import cold_start, low_rank_prox
from arm_jax.prox._penalty import Penalty, Traits
from arm_jax.prox._scalar import Number, Scalar, Surrogate, check_surrogate
from arm_jax.prox._spectral import Matrix


class _Lift(Penalty):
    """Its parameters are the surrogate's."""

    surrogate: Surrogate

    @property
    def parameters(self) -> dict[str, Any]:
        return self.surrogate.parameters

    @property
    def ranges(self) -> dict[str, Range]:
        return self.surrogate.ranges

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return self.surrogate.parameters_in_range

    def __repr__(self) -> str:
        return f"{self._name}({self.surrogate!r})"

    def _with(self, parameters: dict[str, Any]) -> Self:
        return dataclasses.replace(self, surrogate=self.surrogate.replace(**parameters))

    def _check_unbatched(self) -> None:
        self.surrogate._check_unbatched()

    def _astype(self, dtype: DTypeLike) -> Self:
        return dataclasses.replace(self, surrogate=self.surrogate._astype(dtype))


class Spectral(_Lift):
    dc_steps: int | None = dataclasses.field(default=None, metadata=STATIC)
    _blocks: bool = dataclasses.field(default=True, metadata=STATIC)
    _name = "spectral"
    traits = Traits(spectral=True, ignores_rotations=True)

    def __repr__(self) -> str:
        steps = "" if self.dc_steps is None else f", dc_steps={self.dc_steps}"
        return f"spectral({self.surrogate!r}{steps})"

    def _value(self, A: Matrix) -> Scalar:
        return _spectral.penalty(A, self.surrogate)

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return low_rank_prox(self.dc_steps, A, tau, self.surrogate, None)[0]

    def _warm_start(self, like: Matrix) -> Any:
        start = cold_start(like.shape, like.dtype, self._blocks)
        return first_stage(self.surrogate, like.dtype, start)

    def _warm_prox(self, A: Matrix, tau: Scalar, warm: Any) -> tuple[Matrix, Any]:
        warm = next_stage(warm)
        Z, rest = low_rank_prox(self.dc_steps, A, tau, *at_stage(self.surrogate, warm))
        return Z, with_rest(warm, rest)

    def _value_and_rank(self, Z: Matrix, warm: Any, side: Any) -> tuple[Scalar, Scalar]:
        surrogate, (sigma, *_) = at_stage(self.surrogate, warm)
        # A surrogate need not vanish at zero, so the singular values of padding must not count.
        real = jnp.arange(len(sigma), dtype=jnp.int32) < (len(sigma) if side is None else side)
        values = jnp.where(real, surrogate._value(sigma), 0)
        return values.sum(), jnp.sum(sigma > 0).astype(sigma.dtype)


def spectral(surrogate: Surrogate = ARCTAN, *, dc_steps: int | None = None) -> Penalty:
    """sum(surrogate(sigma(A))): a surrogate, lifted from singular values to matrices.

    Args:
        surrogate: From `arm_jax.surrogates`.
        dc_steps: None for the exact prox, or a number of steps of the paper's DC iteration.

    Returns:
        A `Penalty`, which has the `surrogate` and its parameters.

    References:
        Kang, Peng and Cheng, CIKM 2015, Theorem 2.1.
    """
    check_surrogate(surrogate)
    return Spectral(surrogate, None if dc_steps is None else as_count(dc_steps, "dc_steps"))


def without_blocks(penalty: Penalty) -> Penalty:
    """The same penalty, for brief runs at a high rank. Its program compiles in half the time."""
    return dataclasses.replace(penalty, _blocks=False) if isinstance(penalty, Spectral) else penalty


class _Entrywise(_Lift):
    _name = "entrywise"

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(entrywise=True, ignores_padding=self.surrogate._vanishes_at_zero)

    @property
    def steepness(self) -> Number:
        """The slope at zero, or where that is infinite or the lesser, the rise from 0 to 1."""
        slope, rise = self.surrogate.slope(0.0), self.surrogate(1.0) - self.surrogate(0.0)
        return jnp.where(jnp.isfinite(slope) & (slope > rise), slope, rise)

    def _value(self, A: Matrix) -> Scalar:
        return jnp.sum(self.surrogate._value(modulus(A)))

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return with_modulus(A, lambda size: self.surrogate._prox(size, tau))

    def _warm_start(self, like: Matrix) -> Any:
        return first_stage(self.surrogate, like.dtype, ())

    def _warm_prox(self, A: Matrix, tau: Scalar, warm: Any) -> tuple[Matrix, Any]:
        warm = next_stage(warm)
        return _Entrywise(at_stage(self.surrogate, warm)[0])._prox(A, tau), warm

    def _value_and_rank(self, Z: Matrix, warm: Any, side: Any) -> tuple[Scalar, Scalar]:
        value = _Entrywise(at_stage(self.surrogate, warm)[0])._value(Z)
        return value, jnp.array(-1, real_dtype(Z.dtype))


def entrywise(surrogate: Surrogate = ARCTAN) -> Penalty:
    """sum(surrogate(|A_ij|)): a price for gross errors that, unlike l1's, can level off.

    Returns:
        A `Penalty`, which has the `surrogate` and its parameters.

    >>> import arm_jax as aj
    >>> print(entrywise(aj.surrogates.mcp()).prox([[9.0, -0.5, -4.0]], 1.0))
    [[ 9.  0. -4.]]
    """
    check_surrogate(surrogate)
    if surrogate.by_position:
        raise ValueError(
            f"surrogate is {surrogate!r}, which weighs singular values by their order, and entries "
            "have none. Pass another, such as arctan() or mcp()."
        )
    return _Entrywise(surrogate)


def unit_weight(surrogate: Surrogate) -> Number:
    """The weight at which a surrogate is as steep at zero as the nuclear norm."""
    return 1.0 if surrogate.by_position else 1 / entrywise(surrogate).steepness
