"""The weight, the scale and the rank at which a factorisation best predicts unseen entries."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from arm_jax._core import map_in_flight
from arm_jax.models._entries import Entries

_HELD_OUT = 0.1
_STEPS, _LONGEST_STRIDE = {"lam": 1.25, "scale": 2.0}, 16
NUCLEAR = math.inf  # The scale that stands for the nuclear norm, the limit of a smooth surrogate.
_NO_FACTORS = 1e6  # Times the first lam: a weight at which only the offsets remain.
_GAIN = 1e-3  # A move must lower the error by this share, for a smaller gain is mostly chance.
_RANK_PRICE = 0.01  # Twice the rank takes thrice the time, so it must gain 0.7 %.
_MOST_ROUNDS = 12
_GENTLER = (4, 16)  # Multiples of the first scale, on the way from there to the nuclear norm.


class Setting(NamedTuple):
    lam: Any
    scale: Any
    rank: int

    @classmethod
    def first(cls, entries: Entries) -> Self:
        """lam is a share of the largest singular value that noise alone would have."""
        counts = (np.count_nonzero(np.bincount(x)) for x in (entries.rows, entries.cols))
        noise = sum(math.sqrt(len(entries.rows) / count) for count in counts)
        return cls(round(0.5 * noise, 2), 0.25, min(20, *entries.shape))


def held_out(entries: Entries) -> Bool[np.ndarray, " entries"]:
    """A fixed random tenth, whatever the order in which the entries come."""
    order = np.argsort(entries.rows.astype(np.int64) * entries.shape[1] + entries.cols)
    hidden = np.zeros(len(order), bool)
    hidden[np.random.default_rng(0).choice(order, int(_HELD_OUT * len(order)), replace=False)] = 1
    return hidden


def search(
    fit: Callable[[Setting], tuple[float, int]],
    start: Setting,
    nuclear: Setting,
    free: list[str],
    most_rank: int,
    at_once: int,
    bar: Any,
) -> tuple[Setting, float, float]:
    """The best setting found by changing the `free` names, its error, and that of the offsets.

    `fit` gives a setting's error on the held-out entries, and the rank that it used. `start`
    is the surrogate's first setting, and `nuclear` is the same for the nuclear norm.
    """
    tried: dict[Setting, tuple[float, int]] = {}
    best = start

    def price(setting: Setting) -> float:
        return tried[setting][0] * setting.rank**_RANK_PRICE

    def evaluate(*settings: Setting) -> None:
        new = [setting for setting in dict.fromkeys(settings) if setting not in tried]
        for setting, (error, rank) in zip(new, map_in_flight(fit, new, at_once), strict=True):
            tried[setting] = (error if error == error else math.inf), rank
            bar.update()

    def improves(*settings: Setting) -> bool:
        nonlocal best
        evaluate(*settings)
        leader = min(settings, key=price)
        if is_better := price(leader) < (1 - _GAIN) * price(best):
            best = leader
        return is_better

    def moved(name: str, steps: int) -> Setting:
        # Rounding makes a step back arrive at a setting that was tried.
        value: Any = float(f"{getattr(best, name) * _STEPS[name] ** steps:.6g}")
        return best._replace(**{name: value})

    def walk(name: str) -> None:
        before = getattr(best, name)
        if improves(moved(name, -1), moved(name, 1)):
            stride = 1 if getattr(best, name) > before else -1
            while abs(stride) < _LONGEST_STRIDE and improves(
                moved(name, stride), moved(name, 2 * stride)
            ):
                stride *= 2

    def descend(first: Setting) -> Setting:
        nonlocal best
        evaluate(best := first)
        for _ in range(_MOST_ROUNDS):
            before = best
            for name in (name for name in _STEPS if name in free):
                walk(name)
            is_full = "rank" in free and tried[best][1] == best.rank
            leaps = [best._replace(rank=min(2 * best.rank, most_rank))] * is_full
            if best == before and not improves(best, *leaps):
                break
        return best

    # The walk does not start from the offsets, because there no step changes anything.
    offsets = nuclear._replace(lam=_NO_FACTORS * nuclear.lam)
    evaluate(start, offsets)
    own, highest = descend(start), math.inf
    if "scale" in free:
        # A sharp surrogate can lose its components at every lam near the first, and so end at a
        # local minimum. The nuclear norm has a search of its own, and shows where else to look.
        convex = descend(nuclear)
        lam, highest = convex.lam * start.lam / nuclear.lam, (1 + _GAIN) * tried[convex][0]
        gentle = [Setting(lam, factor * start.scale, convex.rank) for factor in _GENTLER]
        if price(convex) < (1 - _GAIN) * price(own) and improves(*gentle):
            descend(best)
    # A lower rank is no excuse for predicting less well than the nuclear norm.
    best = min((setting for setting in tried if tried[setting][0] <= highest), key=price)
    return best, tried[best][0], tried[offsets][0]
