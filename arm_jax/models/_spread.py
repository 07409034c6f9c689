"""The location and size of a matrix's entries, whatever the size of its gross errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from arm_jax._core import is_complex, namespace
from arm_jax.prox import Matrix, Scalar

_GAUSSIAN_MAD = 0.6745  # The median of |x| for a standard normal x.
_WIDE_LINE = 0.9  # A quantile of the rows or columns, so a tenth of them may hold anything.
_WIDE_SHARE = 0.5  # Of such a line's spread. Where lines are alike, it stays below the whole's.


def centre_and_spread(M: Matrix, observed: Bool[Array, "m n"]) -> tuple[Scalar, Scalar]:
    """The median, and the median distance from it as a standard deviation, which is never zero.

    Where most rows or columns are almost flat, as in a dark video, the others set the spread.
    """
    xp = namespace(M)
    centre = _quantile(M.real.ravel(), observed.ravel())
    if is_complex(M):
        centre = centre + 1j * _quantile(M.imag.ravel(), observed.ravel())
    distance, varies = abs(M - centre), observed & (centre != M)
    spread = _quantile(distance.ravel(), varies.ravel())
    widest = 0 * spread
    for lines, among in ((distance, observed), (distance.T, observed.T)):
        wide = _quantile(_quantile(lines, among), among.any(axis=1), _WIDE_LINE)
        widest = xp.maximum(widest, wide)
    spread = xp.maximum(spread, _WIDE_SHARE * widest)
    # Where the entries that vary are few and scattered, they may all be gross errors.
    is_flat = (widest == 0) & (centre != 0)
    spread = xp.where(is_flat, xp.minimum(spread, abs(centre)), spread)
    constant = xp.where(centre == 0, 1, abs(centre))
    return centre, xp.where(spread > 0, spread / _GAUSSIAN_MAD, constant)


def _quantile(values: Any, among: Any, share: float = 0.5) -> Any:
    """Along the last axis, of the values that `among` marks; zero if it marks none."""
    xp = namespace(values)
    count = among.sum(axis=-1, keepdims=True)
    index = (xp.maximum(count - 1, 0).astype(values.dtype) * share).astype(np.int32)
    values = xp.where(among, values, np.inf)
    if xp is np:
        found = xp.take_along_axis(np.sort(values), index, axis=-1)
    else:
        found = xp.take_along_axis(values, _place_of_rank(values, index), axis=-1)
    return xp.where(count > 0, found, 0)[..., 0]


def _place_of_rank(values: Array, index: Array) -> Array:
    """Where the value lies that sorting would put at `index`, found one bit at a time.

    XLA's sort takes several times as long on a CPU, and would gather a sharded matrix.
    """
    unsigned, width = np.dtype(f"u{values.dtype.itemsize}"), 8 * values.dtype.itemsize
    bits = np.left_shift(1, np.arange(width, dtype=unsigned)[::-1], dtype=unsigned)
    raw = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), unsigned)
    keys = jnp.where(raw >= bits[0], ~raw, raw | bits[0])  # They have the order of the values.

    def with_bit(key: Array, bit: Array) -> tuple[Array, None]:
        below = jnp.sum(keys < (key | bit), axis=-1, keepdims=True, dtype=index.dtype)
        return jnp.where(below <= index, key | bit, key), None

    key, _ = jax.lax.scan(with_bit, jnp.zeros(index.shape, unsigned), bits)
    return jnp.argmax(keys == key, axis=-1, keepdims=True)
