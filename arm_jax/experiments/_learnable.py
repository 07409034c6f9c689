"""Parameters in coordinates where gradient steps are relative and cannot leave their range."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from arm_jax._core import Range

ANY_SIGN = Range(-math.inf, closed=True)


class Learnable(NamedTuple):
    """origin + span * cosh(t) + reach * sinh(t), which is the starting value at t = 0.

    Where `reach` equals `span` that is an exponential, which never arrives at `origin`. A greater
    reach carries the value through zero, with steps that are relative once it is far from there.
    """

    origin: Any
    span: Any
    reach: Any
    low: Any  # This and the next bound the value.
    high: Any
    lowest: Any  # This and the next bound t.
    highest: Any

    def value(self, t: Array) -> Array:
        crossing = jnp.where(self.span == self.reach, 0, t)
        hyperbolic = self.span * jnp.cosh(crossing) + self.reach * jnp.sinh(crossing)
        value = self.origin + hyperbolic * jnp.exp(t - crossing)
        # Rounding can carry the value just past a limit, where it still needs its derivative.
        fixed = jax.lax.stop_gradient(value)
        return jnp.clip(fixed, self.low, self.high) + jnp.where(jnp.isinf(fixed), 0, value - fixed)

    def clip(self, t: Array) -> Array:
        return jnp.clip(t, self.lowest, self.highest)


def learnable(start: Any, allowed: Range = ANY_SIGN) -> Learnable:
    """Measure `start` from a limit on its own side of zero, or from zero if the range spans that.

    A parameter for which nobody stated a range keeps its sign.
    """
    start = np.asarray(start)
    most = np.finfo(start.dtype).max / 4  # Up to here, nothing below overflows.
    low, high = (np.full_like(start, np.clip(end, -most, most)) for end in allowed[:2])
    if not allowed.closed and allowed.low == -math.inf:
        tiny = np.finfo(start.dtype).tiny  # So that not even underflow loses the sign.
        low, high = np.where(start > 0, tiny, low), np.where(start < 0, -tiny, high)
    origin = np.clip(0, low, high)
    span = start - origin
    # The entries of an array share one width, so that the small ones can move too.
    width = np.sum(abs(start) / start.size) or 1
    reach = np.where(
        (span != 0) & ((low == origin) | (high == origin)), span, np.hypot(span, width)
    )

    def place(value: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            crossing = np.arcsinh((value - origin) / width) - np.arcsinh(span / width)
            return np.where(reach == span, np.log(abs((value - origin) / span)), crossing)

    ends = np.sort([place(low), place(high)], axis=0)
    parts = origin, span, reach, low, high, *ends
    return Learnable(*(np.asarray(part, start.dtype) for part in parts))
