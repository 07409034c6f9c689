"""Another attempt for LAPACK, which fails on a rare finite matrix; JAX then gives NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# (A, factor) -> the factors of A, computed from factor * A.
Decompose = Callable[[Array, Array], tuple[Array, ...]]

_MAX_ATTEMPTS = 4


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def retried(decompose: Decompose, A: Array) -> tuple[Array, ...]:
    """The factors of A or, failing that, of a multiple of A, which rounds differently."""
    return _attempt_until_finite(decompose, A)[0]


@retried.defjvp
def _retried_jvp(decompose: Decompose, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """A loop has no reverse derivative, so differentiate the attempt that succeeded."""
    _, factor = _attempt_until_finite(decompose, jax.lax.stop_gradient(primals[0]))
    return jax.jvp(lambda A: decompose(A, factor), primals, tangents)


def _attempt_until_finite(decompose: Decompose, A: Array) -> tuple[tuple[Array, ...], Array]:
    """The loop holds the only call of LAPACK. Unlike `cond`, it costs nothing more under `vmap`."""

    def factor(attempt: Array) -> Array:
        return 1 - attempt / 7  # At most 1, so that nothing overflows.

    def goes_on(carry: Any) -> Array:
        _, attempts, failed = carry
        return failed & (attempts < _MAX_ATTEMPTS)

    def attempt(carry: Any) -> Any:
        _, attempts, _ = carry
        parts = decompose(A, factor(attempts))
        return parts, attempts + 1, jnp.isnan(sum(part.real.sum() for part in parts))

    # Made like A, so that inside `shard_map` they vary over the same devices.
    zero = jnp.zeros_like(A, shape=()).real
    blank = tuple(
        jnp.full(part.shape, zero, part.dtype) for part in jax.eval_shape(decompose, A, zero)
    )
    parts, attempts, _ = jax.lax.while_loop(goes_on, attempt, (blank, zero, zero == 0))
    return parts, factor(attempts - 1)
