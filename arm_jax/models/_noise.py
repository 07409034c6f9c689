"""`complete(noise="auto")`: choosing the noise level by cross-validation.

The noise level is the root mean square by which a fit may differ from the observed entries.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from arm_jax._core import divide, namespace, norm, while_loop
from arm_jax.models._held_out import FOLDS, random_folds
from arm_jax.prox import Matrix, Scalar

# A fold is a random tenth of the observed entries. In a small matrix, one fold gives a noisy
# estimate of the error. So several are held out in turn, until their number times the matrix's size
# reaches _ENOUGH_ENTRIES. More than _MOST_FOLDS do not improve the choice.
_ENOUGH_ENTRIES, _MOST_FOLDS = 30_000, 5
# The number of levels tried: first zero, then a golden-section search, which narrows its interval
# to about 3 % of its first length.
_LEVELS = 9
_GOLDEN = (3 - 5**0.5) / 2

Mask = Bool[Array, "m n"]


class _Search(NamedTuple):
    """The state of the golden-section search. The best level lies between `low` and `high`."""

    low: Any
    best: Any  # The positive level with the least held-out error so far.
    high: Any
    error: Any  # The held-out error at `best`.
    error_at_zero: Any
    tried: Any  # The number of levels tried so far.


def count_fits(shape: tuple[int, ...]) -> int:
    """The number of times that `choose_noise` calls `fit`, for a matrix of this shape."""
    return _LEVELS * _folds_used(shape)


def choose_noise(fit: Callable[[Mask, Scalar], Matrix], M: Matrix, observed: Mask) -> Scalar:
    """Return the noise level at which `fit(mask, level)` best predicts held-out entries of M.

    The held-out error at level zero includes the noise of the held-out entries, so the best level
    is sought between zero and that error. The search runs in Python for NumPy arrays, and as a
    `while_loop` for JAX arrays.
    """
    xp, fold_of = namespace(M, observed), random_folds(observed)
    zero, folds = xp.zeros((), M.real.dtype), _folds_used(M.shape)

    def error_at(level: Scalar) -> Scalar:
        """The root mean square error on the held-out entries, with one fold held out at a time."""

        def add_fold(carry: tuple[Any, Scalar]) -> tuple[Any, Scalar]:
            fold, total = carry
            errors = xp.where(fold_of == fold, fit(observed & (fold_of != fold), level) - M, 0)
            return fold + 1, total + norm(errors) ** 2

        _, total = while_loop(xp, lambda carry: carry[0] < folds, add_fold, (np.int32(0), zero))
        return xp.sqrt(divide(total, (fold_of < folds).sum().astype(zero.dtype)))

    def narrow(search: _Search) -> _Search:
        low, best, high, least, error_at_zero, tried = search
        upwards = high - best > best - low  # The next level goes into the longer subinterval.
        level = best + _GOLDEN * (xp.where(upwards, high, low) - best)
        error = error_at(level)
        # The worse of `best` and `level` becomes an end of the interval.
        better = error < least
        worse = xp.where(better, best, level)
        low, high = xp.where(better == upwards, xp.stack([worse, high]), xp.stack([low, worse]))
        later = low, xp.where(better, level, best), high, xp.minimum(error, least), error_at_zero
        # The first pass tries level zero and sets the interval. It is a part of this loop because a
        # separate call of `fit` would be compiled a second time.
        first = zero, zero, error, zero + np.inf, error
        return _Search._make([*xp.where(tried == 0, xp.stack(first), xp.stack(later)), tried + 1])

    start = _Search(zero, zero, zero, zero, zero, np.int32(0))
    search = while_loop(xp, lambda search: search.tried < _LEVELS, narrow, start)
    # Each trial lacked one fold, and the final fit will have all the entries. If a fit has d
    # degrees of freedom per entry, and the data's noise has some unknown variance, then
    #     level^2 = (1 - d) * variance  and  error^2 = variance / (1 - d).
    # Solving these for d and the variance, and lowering d by one fold's share, gives this level.
    level = xp.sqrt(search.best * (search.best + (search.error - search.best) / FOLDS))
    return xp.where(search.error < search.error_at_zero, level, 0)


def _folds_used(shape: tuple[int, ...]) -> int:
    return min(math.ceil(_ENOUGH_ENTRIES / math.prod(shape)), _MOST_FOLDS)
