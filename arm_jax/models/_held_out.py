"""Choosing observed entries to hold out for validation: at random, or in the shape of the gaps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from arm_jax._core import namespace

FOLDS = 10

# For `held_out_like_gaps`:
_MOST = 0.2  # The largest share of the observed entries to hold out.
_FEWEST = 20  # Fewer held-out entries than this cannot tell two fits apart.
# The number of random shifts of the mask. Each keeps only the held-out entries that fall into its
# gaps, and this many reduce their share to `_MOST` even if 97 % of the array is gaps.
_SHIFTS = 64


def random_folds(
    observed: Bool[Array | np.ndarray, "*shape"], *, seed: int = 0, spare_one: bool = True
) -> Int[Array | np.ndarray, "*shape"]:
    """Give each observed entry a random fold from 0 to `FOLDS - 1`, and every other entry `FOLDS`.

    So `random_folds(observed) == 0` marks about a tenth of the observed entries. The draws depend
    only on the mask's shape and on `seed`, which makes fits repeatable. The mask may be traced.

    With `spare_one`, one observed entry along every axis (for a matrix, one in each row and one in
    each column) gets `FOLDS` too. Holding out a fold then never leaves a row or a column empty.
    """
    xp = namespace(observed)
    draws = xp.where(observed, np.random.default_rng(seed).random(observed.shape, np.float32), -1)
    for axis in range(observed.ndim) if spare_one else ():
        observed = observed & (draws < draws.max(axis=axis, keepdims=True))
    return xp.where(observed, (draws * FOLDS).astype(np.int32), FOLDS)


def random_tenth(
    rows: Int[np.ndarray, " entries"], cols: Int[np.ndarray, " entries"]
) -> Bool[np.ndarray, " entries"]:
    """Mark a tenth of a list of entries, for a matrix that is too large to have a dense mask.

    The same entries are marked in whatever order they are listed.
    """
    order = np.argsort(rows.astype(np.int64) * (int(cols.max()) + 1) + cols)
    chosen = np.random.default_rng(0).choice(order, len(order) // FOLDS, replace=False)
    return np.bincount(chosen, minlength=len(order)) > 0


@jax.jit
@jax.numpy_dtype_promotion("standard")
def held_out_like_gaps(
    observed: Bool[Array, "*shape"], fallback: Bool[Array | np.ndarray, "*shape"]
) -> Bool[Array, "*shape"]:
    """Return the observed entries that fall into the gaps when the mask is shifted at random.

    So if whole days are missing, whole days are held out, and predicting them is as hard as filling
    the real gaps. While too many entries are held out, only those that fall into the gaps of a
    further shift are kept. If no shift leaves a usable number, as when nothing is missing, the
    entries of `fallback` are held out instead.
    """
    random = np.random.default_rng(0)
    shifts = random.integers(0, observed.shape, (_SHIFTS, observed.ndim), np.int32)
    most = _MOST * observed.sum()

    def thin(hidden: Array, shift: Int[Array, " axes"]) -> tuple[Array, None]:
        covered = hidden & jnp.roll(~observed, shift, range(observed.ndim))
        return jnp.where((hidden.sum() > most) & (covered.sum() >= _FEWEST), covered, hidden), None

    hidden, _ = jax.lax.scan(thin, observed, jnp.asarray(shifts))
    hidden = jnp.where(hidden.sum() <= most, hidden, fallback)
    return hidden & (hidden.sum() < observed.sum())  # The fit needs at least one entry.
