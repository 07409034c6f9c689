"""A loop that repeats an update until it changes nothing, and Newton's method built on it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from arm_jax._core import divide

# Newton's method is slowest at a triple root, where a step removes only a third of the error, and
# in the logistic prox, which takes about log(tau) steps. This many steps are enough for both.
_MAX_NEWTON_STEPS = 100


def fixed_point(
    update: Callable[[Array], Array], start: Array, max_steps: int = _MAX_NEWTON_STEPS
) -> Array:
    """Apply `update` again and again until no entry changes, but at most `max_steps` times."""

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        new = update(x)
        # With `new != x`, an entry that is NaN would keep the loop running to its limit.
        return new, jnp.any((new < x) | (new > x)), count + 1

    first = start, jnp.array(True), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < max_steps), step, first)[0]


def newton_root(function: Callable[[Array], Array], start: Array) -> Array:
    """Find, entry by entry, the root of a function that rises and is concave from `start` to it.

    On such a function Newton's iterates increase monotonically, so they have converged when they
    stop increasing. Derivatives are those of the exact root, by the implicit function theorem.
    """

    def newton_step(x: Array) -> Array:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return x - divide(value, jax.lax.stop_gradient(slope))

    def rise(x: Array) -> Array:
        new = jax.lax.stop_gradient(newton_step(x))
        return jnp.where(new > x, new, x)

    # JAX cannot differentiate a `while_loop` in reverse mode, so the loop carries no derivative.
    # One more Newton step, taken at the root, has exactly the root's derivative.
    return newton_step(fixed_point(rise, jax.lax.stop_gradient(start)))
