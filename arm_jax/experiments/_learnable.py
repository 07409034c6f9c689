"""The change of variables under which `learn` and `tune` optimise.

The optimiser never sees a parameter itself, only a coordinate t that is 0 at the start. For a
parameter whose range is the positive numbers, the value is start * exp(t). So a step of 0.1 in t
changes the parameter by about a tenth, whatever its units, and no step can make it negative.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from arm_jax._core import Range

ANY_SIGN = Range(-math.inf, closed=True)  # The range of a number that may cross zero.


class Learnable(NamedTuple):
    """The map from the coordinate t to one parameter's value, for each of its entries.

    The value is anchor + offset * cosh(t) + slope * sinh(t), which is the starting value at t = 0.
    If `slope` equals `offset`, this is anchor + offset * exp(t), which never reaches `anchor`. With
    a larger `slope` the value can pass through `anchor`, and grows exponentially on both sides.

    Attributes:
        anchor: The value closest to zero that the parameter's range allows.
        offset: The starting value minus `anchor`.
        slope: The derivative of the value with respect to t, at t = 0.
        low, high: The bounds on the value.
        t_low, t_high: The same bounds, expressed in t.
    """

    anchor: Any
    offset: Any
    slope: Any
    low: Any
    high: Any
    t_low: Any
    t_high: Any

    def value(self, t: Array) -> Array:
        # cosh(t) + sinh(t) loses all digits for very negative t, so exp(t) takes its place there.
        crossing = jnp.where(self.offset == self.slope, 0, t)
        hyperbolic = self.offset * jnp.cosh(crossing) + self.slope * jnp.sinh(crossing)
        value = self.anchor + hyperbolic * jnp.exp(t - crossing)
        # Rounding can carry the value just past a bound. A plain clip would make its derivative
        # zero there, and the parameter could never leave the bound again.
        fixed = jax.lax.stop_gradient(value)
        return jnp.clip(fixed, self.low, self.high) + jnp.where(jnp.isinf(fixed), 0, value - fixed)

    def clip(self, t: Array) -> Array:
        return jnp.clip(t, self.t_low, self.t_high)


Coordinates = Mapping[str, Learnable]  # The change of variables for each parameter, by name.
Point = dict[str, Array]  # The coordinate t of each parameter, by name.


def learnable(start: Any, allowed: Range = ANY_SIGN) -> Learnable:
    """Return the change of variables for a parameter that begins at `start` and stays in `allowed`.

    A range that is open at minus infinity stands for "nobody declared a range". Such a parameter
    keeps its sign, since a formula like s / (s + a) usually breaks down when `a` changes sign.
    """
    start = np.asarray(start)
    most = np.finfo(start.dtype).max / 4  # A margin, so that the sums below cannot overflow.
    low, high = (np.full_like(start, np.clip(end, -most, most)) for end in allowed[:2])
    if not allowed.closed and allowed.low == -math.inf:
        tiny = np.finfo(start.dtype).tiny  # With a bound of 0, underflow would lose the sign.
        low, high = np.where(start > 0, tiny, low), np.where(start < 0, -tiny, high)
    anchor = np.clip(0, low, high)
    offset = start - anchor
    # Near the anchor, steps are proportional to the mean size of the array's entries. Steps
    # proportional to an entry's own size would leave an entry of 0 where it is.
    width = np.sum(abs(start) / start.size) or 1
    is_exponential = (offset != 0) & ((low == anchor) | (high == anchor))
    slope = np.where(is_exponential, offset, np.hypot(offset, width))

    def t_at(value: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            crossing = np.arcsinh((value - anchor) / width) - np.arcsinh(offset / width)
            return np.where(slope == offset, np.log(abs((value - anchor) / offset)), crossing)

    parts = anchor, offset, slope, low, high, *np.sort([t_at(low), t_at(high)], axis=0)
    return Learnable(*(np.asarray(part, start.dtype) for part in parts))


def origin(coordinates: Coordinates) -> Point:
    """Return the point t = 0, at which every parameter has its starting value."""
    return {name: np.zeros_like(each.offset) for name, each in coordinates.items()}  # type: ignore[misc]


@jax.jit
def values_at(coordinates: Coordinates, point: Point) -> dict[str, Array]:
    """Return the parameters' values at `point`, by name."""
    return {name: each.value(point[name]) for name, each in coordinates.items()}


def plain_values(coordinates: Coordinates, point: Point) -> dict[str, Any]:
    """Return the values at `point` for the user, as Python floats and NumPy arrays.

    A scalar is converted through its shortest decimal form, so that float32's 0.1 comes back as
    0.1 and not as 0.10000000149.
    """
    values = jax.device_get(values_at(coordinates, point))
    return {k: values[k] if values[k].ndim else float(str(values[k])) for k in coordinates}


def recentred(coordinates: Coordinates, point: Point) -> Coordinates:
    """Return coordinates with the same bounds, in which t = 0 gives the values at `point`."""
    values = jax.device_get(values_at(coordinates, point))
    return {k: learnable(values[k], Range(x.low, x.high, True)) for k, x in coordinates.items()}
