"""A penalty from the user's own two functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, DTypeLike

from arm_jax._core import full_precision, is_key, real_dtype, record_function
from arm_jax.prox._penalty import Penalty
from arm_jax.prox._scalar import Scalar
from arm_jax.prox._spectral import Matrix


class _Own(Penalty):
    """Parameters of any name, shape and sign."""

    arguments: dict[str, Any]
    _name = "from_prox"
    _needs_matrices = False  # The user's functions may be meant for vectors.

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.arguments)

    def _with(self, parameters: dict[str, Any]) -> Self:
        return dataclasses.replace(self, arguments=self.arguments | parameters)

    def _check_unbatched(self) -> None:
        """It is the results' shapes that are checked."""


class _Traced(_Own):
    """The functions as they read when a model was called, for matrices of one shape."""

    value: Callable[..., Scalar]
    minimiser: Callable[..., Matrix]

    def _value(self, A: Matrix) -> Scalar:
        return self.value(A, self.arguments)

    def _prox(self, A: Matrix, tau: Scalar) -> Matrix:
        return self.minimiser(A, tau, self.arguments)

    def _astype(self, dtype: DTypeLike) -> Self:
        return self


class _FromProx(_Own):
    value: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    minimiser: Callable[..., Any] = dataclasses.field(metadata={"static": True})

    def prepare(self, shape: tuple[int, ...], dtype: DTypeLike) -> Penalty:
        def value(A: Matrix, arguments: dict[str, Any]) -> Scalar:
            return jnp.asarray(jnp.real(self.value(A, **arguments)), real_dtype(dtype))

        def prox(A: Matrix, tau: Scalar, arguments: dict[str, Any]) -> Matrix:
            return jnp.asarray(self.minimiser(A, tau, **arguments), dtype)

        shape = shape[-2:]  # A stack is taken one matrix at a time.
        A, tau = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((), real_dtype(dtype))
        arguments = self._astype(dtype).arguments
        return _Traced(
            arguments,
            _checked(value, "value(A)", (), A, arguments),
            _checked(prox, "prox(A, tau)", shape, A, tau, arguments),
        )


def from_prox(
    value: Callable[..., ArrayLike], prox: Callable[..., ArrayLike], **parameters: ArrayLike
) -> Penalty:
    """A penalty from your own JAX functions. Test the pair with `check_prox`.

    As a `loss` they see E as m x n, and as a `penalty` they see Z as n x n. For a constraint, let
    `prox` project, and let `value` return zero.

    Args:
        value: `value(A, **parameters)`, the penalty of a matrix: one finite number.
        prox: `prox(A, tau, **parameters)`, the minimiser of tau * value(Z) + ||Z - A||_F^2 / 2.
        **parameters: Numbers or arrays, which can be vmapped, differentiated, swept and tuned.
            A `jax.random.key` is handed to both functions too, but is no parameter.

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


def _checked(function: Any, call: str, shape: tuple[int, ...], *example: Any) -> Any:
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
