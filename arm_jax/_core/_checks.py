"""Checking users' numbers, counts, axes and random keys.

A bad concrete value raises an error that names the argument. A traced number cannot be inspected,
so it passes here, and the solver reports a bad one through its result's `status`. Counts and axes
must be concrete.
"""

import math
import numbers
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from arm_jax._core._host import is_traced
from arm_jax._core._inputs import as_real
from arm_jax._core._linalg import real_dtype


class Range(NamedTuple):
    """The finite numbers x with low < x <= high, or with low <= x <= high if `closed`."""

    low: float = 0.0
    high: float = math.inf
    closed: bool = False

    def holds(self, value: Any) -> Bool[Array, "..."]:
        """Whether each entry of `value` lies in the range. NaN does not."""
        above = value >= self.low if self.closed else value > self.low
        return above & (value <= self.high) & (abs(value) < math.inf)

    def __str__(self) -> str:
        if self.low == -math.inf:
            return "finite" + ("" if self.high == math.inf else f" and at most {self.high:g}")
        lower = f"at least {self.low:g}" if self.closed else f"greater than {self.low:g}"
        if (self.low, self.closed) == (0, False):
            lower = "positive"
        return f"{lower} and " + ("finite" if self.high == math.inf else f"at most {self.high:g}")


POSITIVE = Range()
NON_NEGATIVE = Range(closed=True)


def check_range(value: Any, name: str, allowed: Range, cure: str = "") -> None:
    """Raise ValueError if a concrete number is outside `allowed`. `cure` ends the message."""
    array = as_real(value, name)
    if not is_traced(array) and not np.all(allowed.holds(np.asarray(array))):
        cure = cure or "Pass a value in that range."
        raise ValueError(f"{name} must be {allowed}, but is {value}. {cure}")


def as_scalar(
    value: Any, name: str, dtype: Any, allowed: Range = POSITIVE, cure: str = ""
) -> Float[Array, ""]:
    """Check that `value` is one real number in `allowed`, and return it as an array of `dtype`.

    With a fixed dtype, passing 1 in one call and 1.0 in the next does not make `jit` compile again.
    For a complex `dtype`, the matching real one is used.
    """
    array = as_real(value, name)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}. Use jax.vmap or "
            "arm_jax.sweep to try several values."
        )
    check_range(value, name, allowed, cure)
    return array.astype(real_dtype(dtype))


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Check that `value` is a concrete integer of at least `minimum`, and return it as an int."""
    if is_traced(value):
        raise TypeError(
            f"{name} fixes array shapes, so it cannot be traced. Pass a Python int, or list it in "
            "jax.jit's static_argnames."
        )
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r}. Pass a whole number.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}. Pass a larger one.")
    return int(value)


def as_axis(value: Any, shape: tuple[int, ...], name: str = "axis") -> int:
    """Check that an array of this shape has the axis `value`, and return it counted from 0."""
    if not -len(shape) <= as_count(value, name, minimum=-sys.maxsize) < len(shape):
        raise ValueError(
            f"{name} is {value}, but the array has shape {shape}. Pass one of its {len(shape)} "
            "axes, counted from 0."
        )
    return int(value) % len(shape)


def as_key(key: ArrayLike, name: str = "key") -> PRNGKeyArray:
    """Convert a `jax.random.key`, a legacy `PRNGKey` or an integer seed to a typed random key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.asarray(key)
    if dtype == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(jnp.asarray(key))
    if isinstance(key, int) or (dtype is not None and jnp.issubdtype(dtype, jnp.integer)):
        # Without `device_put`, JAX 0.12 compiles a program just to move the seed to the device.
        return jax.random.key(jax.device_put(np.int64(key) if isinstance(key, int) else key))
    raise TypeError(f"{name} is {key!r}. Pass an integer seed or jax.random.key(seed).")
