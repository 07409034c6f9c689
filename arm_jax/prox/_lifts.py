"""Penalties that sum a surrogate over a matrix's singular values, or over its entries.

A surrogate is a function of numbers. `spectral` and `entrywise` lift it to a function of matrices.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike

from arm_jax._core import STATIC, Range, as_count, modulus, with_modulus
from arm_jax.prox import _spectral
from arm_jax.prox._builtin import ARCTAN
from arm_jax.prox._graduated import at_stage, first_stage, next_stage, with_rest
from arm_jax.prox._low_rank import cold_start, low_rank_prox
from arm_jax.prox._penalty import Penalty, Traits
from arm_jax.prox._scalar import Number, Scalar, Surrogate, check_surrogate
from arm_jax.prox._spectral import Matrix


class _Lift(Penalty):
    """A penalty that is built from a surrogate, and has the same parameters as the surrogate."""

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
    """The penalty that `spectral` returns.

    `_blocks` says whether `warm_prox` may avoid a full decomposition, by subspace iteration on a
    block of the leading singular vectors. `without_blocks` turns that off.
    """

    dc_steps: int | None = dataclasses.field(default=None, metadata=STATIC)
    _blocks: bool = dataclasses.field(default=True, metadata=STATIC)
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

    def _value_after_prox(self, Z: Matrix, warm: Any, side: Any) -> Scalar:
        surrogate, rest = at_stage(self.surrogate, warm)
        # Padding adds zero singular values. They must not count, since f(0) need not be 0.
        count = len(rest.sigma)
        is_unpadded = jnp.arange(count, dtype=jnp.int32) < (count if side is None else side)
        return jnp.where(is_unpadded, surrogate._value(rest.sigma), 0).sum()

    def _rank_after_prox(self, Z: Matrix, warm: Any) -> Scalar:
        return jnp.sum(at_stage(self.surrogate, warm)[1].sigma > 0)


def spectral(surrogate: Surrogate = ARCTAN, *, dc_steps: int | None = None) -> Penalty:
    """The penalty sum_i surrogate(sigma_i(A)), which favours matrices of low rank.

    Its prox is `prox_spectral`. It keeps the singular vectors of A, and applies the surrogate's
    scalar prox to the singular values.

    Args:
        surrogate: A surrogate from `arm_jax.surrogates`.
        dc_steps: None for the exact prox. A number takes that many steps of the paper's
            difference-of-convex iteration instead.

    Returns:
        A `Penalty` for real or complex matrices. It has the attribute `surrogate`, and its
        parameters are the surrogate's.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015,
        Theorem 2.1.

    >>> import arm_jax as aj
    >>> print(spectral(aj.surrogates.nuclear())([[3.0, 0.0], [0.0, 0.5]]))
    3.5
    """
    check_surrogate(surrogate)
    return Spectral(surrogate, None if dc_steps is None else as_count(dc_steps, "dc_steps"))


def without_blocks(penalty: Penalty) -> Penalty:
    """Return the same penalty, with subspace iteration left out of its `warm_prox`.

    That halves the compile time, and loses nothing in short runs whose iterates have a high rank.
    """
    return dataclasses.replace(penalty, _blocks=False) if isinstance(penalty, Spectral) else penalty


class _Entrywise(_Lift):
    """The penalty that `entrywise` returns."""

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(entrywise=True, ignores_padding=self.surrogate._vanishes_at_zero)

    @property
    def steepness(self) -> Number:
        """The larger of the slope at zero and f(1) - f(0); the latter if the slope is infinite."""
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

    def _value_after_prox(self, Z: Matrix, warm: Any, side: Any) -> Scalar:
        return _Entrywise(at_stage(self.surrogate, warm)[0])._value(Z)


def entrywise(surrogate: Surrogate = ARCTAN) -> Penalty:
    """The penalty sum_ij surrogate(|A_ij|), which favours sparse matrices.

    As a loss it suits gross errors, like `l1`. With a surrogate that levels off, a huge error costs
    little more than a moderate one, so the prox shrinks large entries little or not at all.

    Args:
        surrogate: A surrogate from `arm_jax.surrogates`, other than the truncated and the weighted
            nuclear norm.

    Returns:
        A `Penalty` for real or complex arrays of any shape. It has the attribute `surrogate`, and
        its parameters are the surrogate's.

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
    """Return the factor that makes a surrogate f as steep near zero as the nuclear norm.

    It is 1 / f'(0), or 1 / (f(1) - f(0)) if that is smaller or f'(0) is infinite. For the truncated
    and the weighted nuclear norm it is 1.
    """
    return 1.0 if surrogate.by_position else 1 / entrywise(surrogate).steepness
