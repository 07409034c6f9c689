"""A local search for the lam, scale and rank at which `factorize` has the least held-out error.

`factorize` fits an offset for each row and each column, plus factors of at most that rank. Their
singular values have the penalty lam * scale * f(sigma / scale), for a surrogate f. An infinite
scale stands for the nuclear norm.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from arm_jax._core import map_in_flight
from arm_jax.models._entries import Entries

_GRID = {"lam": 1.25, "scale": 2.0}  # The ratio of neighbouring values on each setting's grid.
_LONGEST_STRIDE = 16  # The longest move of a line search, in steps of that grid.
_NO_FACTORS = 1e6  # At this multiple of the first lam, the factors vanish and the offsets remain.
_LEAST_GAIN = 1e-3  # A move must lower the error by this share: a smaller gain is mostly chance.
# Errors are compared after multiplying by the rank to this power. Twice the rank takes about three
# times as long, so it is accepted only if it lowers the error by 0.7 %.
_RANK_EXPONENT = 0.01
_MOST_ROUNDS = 12
# On data with little noise, the search may start at the first lam divided by one of these.
_SMALLER_LAMS = (30, 1000)
# If the nuclear norm beats the surrogate, the search restarts at these multiples of the first
# scale, where the surrogate is closer to the nuclear norm.
_LARGER_SCALES = (4, 16)


class Setting(NamedTuple):
    lam: Any
    scale: Any
    rank: int

    @classmethod
    def first(cls, entries: Entries) -> Self:
        """Return the defaults.

        lam is half of the largest singular value to be expected if the known entries were pure
        noise of variance 1, and all others zero.
        """
        counts = (np.count_nonzero(np.bincount(x)) for x in (entries.rows, entries.cols))
        noise = sum(math.sqrt(len(entries.rows) / count) for count in counts)
        return cls(round(0.5 * noise, 2), 0.25, min(20, *entries.shape))


def search(
    validate: Callable[[Setting], tuple[float, int]],
    start: Setting,
    nuclear: Setting,
    free: list[str],
    most_rank: int,
    small_error: float,
    at_once: int,
    bar: Any,
) -> tuple[Setting, tuple[float, int], float]:
    """Minimise the held-out error by coordinate descent over the settings named in `free`.

    Args:
        validate: Fits at one setting, and returns the held-out error and the rank that it used.
        start: The first setting for the surrogate.
        nuclear: The first setting for the nuclear norm, which is searched too if the scale is free.
        free: Any of "lam", "scale" and "rank".
        most_rank: The largest rank to try.
        small_error: A held-out error below this is small beside the values' standard deviation.
        at_once: How many fits may run in parallel threads.
        bar: A progress bar, which advances with each fit.

    Returns:
        The best setting, what `validate` gave for it, and the held-out error of the offsets alone.
    """
    tried: dict[Setting, tuple[float, int]] = {}
    best = start

    def cost(setting: Setting) -> float:
        return tried[setting][0] * setting.rank**_RANK_EXPONENT

    def evaluate(*settings: Setting) -> None:
        new = [setting for setting in dict.fromkeys(settings) if setting not in tried]
        for setting, (error, rank) in zip(new, map_in_flight(validate, new, at_once), strict=True):
            tried[setting] = (math.inf if math.isnan(error) else error), rank
            bar.update()

    def improves(*settings: Setting) -> bool:
        """Make the cheapest of these the new `best` if it gains enough, and say whether it did."""
        nonlocal best
        evaluate(*settings)
        leader = min(settings, key=cost)
        if is_better := cost(leader) < (1 - _LEAST_GAIN) * cost(best):
            best = leader
        return is_better

    def moved(name: str, steps: int) -> Setting:
        """Return `best` with one setting moved along its grid."""
        # Without rounding, a step forth and back would miss the setting that is already in `tried`.
        value: Any = float(f"{getattr(best, name) * _GRID[name] ** steps:.6g}")
        return best._replace(**{name: value})

    def line_search(name: str) -> None:
        """Try a step each way, and continue in the better direction with doubling strides."""
        before = getattr(best, name)
        if improves(moved(name, -1), moved(name, 1)):
            stride = 1 if getattr(best, name) > before else -1
            while abs(stride) < _LONGEST_STRIDE and improves(
                moved(name, stride), moved(name, 2 * stride)
            ):
                stride *= 2

    def descend(first: Setting) -> Setting:
        """Alternate line searches in lam and scale, starting at `first`.

        Once they stall, try twice the rank, if the fit used all the components that it was allowed.
        """
        nonlocal best
        evaluate(best := first)
        for _ in range(_MOST_ROUNDS):
            before = best
            for name in (name for name in _GRID if name in free):
                line_search(name)
            rank_binds = "rank" in free and tried[best][1] == best.rank
            doubled = best._replace(rank=min(2 * best.rank, most_rank))
            if best == before and not (rank_binds and improves(doubled)):
                break
        return best

    # A fit of the offsets alone may win, but no search starts there: near its huge lam, the error
    # does not depend on the setting.
    offsets = nuclear._replace(lam=_NO_FACTORS * nuclear.lam)
    evaluate(start, offsets)
    # The first lam suits noise that is comparable to the values' standard deviation. With far less
    # noise, as when large offsets make up most of that deviation, it may remove every component.
    # A line search would then find no slope.
    if "lam" in free and tried[start][0] < small_error:
        improves(*(start._replace(lam=start.lam / factor) for factor in _SMALLER_LAMS))
    own, highest = descend(best), math.inf
    if "scale" in free:
        # A strongly concave surrogate can lose its components at every lam near the first, and so
        # end in a poor local minimum. If the nuclear norm does better, the search starts again from
        # that norm's best lam, at scales where the surrogate is less concave.
        convex = descend(nuclear)
        lam, highest = convex.lam * start.lam / nuclear.lam, (1 + _LEAST_GAIN) * tried[convex][0]
        restarts = [Setting(lam, factor * start.scale, convex.rank) for factor in _LARGER_SCALES]
        if cost(convex) < (1 - _LEAST_GAIN) * cost(own) and improves(*restarts):
            descend(best)
    # `cost` favours low ranks, but the result must still predict as well as the nuclear norm.
    best = min((setting for setting in tried if tried[setting][0] <= highest), key=cost)
    return best, tried[best], tried[offsets][0]
