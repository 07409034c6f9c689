"""Pytrees of arrays as vectors: their norm, their sums, and conjugate gradients on them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from arm_jax._core._linalg import divide, norm, power_of_two_near

T = TypeVar("T")


def inner(first: T, second: T) -> Float[Array, ""]:
    """The real inner product, for which a complex entry counts as two real ones."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum(jnp.sum((a.conj() * b).real) for a, b in pairs)  # type: ignore[return-value]


def peak(tree: Any) -> Float[Array, ""]:
    """The largest modulus of an entry."""
    return jnp.stack([abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)]).max()


def length(tree: Any) -> Float[Array, ""]:
    """The Euclidean norm of all entries, also where their squares would overflow or vanish."""
    unit = power_of_two_near(peak(tree))
    return unit * norm(jnp.stack([norm(leaf / unit) for leaf in jax.tree.leaves(tree)]))


def scaled(factor: Any, tree: T) -> T:
    return jax.tree.map(lambda leaf: (factor * leaf).astype(leaf.dtype), tree)


def plus(tree: T, factor: Any, other: T) -> T:
    """tree + factor * other."""
    return jax.tree.map(jnp.add, tree, scaled(factor, other))


def conjugate_gradients(operator: Callable[[T], T], target: T, steps: int, reduction: Any) -> T:
    """An approximate x with operator(x) = target, for a positive semidefinite operator.

    From zero it takes `steps` steps, or fewer if the residual falls to `reduction` times its first
    size. The loop has a fixed length, so that derivatives can follow it in reverse.
    """
    unit = power_of_two_near(peak(target))  # In it, no square overflows or vanishes.
    target = scaled(1 / unit, target)
    first = inner(target, target)

    def improve(x: T, residual: T, direction: T, size: Array) -> tuple[T, T, T, Array]:
        image = operator(direction)
        stride = divide(size, inner(direction, image))
        residual = plus(residual, -stride, image)
        later = inner(residual, residual)
        return (
            plus(x, stride, direction),
            residual,
            plus(residual, divide(later, size), direction),
            later,
        )

    def step(_: int, carry: Any) -> Any:
        return jax.lax.cond(carry[3] > reduction**2 * first, improve, lambda *same: same, *carry)

    x, *_ = jax.lax.fori_loop(0, steps, step, (scaled(0, target), target, target, first))
    return scaled(unit, x)
