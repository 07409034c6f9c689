"""The class `Penalty`: a function of a matrix, together with its prox.

The public methods check their arguments and call the compiled functions at the end of this file.
Those handle stacks of matrices and invalid traced numbers, and leave the mathematics to the private
methods that each subclass implements.
"""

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

# A stack with at least this many entries is split between threads. For a smaller one, starting the
# threads would take longer than they save.
_MIN_SIZE_FOR_THREADS = 2**18


class Traits(NamedTuple):
    """The properties of a penalty on which a model may rely. All are false for `from_prox`."""

    entrywise: bool = False  # The penalty is a sum over entries, so an array may have any shape.
    columnwise: bool = False  # The penalty is a sum over the lengths of the columns.
    spectral: bool = False  # The penalty is a sum over the singular values.
    ignores_rotations: bool = False  # penalty(Q @ A) equals penalty(A) for every orthogonal Q.
    ignores_padding: bool = False  # Extra rows and columns of zeros change neither value nor prox.


class Penalty(Parametrised):
    """A function of a matrix, together with its proximal operator.

    Make one with a function of `arm_jax.penalties`. Pass it to a model as its `loss` or `penalty`,
    or use it on its own. A penalty is a pytree whose leaves are its parameters, so it works under
    `jit`, `vmap` and `grad`.

    Attributes:
        traits: The Booleans `entrywise`, `columnwise`, `spectral`, `ignores_rotations` and
            `ignores_padding`. They tell a model which shortcuts are valid, such as padding the
            data with zeros.
    """

    traits: ClassVar[Traits] = Traits()

    def __call__(self, A: ArrayLike) -> Scalar:
        """Return the penalty of a real or complex A. For a stack, return the sum over it."""
        return self._checked_value(A, "A")

    def prox(self, A: ArrayLike, tau: ArrayLike) -> Matrix:
        """Return the minimiser over Z of tau * penalty(Z) + ||Z - A||_F^2 / 2.

        Args:
            A: A real or complex matrix, or a stack of them of shape (..., m, n).
            tau: The weight of the penalty, at least 0. For a stack, one number or one for each
                matrix.
        """
        penalty, stack = self._prepared_for(A, "A")
        weights = _as_weights(tau, stack)
        if self.traits.spectral and stack.ndim > 2 and stack.size >= _MIN_SIZE_FOR_THREADS:
            return _prox_on_all_cores(penalty, stack, weights)
        return _prox(penalty, stack, weights)

    def warm_start(self, A: ArrayLike) -> Any:
        """Return the state to pass to the first call of `warm_prox`, as an opaque pytree.

        Only the shape and dtype of A matter.
        """
        return _warm_start(*self._prepared_for(A, "A"))

    def warm_prox(self, A: ArrayLike, tau: ArrayLike, warm: W) -> tuple[Matrix, W]:
        """Compute `prox(A, tau)` with a warm start, for use in a loop.

        Unless A is small, a spectral penalty reuses the previous call's singular vectors, which is
        much faster if A has changed little and the result has low rank. A surrogate from
        `surrogates.graduated` changes from step to step, and each call advances it by one step.

        Args:
            A, tau: As in `prox`.
            warm: The state from `warm_start(A)`, or from the previous call.

        Returns:
            The prox, and the state for the next call.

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
        """Return the penalty and the rank of a result of `warm_prox`, without another SVD.

        Args:
            Z, warm: The pair that `warm_prox` returned.
            side: If Z has been padded with zeros, min(m, n) before the padding.

        Returns:
            The penalty and the rank, each summed over a stack. The rank is -1 unless the penalty
            is spectral.
        """
        return _value_and_rank(*self._prepared_for(Z, "Z"), warm, side)

    def prepare(self, shape: tuple[int, ...], dtype: DTypeLike) -> "Penalty":
        """Return the same penalty, ready to be passed to a compiled function.

        This checks that the penalty accepts arrays of this shape and dtype, and casts its
        parameters to that precision. The floating-point numbers that a user's function reads from
        global or enclosing variables become pytree leaves, as the parameters are. So `jit` does not
        compile again when they change.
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
        """The penalty's slope in the size of an error, on a scale where l1 and l2,1 have slope 1.

        For `huber` it is `delta`. For `entrywise(f)` it is f'(0), or f(1) - f(0) if that is larger
        or f'(0) is infinite. For any other penalty it is 1. `robust_pca` divides its default `lam`
        by this number.
        """
        return 1.0

    def _checked_value(self, A: ArrayLike, name: str) -> Scalar:
        """Return the penalty of A. Errors and warnings call the argument `name`."""
        return _value(*self._prepared_for(A, name))

    def _prepared_for(self, A: ArrayLike, name: str) -> tuple["Penalty", Matrix]:
        """Check the user's array, called `name`, and return it with the penalty prepared for it."""
        array = as_inexact(A, name)
        if self._needs_matrices and (array.ndim < 2 or 0 in array.shape[-2:]):
            # `prepare` would refuse this shape too, but its error cannot name the user's argument.
            as_matrix(array if array.ndim < 2 else np.empty(array.shape[-2:]), name, real=False)
        if not is_traced(array) and not all_finite(array):
            warn(f"{name} holds NaN or inf, so the result is not finite. Replace such entries.")
        return self.prepare(array.shape, array.dtype), array

    @property
    def _takes_whole_stacks(self) -> bool:
        """Whether `_value` and `_prox` take any array at once, rather than matrix by matrix."""
        return self.traits.entrywise

    @property
    def _needs_matrices(self) -> bool:
        """Whether an array with fewer than two axes, or with an empty matrix, must be refused."""
        return not self._takes_whole_stacks

    def _apply(self, function: Callable[..., W], stack: Array, *rest: Any) -> W:
        """Apply `function` to the whole stack or to each matrix, as this penalty requires."""
        whole = self._takes_whole_stacks
        return function(stack, *rest) if whole else for_each_matrix(function, stack, *rest)

    def _broadcast_tau(self, tau: Array, stack: Array) -> Array:
        """Broadcast tau so that `_apply` gives each matrix of the stack its own weight."""
        if self._takes_whole_stacks and not tau.ndim:
            return tau
        each = jnp.broadcast_to(tau, stack.shape[:-2])
        return each[..., None, None] if self._takes_whole_stacks else each

    # A subclass implements `_value` and `_prox`, for arrays that have already been checked. The
    # methods after those two serve `warm_prox`; by default they carry no state between calls.

    def _value(self, A: Matrix) -> Scalar:
        raise NotImplementedError

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        raise NotImplementedError

    def _warm_start(self, like: Matrix) -> Any:
        return ()

    def _warm_prox(self, A: Matrix, tau: Scalar, warm: Any) -> tuple[Matrix, Any]:
        return self._prox(A, tau), warm

    def _value_after_prox(self, Z: Matrix, warm: Any, side: Any) -> Scalar:
        """Return the penalty of a result of `_warm_prox`, which can be cheaper than `_value`."""
        return self._value(Z)

    def _rank_after_prox(self, Z: Matrix, warm: Any) -> ArrayLike:
        """Return the rank of a result of `_warm_prox`, or -1 if the prox did not compute it."""
        return -1


def _as_weights(tau: ArrayLike, stack: Matrix) -> Array:
    """Check that tau is non-negative and broadcasts to the stack's leading axes, and cast it."""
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
    """Split a stack of matrices between threads, one for each CPU core.

    On a CPU, one compiled program handles the matrices one after another on a single core. Threads
    are possible only outside `jit` and the other transformations.
    """
    total = math.prod(stack.shape[:-2])
    count = min(worker_count(), total)
    if count == 1 or jax.device_count() > 1 or is_abstract(penalty, stack, tau):
        return _prox(penalty, stack, tau)
    flat: Any = np.asarray(stack).reshape(-1, *stack.shape[-2:])
    taus: Any = np.broadcast_to(tau, stack.shape[:-2]).ravel()
    # The last part is filled up with repeats, so that all parts have one shape and compile once.
    parts = list(np.resize(np.arange(total), (count, math.ceil(total / count))))
    results = map_in_flight(lambda part: _prox(penalty, flat[part], taus[part]), parts, count)
    return jax.device_put(np.concatenate(list(results))[:total].reshape(stack.shape))


@library_jit
@full_precision
def _value(penalty: Penalty, A: Matrix) -> Scalar:
    """Sum the penalty over a stack. A traced parameter that is out of range gives NaN."""
    values = penalty._apply(penalty._value, A)
    return nan_unless(penalty.parameters_in_range, values.sum())


@tuned_jit
@full_precision
def _prox(penalty: Penalty, A: Matrix, tau: Array) -> Matrix:
    """Apply the prox to a stack. A traced tau or parameter that is out of range gives NaN."""

    def one(A: Matrix, tau: Scalar) -> Matrix:
        return nan_unless((tau >= 0) & penalty.parameters_in_range, penalty._prox(A, tau))

    return penalty._apply(one, A, penalty._broadcast_tau(tau, A))


@library_jit
def _warm_start(penalty: Penalty, A: Matrix) -> Any:
    return penalty._apply(penalty._warm_start, A)


@tuned_jit
@full_precision
def _warm_prox(penalty: Penalty, A: Matrix, tau: Array, warm: W) -> tuple[Matrix, W]:
    def shapes_and_dtypes(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)

    def one(A: Matrix, tau: Scalar, warm: W) -> tuple[Matrix, W]:
        Z, warm = penalty._warm_prox(A, tau, warm)
        return nan_unless((tau >= 0) & penalty.parameters_in_range, Z), warm

    if shapes_and_dtypes(warm) != shapes_and_dtypes(jax.eval_shape(_warm_start, penalty, A)):
        raise ValueError(
            f"warm does not belong to this penalty and to A, of shape {A.shape} and dtype "
            f"{A.dtype}. Pass its warm_start(A), or the warm that its last warm_prox returned."
        )
    return penalty._apply(one, A, penalty._broadcast_tau(tau, A), warm)


@library_jit
@full_precision
def _value_and_rank(penalty: Penalty, Z: Matrix, warm: Any, side: Any) -> tuple[Scalar, Scalar]:
    values = penalty._apply(lambda Z, warm: penalty._value_after_prox(Z, warm, side), Z, warm)
    ranks = penalty._apply(penalty._rank_after_prox, Z, warm)
    return values.sum(), jnp.maximum(jnp.sum(ranks), -1).astype(real_dtype(Z.dtype))
