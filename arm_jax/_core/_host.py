"""Helpers for code that runs both in NumPy and under JAX's transformations.

JAX compiles each operation again for every new shape, which costs more than a small computation
itself. So code outside the solver's loop converts concrete arrays to NumPy with `on_host`, and
takes its array module from `namespace`: NumPy for NumPy arrays, and otherwise `jax.numpy`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, as arguments are under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any leaf is a JAX array or a tracer, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_key(value: Any) -> bool:
    """Whether `value` is an array of `jax.random.key`s, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def on_host(tree: T) -> T:
    """Convert the JAX arrays in a pytree to NumPy, except for random keys.

    If any array is traced or spans other machines, the whole pytree is returned unchanged.
    """
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    if is_traced(arrays) or not all(x.is_fully_addressable for x in arrays):
        return tree
    jax.block_until_ready(arrays)  # `np.asarray` would wait too, but would block other threads.
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_key(x) else x, tree
    )


def while_loop(xp: Any, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`, or the same loop in plain Python if the module `xp` is NumPy."""
    if xp is not np:
        return jax.lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def without_derivative(tree: T) -> T:
    """`jax.lax.stop_gradient`, except that concrete NumPy arrays are not turned into JAX arrays."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree
