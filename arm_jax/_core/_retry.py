"""Retrying an SVD or an eigendecomposition on which LAPACK fails to converge.

That happens on rare finite matrices, and JAX reports it only by returning NaN. A scalar multiple of
the matrix has the same vectors but other rounding errors, so factorising it usually succeeds.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# A function of A and a scalar c that factorises c * A, and rescales the factors to those of A.
Decompose = Callable[[Array, Array], tuple[Array, ...]]

_MAX_ATTEMPTS = 4


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def retried(decompose: Decompose, A: Array) -> tuple[Array, ...]:
    """Factorise A. If the result holds NaN, try again with multiples of A."""
    return _attempt_until_finite(decompose, A)[0]


@retried.defjvp
def _retried_jvp(decompose: Decompose, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """Differentiate only the attempt that succeeded, as `while_loop` has no reverse derivative."""
    _, factor = _attempt_until_finite(decompose, jax.lax.stop_gradient(primals[0]))
    return jax.jvp(lambda A: decompose(A, factor), primals, tangents)


def _attempt_until_finite(decompose: Decompose, A: Array) -> tuple[tuple[Array, ...], Array]:
    """Return the last attempt's factorisation, and the scalar by which it multiplied A.

    A `while_loop` calls LAPACK once if all goes well. A `cond` around a second attempt would run
    that attempt every time under `vmap`.
    """

    def factor(attempt: Array) -> Array:
        return 1 - attempt / 7  # Never above 1, so that scaling A cannot overflow.

    def goes_on(carry: Any) -> Array:
        _, attempts, failed = carry
        return failed & (attempts < _MAX_ATTEMPTS)

    def attempt(carry: Any) -> Any:
        _, attempts, _ = carry
        parts = decompose(A, factor(attempts))
        return parts, attempts + 1, jnp.isnan(sum(part.real.sum() for part in parts))

    # The loop's first carry derives from A: inside `shard_map`, its type must vary as A's does.
    zero = jnp.zeros_like(A, shape=()).real
    blank = tuple(
        jnp.full(part.shape, zero, part.dtype) for part in jax.eval_shape(decompose, A, zero)
    )
    parts, attempts, _ = jax.lax.while_loop(goes_on, attempt, (blank, zero, zero == 0))
    return parts, factor(attempts - 1)
