"""One formula for two places: NumPy on the host, where no shape costs a compilation, and JAX."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_key(value: Any) -> bool:
    """Whether it is an array of `jax.random.key`s, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def on_host(tree: T) -> T:
    """The tree in NumPy, unless a leaf is traced or partly on other hosts."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    if any(isinstance(x, jax.core.Tracer) or not x.is_fully_addressable for x in arrays):
        return tree
    jax.block_until_ready(arrays)  # NumPy would wait too, but without letting other threads run.
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_key(x) else x, tree
    )


def while_loop(xp: Any, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`, or its meaning in Python if `xp` is NumPy."""
    if xp is not np:
        return jax.lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def without_derivative(tree: T) -> T:
    """`jax.lax.stop_gradient`, which leaves NumPy arrays on the host."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
    return jax.lax.stop_gradient(tree) if traced else tree
