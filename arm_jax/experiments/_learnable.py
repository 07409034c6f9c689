"""Parameters in coordinates where gradient steps are relative and cannot leave their range."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from arm_jax._core import Range


class Learnable(NamedTuple):
    """origin + span * exp(t), which is the starting value at t = 0; origin + t if span is zero."""

    origin: Any
    span: Any
    limit: Any  # The parameter may not exceed it.
    lowest: Any  # This and the next bound t.
    highest: Any

    def value(self, t: Array) -> Array:
        value = self.origin + jnp.where(self.span == 0, t, self.span * jnp.exp(t))
        # Rounding can carry the value just past its limit.
        return value - jax.lax.stop_gradient(jnp.maximum(value - self.limit, 0))

    def clip(self, t: Array) -> Array:
        return jnp.clip(t, self.lowest, self.highest)


class Free(NamedTuple):
    """A number of either sign. Steps are relative beyond `width`, and can carry it through zero."""

    start: Any
    width: Any

    def value(self, t: Array) -> Array:
        return self.start * jnp.cosh(t) + jnp.hypot(self.start, self.width) * jnp.sinh(t)

    def clip(self, t: Array) -> Array:
        return t


def free(start: np.ndarray) -> Free:
    """The entries of an array share one width, so that the small ones can move too."""
    return Free(start, np.full_like(start, np.abs(start).mean() or 1))


def learnable(start: Any, allowed: Range) -> Learnable:
    """Measure `start` from its lower limit. Without a limit, it keeps its sign."""
    start = np.asarray(start)
    origin = np.full_like(start, allowed.low if allowed.low > -math.inf else 0)
    span = start - origin
    lowest = np.where(span == 0, allowed.low - origin, -np.inf)
    highest = np.log((allowed.high - origin) / np.where(span == 0, 1, abs(span)))
    return Learnable(origin, span, np.full_like(start, allowed.high), lowest, highest)
