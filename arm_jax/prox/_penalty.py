"""What a penalty is: a function of a matrix, with its prox."""

from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, DTypeLike

from arm_jax._core import (
    NON_NEGATIVE,
    all_finite,
    as_matrix,
    as_real,
    as_scalar,
    is_traced,
    nan_unless,
    warn,
)
from arm_jax.prox._parametrised import Parametrised
from arm_jax.prox._scalar import Number, Scalar
from arm_jax.prox._spectral import Matrix

W = TypeVar("W")


class Traits(NamedTuple):
    """What a penalty allows a model to assume. All are false for one from `from_prox`."""

    entrywise: bool = False  # It is a sum over the entries, so the array may have any shape.
    columnwise: bool = False  # It is a sum over the columns' lengths.
    spectral: bool = False  # It is a sum over the singular values.
    ignores_rotations: bool = False  # An orthogonal matrix may multiply the argument on the left.
    ignores_padding: bool = False  # Rows and columns of zeros change neither value nor prox.


class Penalty(Parametrised):
    """A penalty on a matrix, and a pytree of its parameters.

    Make one with a function of `arm_jax.penalties`. It serves as the `loss` or the `penalty` of a
    model, and on its own under `jit`, `vmap` and `grad`.

    Attributes:
        traits: The Booleans `entrywise`, `columnwise`, `spectral`, `ignores_rotations` and
            `ignores_padding`, by which a model chooses its shortcuts.
    """

    traits: ClassVar[Traits] = Traits()

    def __call__(self, A: ArrayLike) -> Scalar:
        """The penalty of A."""
        return self._checked_value(A, "A")

    def prox(self, A: ArrayLike, tau: Number) -> Matrix:
        """The minimiser over Z of tau * self(Z) + ||Z - A||_F^2 / 2."""
        return _prox(*self._arguments(A, tau))

    def warm_start(self, A: ArrayLike) -> Any:
        """The first `warm` of `warm_prox`, for matrices like A: an opaque pytree."""
        return self._warm_start(self._as_operand(A, "A"))

    def warm_prox(self, A: ArrayLike, tau: Number, warm: W) -> tuple[Matrix, W]:
        """`prox(A, tau)`, sooner if A is near that of the last call, and the next call's `warm`.

        >>> import arm_jax as aj
        >>> p, A = aj.penalties.spectral(), jnp.diag(jnp.array([3.0, 0.5]))
        >>> Z, warm = p.warm_prox(A, 1.0, p.warm_start(A))
        >>> print(jnp.allclose(Z, p.prox(A, 1.0)), p.value_and_rank(Z, warm)[1])
        True 1.0
        """
        penalty, matrix, weight = self._arguments(A, tau)
        return _warm_prox(penalty, matrix, weight, warm)

    def value_and_rank(
        self, Z: Matrix, warm: Any, side: ArrayLike | None = None
    ) -> tuple[Scalar, Scalar]:
        """Both for the pair that `warm_prox` returned, without an SVD.

        The rank is -1 unless the penalty is spectral. If Z is padded with zeros, `side` is its
        shorter side without them.
        """
        return self.prepare(Z.shape, Z.dtype)._value_and_rank(Z, warm, side)

    def prepare(self, shape: tuple[int, ...], dtype: DTypeLike) -> "Penalty":
        """The same penalty for matrices of this kind, with all that it reads now as leaves.

        As an argument of a compiled function, it then needs no new program for new values.
        """
        self._check_unbatched()
        return self._astype(dtype)

    @property
    def steepness(self) -> Number:
        """Its slope at a gross error, as a multiple of l1's or l21's; 1 where there is none."""
        return 1.0

    def _arguments(self, A: ArrayLike, tau: Number) -> tuple["Penalty", Matrix, Scalar]:
        matrix = self._as_operand(A, "A")
        weight = as_scalar(tau, "tau", matrix.dtype, NON_NEGATIVE)
        return self.prepare(matrix.shape, matrix.dtype), matrix, weight

    def _checked_value(self, A: ArrayLike, name: str) -> Scalar:
        matrix = self._as_operand(A, name)
        return _value(self.prepare(matrix.shape, matrix.dtype), matrix)

    def _as_operand(self, A: ArrayLike, name: str) -> Matrix:
        array = as_real(A, name) if self.traits.entrywise else as_matrix(A, name, finite=False)
        if not is_traced(array) and not all_finite(array):
            warn(f"{name} holds NaN or inf, so the result is not finite. Replace such entries.")
        return array

    def _value(self, A: Matrix) -> Scalar:
        raise NotImplementedError

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        raise NotImplementedError

    def _value_at_any_scale(self, A: Matrix) -> Scalar:
        """`_value`, also where that would overflow on the way to a finite result."""
        return self._value(A)

    def _warm_start(self, like: Matrix) -> Any:
        return ()

    def _warm_prox(self, A: Matrix, tau: Scalar, warm: Any) -> tuple[Matrix, Any]:
        return self._prox(A, tau), warm

    def _value_and_rank(self, Z: Matrix, warm: Any, side: Any) -> tuple[Scalar, Scalar]:
        return self._value(Z), jnp.array(-1, Z.dtype)


@jax.jit
def _value(penalty: Penalty, A: Matrix) -> Scalar:
    return nan_unless(penalty.parameters_in_range, penalty._value_at_any_scale(A))


@jax.jit
def _prox(penalty: Penalty, A: Matrix, tau: Scalar) -> Matrix:
    return nan_unless((tau >= 0) & penalty.parameters_in_range, penalty._prox(A, tau))


@jax.jit
def _warm_prox(penalty: Penalty, A: Matrix, tau: Scalar, warm: W) -> tuple[Matrix, W]:
    Z, warm = penalty._warm_prox(A, tau, warm)
    return nan_unless((tau >= 0) & penalty.parameters_in_range, Z), warm
