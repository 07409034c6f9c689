"""A penalty from the user's own two functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, DTypeLike

from arm_jax._core import STATIC, full_precision, is_key, real_dtype, record_function
from arm_jax.prox._parametrised import UsersParameters
from arm_jax.prox._penalty import Penalty
from arm_jax.prox._scalar import Scalar
from arm_jax.prox._spectral import Matrix


class _RecordedPenalty(UsersParameters, Penalty):
    """What `_FromProx.prepare` returns: the two functions, traced for one shape and dtype."""

    value: Callable[..., Scalar]
    minimiser: Callable[..., Matrix]
    _name = "from_prox"
    _needs_matrices = False

    def _value(self, A: Matrix) -> Scalar:
        return self.value(A, self.arguments)

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return self.minimiser(A, tau, self.arguments)

    def _astype(self, dtype: DTypeLike) -> Self:
        return self  # `prepare` has cast the parameters, and captured integers must stay integers.


class _FromProx(UsersParameters, Penalty):
    """The penalty that `from_prox` returns. Its functions are traced anew each time it is used."""

    value: Callable[..., Any] = dataclasses.field(metadata=STATIC)
    minimiser: Callable[..., Any] = dataclasses.field(metadata=STATIC)
    _needs_matrices = False  # The user's functions may be written for vectors.

    def prepare(self, shape: tuple[int, ...], dtype: DTypeLike) -> Penalty:
        def value(A: Matrix, arguments: dict[str, Any]) -> Scalar:
            return jnp.asarray(jnp.real(self.value(A, **arguments)), real_dtype(dtype))

        def prox(A: Matrix, tau: Scalar, arguments: dict[str, Any]) -> Matrix:
            return jnp.asarray(self.minimiser(A, tau, **arguments), dtype)

        shape = shape[-2:]  # The functions see one matrix of a stack at a time.
        A, tau = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((), real_dtype(dtype))
        arguments = self._astype(dtype).arguments
        return _RecordedPenalty(
            arguments,
            _recorded(value, "value(A)", (), A, arguments),
            _recorded(prox, "prox(A, tau)", shape, A, tau, arguments),
        )


def from_prox(
    value: Callable[..., ArrayLike], prox: Callable[..., ArrayLike], **parameters: ArrayLike
) -> Penalty:
    """Make a penalty from two JAX functions of your own. Test the pair with `check_prox`.

    If the penalty is the `loss` of `solve`, the functions receive the m x n error E. If it is the
    `penalty`, they receive the n x n coefficients Z. For a constraint, let `prox` project onto the
    allowed set, and let `value` return zero.

    Args:
        value: `value(A, **parameters)`, the penalty of a matrix: one finite number.
        prox: `prox(A, tau, **parameters)`, the minimiser of tau * value(Z) + ||Z - A||_F^2 / 2.
        **parameters: Numbers or arrays, which can be vmapped, differentiated, swept and tuned.
            A `jax.random.key` is passed to both functions too, but does not count as a parameter.

    Returns:
        A `Penalty`.

    >>> positive_l1 = from_prox(jnp.sum, lambda A, tau: jnp.maximum(A - tau, 0))
    >>> print(positive_l1.prox([[3.0, -2.0]], 1.0))
    [[2. 0.]]
    """
    for name, function in {"value": value, "prox": prox}.items():
        if not callable(function):
            raise TypeError(f"{name} is {function!r}, which is not a function. Pass a function.")
    if keys := {name: parameters.pop(name) for name, x in list(parameters.items()) if is_key(x)}:
        value, prox = functools.partial(value, **keys), functools.partial(prox, **keys)
    return _FromProx(parameters, value, prox).replace(**parameters)


def _recorded(function: Any, call: str, shape: tuple[int, ...], *example: Any) -> Any:
    """Trace `function(*example)`, and check its result's shape. Messages refer to it as `call`."""
    try:
        traced, result = record_function(full_precision(function), *example)
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"The penalty's {call} could not be traced by JAX, for A of shape {example[0].shape}: "
            f"{error}\nWrite it with jax.numpy, and use jnp.where in place of if."
        ) from error
    if result.shape != shape:
        raise ValueError(
            f"The penalty's {call} returns shape {result.shape}, for A of shape "
            f"{example[0].shape}. Return {'a matrix like A' if shape else 'one number: sum it'}."
        )
    return traced
