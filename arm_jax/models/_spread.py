"""Robust estimates of the centre and the spread of a matrix's entries, for `robust_pca`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from arm_jax._core import is_complex, namespace
from arm_jax.prox import Matrix, Scalar

_GAUSSIAN_MAD = 0.6745  # The median of |x| for a standard normal x.
# The spread of a "wide" row or column is this quantile of all rows' or columns' spreads. So up to a
# tenth of them may be wholly corrupted without effect.
_WIDE_QUANTILE = 0.9
# The matrix's spread is at least this share of a wide row's or column's. If all are alike, that
# floor lies below the overall median distance and changes nothing.
_WIDE_SHARE = 0.5


def centre_and_spread(M: Matrix, observed: Bool[Array, "m n"]) -> tuple[Scalar, Scalar]:
    """Return the observed entries' median, and a positive estimate of their standard deviation.

    The estimate comes from the median absolute deviation, without the entries that equal the
    median. If most rows or columns are almost constant, as in a dark video, the estimate comes from
    those that vary.
    """
    xp = namespace(M)
    centre = _quantile(M.real.ravel(), observed.ravel())
    if is_complex(M):
        centre = centre + 1j * _quantile(M.imag.ravel(), observed.ravel())
    distance, varies = abs(M - centre), observed & (centre != M)
    spread = _quantile(distance.ravel(), varies.ravel())
    widest = 0 * spread
    for lines, among in ((distance, observed), (distance.T, observed.T)):
        wide = _quantile(_quantile(lines, among), among.any(axis=1), _WIDE_QUANTILE)
        widest = xp.maximum(widest, wide)
    spread = xp.maximum(spread, _WIDE_SHARE * widest)
    # If only a few scattered entries differ from the median, they may all be gross errors, and
    # must not raise the spread above the size of the median itself.
    is_flat = (widest == 0) & (centre != 0)
    spread = xp.where(is_flat, xp.minimum(spread, abs(centre)), spread)
    constant = xp.where(centre == 0, 1, abs(centre))
    return centre, xp.where(spread > 0, spread / _GAUSSIAN_MAD, constant)


def _quantile(values: Any, among: Any, share: float = 0.5) -> Any:
    """Return a quantile, along the last axis, of the values that `among` marks; 0 if none is."""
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
    """Return the position of the value that sorting the last axis would put at `index`.

    The value is found by bisection on its bits, each step of which only counts smaller values.
    XLA's sort takes several times as long on a CPU, and would gather a sharded matrix whole.
    """
    unsigned, width = np.dtype(f"u{values.dtype.itemsize}"), 8 * values.dtype.itemsize
    bits = np.left_shift(1, np.arange(width, dtype=unsigned)[::-1], dtype=unsigned)
    raw = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), unsigned)
    # Inverting negative floats and setting the sign bit of the others gives unsigned integers that
    # are ordered like the floats.
    keys = jnp.where(raw >= bits[0], ~raw, raw | bits[0])

    def with_bit(key: Array, bit: Array) -> tuple[Array, None]:
        below = jnp.sum(keys < (key | bit), axis=-1, keepdims=True, dtype=index.dtype)
        return jnp.where(below <= index, key | bit, key), None

    key, _ = jax.lax.scan(with_bit, jnp.zeros(index.shape, unsigned), bits)
    return jnp.argmax(keys == key, axis=-1, keepdims=True)
