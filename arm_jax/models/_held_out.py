"""The random choice of observed entries for held-out validation."""

import numpy as np
from jaxtyping import Array, Bool, Int

from arm_jax._core import namespace

FOLDS = 10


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
