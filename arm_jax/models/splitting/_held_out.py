"""Choosing entries to hold out, so that predicting them is as hard as filling the real gaps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

Mask = Bool[Array, "..."]

_MOST = 0.2  # The largest share of the observed entries to hold out.
_FEWEST = 20  # Fewer entries than this cannot tell two fits apart.
_SHIFTS = 64  # This many shifts thin the held-out entries to `_MOST` even if 97 % are gaps.


@jax.jit
@jax.numpy_dtype_promotion("standard")
def held_out_like_gaps(observed: Mask, fallback: Mask) -> Mask:
    """Return the observed entries that fall into the gaps when the mask is shifted at random.

    So if whole days are missing, whole days are held out. While too many entries are held out, only
    those that fall into the gaps of a further shift are kept. If no shift leaves a usable number,
    as when nothing is missing, the entries of `fallback` are held out instead.
    """
    random = np.random.default_rng(0)
    shifts = random.integers(0, observed.shape, (_SHIFTS, observed.ndim), np.int32)
    most = _MOST * observed.sum()

    def thin(hidden: Mask, shift: Int[Array, " axes"]) -> tuple[Mask, None]:
        covered = hidden & jnp.roll(~observed, shift, range(observed.ndim))
        return jnp.where((hidden.sum() > most) & (covered.sum() >= _FEWEST), covered, hidden), None

    hidden, _ = jax.lax.scan(thin, observed, jnp.asarray(shifts))
    hidden = jnp.where(hidden.sum() <= most, hidden, fallback)
    return hidden & (hidden.sum() < observed.sum())  # The fit needs at least one entry.
