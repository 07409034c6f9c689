"""Vector algebra on pytrees: all entries of all leaves together count as one vector."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from arm_jax._core._linalg import divide, norm, power_of_two_near

T = TypeVar("T")


def inner(first: T, second: T) -> Float[Array, ""]:
    """Return the real inner product, in which a complex entry counts as two real ones."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum(jnp.sum((a.conj() * b).real) for a, b in pairs)  # type: ignore[return-value]


def peak(tree: Any) -> Float[Array, ""]:
    """Return the largest absolute value of any entry, or zero if the leaves are empty."""
    return jnp.stack([abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)]).max()


def length(tree: Any) -> Float[Array, ""]:
    """Return the Euclidean norm of all entries, even if their squares overflow or underflow."""
    unit = power_of_two_near(peak(tree))
    return unit * norm(jnp.stack([norm(leaf / unit) for leaf in jax.tree.leaves(tree)]))


def scaled(factor: Any, tree: T) -> T:
    """Return factor * tree. Each leaf keeps its dtype."""
    return jax.tree.map(lambda leaf: (factor * leaf).astype(leaf.dtype), tree)


def plus(tree: T, factor: Any, other: T) -> T:
    """Return tree + factor * other."""
    return jax.tree.map(jnp.add, tree, scaled(factor, other))


def conjugate_gradients(operator: Callable[[T], T], target: T, steps: int, reduction: Any) -> T:
    """Solve operator(x) = target approximately, for a positive semidefinite linear operator.

    It starts at x = 0 and takes `steps` steps, or fewer if the residual's norm falls to `reduction`
    times the target's. Unlike in `jax.scipy.sparse.linalg.cg`, derivatives follow the steps taken,
    so they are right even if the solve is far from converged.
    """
    unit = power_of_two_near(peak(target))  # Scale, so that squared norms cannot overflow.
    target = scaled(1 / unit, target)
    first_square = inner(target, target)

    def improve(x: T, residual: T, direction: T, square: Array) -> tuple[T, T, T, Array]:
        image = operator(direction)
        step_size = divide(square, inner(direction, image))
        residual = plus(residual, -step_size, image)
        new_square = inner(residual, residual)
        return (
            plus(x, step_size, direction),
            residual,
            plus(residual, divide(new_square, square), direction),
            new_square,
        )

    def step(_: int, carry: Any) -> Any:
        # A loop of fixed length that skips steps, as `while_loop` has no reverse derivative.
        goes_on = carry[3] > reduction**2 * first_square
        return jax.lax.cond(goes_on, improve, lambda *same: same, *carry)

    x, *_ = jax.lax.fori_loop(0, steps, step, (scaled(0, target), target, target, first_square))
    return scaled(unit, x)
