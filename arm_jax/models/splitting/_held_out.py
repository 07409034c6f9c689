"""Entries to hold out, so that predicting them is as hard as filling the real gaps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

Mask = Bool[Array, "..."]

_MOST = 0.2  # The largest share of the observed entries to hold out.
_FEWEST = 20  # Fewer entries than this cannot tell two fits apart.
_SHIFTS = 64  # Enough to come down to that share when up to 97 % of the entries are gaps.


@jax.jit
@jax.numpy_dtype_promotion("standard")
def held_out_like_gaps(observed: Mask) -> Mask:
    """The observed entries that fall into the gaps when the mask is shifted at random.

    If whole days are missing, then whole days are held out. Where one shifted mask covers too
    many entries, only those that further ones cover too are taken. Where that leaves too few, as
    when nothing is missing, a random tenth is taken instead.
    """
    random = np.random.default_rng(0)
    shifts = random.integers(0, observed.shape, (_SHIFTS, observed.ndim), np.int32)
    most = _MOST * observed.sum()

    def thin(hidden: Mask, shift: Int[Array, " axes"]) -> tuple[Mask, None]:
        covered = hidden & jnp.roll(~observed, shift, range(observed.ndim))
        return jnp.where((hidden.sum() > most) & (covered.sum() >= _FEWEST), covered, hidden), None

    hidden, _ = jax.lax.scan(thin, observed, jnp.asarray(shifts))
    tenth = observed & jax.random.bernoulli(jax.random.key(0), 0.1, observed.shape)
    hidden = jnp.where(hidden.sum() <= most, hidden, tenth)
    return hidden & (hidden.sum() < observed.sum())
