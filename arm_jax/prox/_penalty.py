"""What a penalty is: a function of a matrix, with its prox."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike

from arm_jax._core import (
    NON_NEGATIVE,
    all_finite,
    as_inexact,
    as_matrix,
    as_real,
    check_range,
    for_each_matrix,
    full_precision,
    is_abstract,
    is_traced,
    library_jit,
    map_in_flight,
    nan_unless,
    real_dtype,
    tuned_jit,
    warn,
    worker_count,
)
from arm_jax.prox._parametrised import Parametrised
from arm_jax.prox._scalar import Number, Scalar
from arm_jax.prox._spectral import Matrix

W = TypeVar("W")

_SHARED_FROM = 2**18  # Numbers in a stack, from which threads save more than they cost.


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
        """The penalty of A, which is real or complex. For a stack, the sum over its matrices."""
        return self._checked_value(A, "A")

    def prox(self, A: ArrayLike, tau: ArrayLike) -> Matrix:
        """The minimiser over Z of tau * self(Z) + ||Z - A||_F^2 / 2.

        A is real or complex, of shape (..., m, n), and tau broadcasts to its leading axes.
        """
        penalty, stack = self._prepared_for(A, "A")
        weights = _as_weights(tau, stack)
        if self.traits.spectral and stack.ndim > 2 and stack.size >= _SHARED_FROM:
            return _prox_on_all_cores(penalty, stack, weights)
        return _prox(penalty, stack, weights)

    def warm_start(self, A: ArrayLike) -> Any:
        """The first `warm` of `warm_prox`, for matrices like A: an opaque pytree."""
        return _warm_start(*self._prepared_for(A, "A"))

    def warm_prox(self, A: ArrayLike, tau: ArrayLike, warm: W) -> tuple[Matrix, W]:
        """`prox(A, tau)`, sooner if A is near that of the last call, and the next call's `warm`.

        With a graduated surrogate, each call is also a step of its schedule.

        >>> import arm_jax as aj
        >>> p, A = aj.penalties.spectral(), jnp.diag(jnp.array([3.0, 0.5]))
        >>> Z, warm = p.warm_prox(A, 1.0, p.warm_start(A))
        >>> print(jnp.allclose(Z, p.prox(A, 1.0)), p.value_and_rank(Z, warm)[1])
        True 1.0
        """
        penalty, stack = self._prepared_for(A, "A")
        return _warm_prox(penalty, stack, _as_weights(tau, stack), warm)

    def value_and_rank(
        self, Z: Matrix, warm: Any, side: ArrayLike | None = None
    ) -> tuple[Scalar, Scalar]:
        """Both for the pair that `warm_prox` returned, without an SVD; for a stack, their sums.

        The rank is -1 unless the penalty is spectral. If Z is padded with zeros, `side` is its
        shorter side without them.
        """
        return _value_and_rank(*self._prepared_for(Z, "Z"), warm, side)

    def prepare(self, shape: tuple[int, ...], dtype: DTypeLike) -> "Penalty":
        """The same penalty for arrays of this kind, with all that it reads now as leaves.

        As an argument of a compiled function, it then needs no new program for new values.
        """
        if self._needs_matrices and (len(shape) < 2 or 0 in shape[-2:]):
            raise ValueError(
                f"{self!r} takes a matrix or a stack of them, so A must be 2-D or more, and not "
                f"empty, but has shape {shape}. Reshape it to a matrix."
            )
        self._check_unbatched()
        return self._astype(dtype)

    @property
    def steepness(self) -> Number:
        """How steeply it prices an error, as a multiple of l1 or l21; 1 if they do not compare."""
        return 1.0

    def _checked_value(self, A: ArrayLike, name: str) -> Scalar:
        return _value(*self._prepared_for(A, name))

    def _prepared_for(self, A: ArrayLike, name: str) -> tuple["Penalty", Matrix]:
        array = as_inexact(A, name)
        if self._needs_matrices and (array.ndim < 2 or 0 in array.shape[-2:]):
            as_matrix(array if array.ndim < 2 else np.empty(array.shape[-2:]), name, real=False)
        if not is_traced(array) and not all_finite(array):
            warn(f"{name} holds NaN or inf, so the result is not finite. Replace such entries.")
        return self.prepare(array.shape, array.dtype), array

    @property
    def _takes_whole_stacks(self) -> bool:
        """Whether the methods below get an array of any shape at once, not matrix by matrix."""
        return self.traits.entrywise

    @property
    def _needs_matrices(self) -> bool:
        return not self._takes_whole_stacks

    def _over(self, function: Callable[..., W], stack: Array, *rest: Any) -> W:
        """`function` of the whole stack, or of each matrix in it, as this penalty takes them."""
        whole = self._takes_whole_stacks
        return function(stack, *rest) if whole else for_each_matrix(function, stack, *rest)

    def _spread(self, tau: Array, stack: Array) -> Array:
        """The weights of a stack's matrices, in the shape in which `_over` hands them on."""
        if self._takes_whole_stacks and not tau.ndim:
            return tau
        each = jnp.broadcast_to(tau, stack.shape[:-2])
        return each[..., None, None] if self._takes_whole_stacks else each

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
        return self._value(Z), jnp.array(-1, real_dtype(Z.dtype))


def _as_weights(tau: ArrayLike, stack: Matrix) -> Array:
    weights, batch = as_real(tau, "tau"), stack.shape[:-2]
    sizes = zip(weights.shape[::-1], batch[::-1], strict=False)
    if weights.ndim > len(batch) or any(size not in (1, count) for size, count in sizes):
        each = f", or one for each matrix, of shape {batch}" if batch else ""
        raise ValueError(
            f"tau must be one number{each}, but has shape {weights.shape}. Use jax.vmap to try "
            "several values on one matrix."
        )
    check_range(tau, "tau", NON_NEGATIVE)
    return weights.astype(real_dtype(stack.dtype))


def _prox_on_all_cores(penalty: Penalty, stack: Matrix, tau: Array) -> Matrix:
    """One program takes a CPU's matrices one at a time, so outside `jit` each core gets a part."""
    count = min(worker_count(), math.prod(stack.shape[:-2]))
    if count == 1 or jax.device_count() > 1 or is_abstract(penalty, stack, tau):
        return _prox(penalty, stack, tau)
    flat: Any = np.asarray(stack).reshape(-1, *stack.shape[-2:])
    taus: Any = np.broadcast_to(tau, stack.shape[:-2]).ravel()
    size = -(-len(flat) // count)
    # The parts overlap where they must, so that all have one shape and share a program.
    starts = np.linspace(0, len(flat) - size, count).round().astype(int)
    result = np.empty_like(flat)

    def fill(part: slice) -> None:
        result[part] = _prox(penalty, flat[part], taus[part])

    list(map_in_flight(fill, [slice(start, start + size) for start in starts], count))
    return jax.device_put(result.reshape(stack.shape))


@library_jit
@full_precision
def _value(penalty: Penalty, A: Matrix) -> Scalar:
    values = penalty._over(penalty._value_at_any_scale, A)
    return nan_unless(penalty.parameters_in_range, values.sum())


@tuned_jit
@full_precision
def _prox(penalty: Penalty, A: Matrix, tau: Array) -> Matrix:
    def one(A: Matrix, tau: Scalar) -> Matrix:
        return nan_unless((tau >= 0) & penalty.parameters_in_range, penalty._prox(A, tau))

    return penalty._over(one, A, penalty._spread(tau, A))


@library_jit
def _warm_start(penalty: Penalty, A: Matrix) -> Any:
    return penalty._over(penalty._warm_start, A)


@tuned_jit
@full_precision
def _warm_prox(penalty: Penalty, A: Matrix, tau: Array, warm: W) -> tuple[Matrix, W]:
    def kinds(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)

    def one(A: Matrix, tau: Scalar, warm: W) -> tuple[Matrix, W]:
        Z, warm = penalty._warm_prox(A, tau, warm)
        return nan_unless((tau >= 0) & penalty.parameters_in_range, Z), warm

    if kinds(warm) != kinds(jax.eval_shape(_warm_start, penalty, A)):
        raise ValueError(
            f"warm does not belong to this penalty and to A, of shape {A.shape} and dtype "
            f"{A.dtype}. Pass its warm_start(A), or the warm that its last warm_prox returned."
        )
    return penalty._over(one, A, penalty._spread(tau, A), warm)


@library_jit
@full_precision
def _value_and_rank(penalty: Penalty, Z: Matrix, warm: Any, side: Any) -> tuple[Scalar, Scalar]:
    values, ranks = penalty._over(lambda Z, w: penalty._value_and_rank(Z, w, side), Z, warm)
    return values.sum(), jnp.maximum(ranks.sum(), -1)
