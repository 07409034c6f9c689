"""The noise level under which a completion best predicts entries that it has not seen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from arm_jax._core import divide, namespace, norm, while_loop
from arm_jax.prox import Matrix, Scalar

_PARTS = 10  # One is held out at a time. With more held out, the best level would be another.
_ENOUGH_ENTRIES = 30_000  # In a smaller matrix one part is too few to judge by, so several serve.
_MOST_FOLDS = 5  # Beyond this the choice no longer improved.
_LEVELS = 9  # Zero, then a golden-section search down to 3 % of its interval.
_GOLDEN = (3 - 5**0.5) / 2

Mask = Bool[Array, "m n"]


class _Search(NamedTuple):
    """The best level so far and its error, inside an interval that holds the minimum."""

    low: Any
    best: Any
    high: Any
    error: Any
    exact_error: Any  # This is the error at noise level zero.
    tried: Any


def count_fits(shape: tuple[int, ...]) -> int:
    """How often `choose_noise` calls `fit`."""
    return _LEVELS * _folds(shape)


def choose_noise(fit: Callable[[Mask, Scalar], Matrix], M: Matrix, observed: Mask) -> Scalar:
    """The level at which `fit(mask, level)` has the least error on held-out entries of M.

    The error at level zero includes the noise, so it bounds the search from above.
    """
    xp, part = namespace(M, observed), _parts(observed)
    zero, folds = xp.zeros((), M.real.dtype), _folds(M.shape)

    def error_at(level: Scalar) -> Scalar:
        def add_fold(carry: tuple[Any, Scalar]) -> tuple[Any, Scalar]:
            fold, total = carry
            misses = xp.where(part == fold, fit(observed & (part != fold), level) - M, 0)
            return fold + 1, total + norm(misses) ** 2

        _, total = while_loop(xp, lambda carry: carry[0] < folds, add_fold, (np.int32(0), zero))
        return xp.sqrt(divide(total, (part < folds).sum().astype(zero.dtype)))

    def narrow(search: _Search) -> _Search:
        low, best, high, least, exact_error, tried = search
        upwards = high - best > best - low
        level = best + _GOLDEN * (xp.where(upwards, high, low) - best)
        error = error_at(level)
        better = error < least
        worse = xp.where(better, best, level)
        low, high = xp.where(better == upwards, xp.stack([worse, high]), xp.stack([low, worse]))
        later = low, xp.where(better, level, best), high, xp.minimum(error, least), exact_error
        # Level zero goes through this loop too, so that a program holds the fit only once.
        first = zero, zero, error, zero + np.inf, error
        return _Search._make([*xp.where(tried == 0, xp.stack(first), xp.stack(later)), tried + 1])

    start = _Search(zero, zero, zero, zero, zero, np.int32(0))
    search = while_loop(xp, lambda search: search.tried < _LEVELS, narrow, start)
    best, error = search.best, search.error
    # A fit with d degrees of freedom an entry has level^2 = (1 - d) * variance and error^2 =
    # variance / (1 - d). The last fit sees one part more, so its d is smaller and its level higher.
    level = xp.sqrt(best * (best + (error - best) / _PARTS))
    return xp.where(error < search.exact_error, level, 0)


def _folds(shape: tuple[int, ...]) -> int:
    return min(-(-_ENOUGH_ENTRIES // (shape[0] * shape[1])), _MOST_FOLDS)


def _parts(observed: Mask) -> Any:
    """A fixed, random part for each entry; `_PARTS` for those that are never held out."""
    xp = namespace(observed)
    draws = xp.where(observed, np.random.default_rng(0).random(observed.shape, np.float32), -1)
    # Each row and each column keeps an entry.
    kept = (draws == draws.max(axis=0, keepdims=True)) | (draws == draws.max(axis=1, keepdims=True))
    return xp.where(observed & ~kept, (draws * _PARTS).astype(np.int32), _PARTS)
