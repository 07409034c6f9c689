"""A surrogate's penalty on one singular value, and what its prox does to that value."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from arm_jax._core import NON_NEGATIVE, as_scalar
from arm_jax.plot._axes import add_legend, axes_or_new, line_styles
from arm_jax.prox import Surrogate, as_surrogate

_POINTS = 513
_BISECTIONS = 14  # Over these a steep slope's rise vanishes, and a jump's stays.


Surrogates = Surrogate | Sequence[Surrogate] | Mapping[str, Surrogate]


def surrogate(
    surrogate: Surrogates, *, largest: float | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw `surrogate(sigma)` against sigma. A jump at zero leaves a dot there.

    Args:
        surrogate: One, a list, or a dict that names them. One that depends on a value's place
            is drawn for a value that it penalises in full, the last of many.
        largest: The last sigma. By default five times the one at which the last curve has lost
            half of its slope at zero; 5 if none bends like that.
        **style: For Matplotlib's `plot`.
    """
    named = _named(surrogate)
    if largest is None:
        largest = 5 * max(_bend(each) for _, each in named) or 5.0
    # Finest near zero, where surrogates bend.
    sigma = float(as_scalar(largest, "largest", np.float32)) * np.linspace(0, 1, _POINTS) ** 2

    axes = axes_or_new(ax)
    for (name, each), look in zip(named, line_styles(axes, style), strict=False):
        x, y = sigma, _in_full(each, each, sigma)
        beside_zero = _in_full(each, each, np.array([np.finfo(np.float32).tiny]))[0]
        if beside_zero - y[0] > max((y[1] - y[0]) * 0.99, 0):
            x, y = np.r_[0, 0, x], np.r_[y[0], np.nan, beside_zero, y[1:]]
            look = {"marker": "o", "markersize": 4, "markevery": [0]} | look
        axes.plot(x, y, **{"label": name} | look)
    axes.set(xlabel="singular value σ", ylabel="penalty f(σ)")
    add_legend(axes)
    return axes


def shrinkage(
    surrogate: Surrogates,
    tau: float = 1.0,
    *,
    largest: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw `surrogate.prox(sigma, tau)` against sigma. At a jump the curve breaks, between dots.

    Args:
        surrogate: One, a list, or a dict that names them. One that depends on a value's place
            is drawn for a value that it penalises in full, the last of many.
        largest: The last sigma. By default three times the one at which the last curve leaves zero.
        **style: For Matplotlib's `plot`.
    """
    named = _named(surrogate)
    tau = float(as_scalar(tau, "tau", np.float32, NON_NEGATIVE))
    if largest is None:
        largest = 3 * max(_threshold(each, tau) for _, each in named) or 1.0
    sigma = np.linspace(0, float(as_scalar(largest, "largest", np.float32)), _POINTS)

    axes = axes_or_new(ax)
    for (name, each), look in zip(named, line_styles(axes, style), strict=False):
        x, y, ends = _curve(each, tau, sigma)
        marks = {"marker": "o", "markersize": 4, "markevery": ends} if ends else {}
        axes.plot(x, y, **{"label": name} | marks | look)
    axes.axline((0, 0), slope=1, color="0.8", linewidth=1, zorder=0)
    axes.set(xlabel="singular value σ", ylabel=f"prox(σ), τ = {tau:g}")
    add_legend(axes)
    return axes


def _named(given: Surrogates) -> list[tuple[str, Surrogate]]:
    """Surrogates that share a name are told apart by their parameters."""
    if isinstance(given, Mapping):
        names, listed = list(map(str, given)), list(given.values())
    else:
        listed = list(given) if isinstance(given, Sequence) else [given]
        names = list(map(str, listed))
        names = [repr(each) if names.count(str(each)) > 1 else str(each) for each in listed]
    if not listed:
        raise ValueError("surrogate is empty. Pass one or more, such as surrogates.arctan().")
    return [(name, as_surrogate(f, np.float32)) for name, f in zip(names, listed, strict=True)]


def _in_full(surrogate: Surrogate, method: Callable[..., Any], sigma: np.ndarray) -> np.ndarray:
    """One of the surrogate's methods at up to `_POINTS` values, with one program."""
    filled = np.resize(sigma, _POINTS).astype(np.float32)
    if not surrogate.by_position:
        return np.asarray(method(filled), float)[: len(sigma)]
    lengths = [np.size(value) for value in surrogate.parameters.values() if np.ndim(value)]
    ties = np.repeat(filled[:, None], max(lengths, default=_POINTS), axis=1)
    return np.asarray(method(ties), float)[: len(sigma), -1]


def _prox(surrogate: Surrogate, tau: float, sigma: np.ndarray) -> np.ndarray:
    return _in_full(surrogate, lambda values: surrogate.prox(values, tau), sigma)


def _bend(surrogate: Surrogate) -> float:
    """Where the slope has halved; zero if it never does, or if it starts at infinity."""
    sigma = np.r_[0, np.geomspace(1e-12, 1e12, _POINTS - 1)]
    slopes = _in_full(surrogate, surrogate.slope, sigma)
    place = np.argmax(slopes < slopes[0] / 2)
    return float(sigma[place]) if place > 1 else 0.0


def _threshold(surrogate: Surrogate, tau: float) -> float:
    sigma = np.geomspace(1e-6, 1e6, _POINTS)
    return float(sigma[_prox(surrogate, tau, sigma) == 0].max(initial=0))


def _curve(
    surrogate: Surrogate, tau: float, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The curve, with NaN inside each jump, and the indices of the jumps' ends."""
    values = _prox(surrogate, tau, sigma)
    low, high, below, above = sigma[:-1], sigma[1:], values[:-1], values[1:]
    for _ in range(_BISECTIONS):  # Follow the half of each cell that rises more.
        middle = (low + high) / 2
        found = _prox(surrogate, tau, middle)
        left = found - below > above - found
        low, below = np.where(left, low, middle), np.where(left, below, found)
        high, above = np.where(left, middle, high), np.where(left, found, above)
    jumps = np.flatnonzero((above - below > np.diff(values) / 4) & (above - below > sigma[1]))
    places = np.repeat(jumps + 1, 3)
    x = np.insert(sigma, places, np.c_[low, low, high][jumps].ravel())
    y = np.insert(values, places, np.c_[below, np.nan * below, above][jumps].ravel())
    breaks = np.flatnonzero(np.isnan(y))
    return x, y, sorted([*(breaks - 1).tolist(), *(breaks + 1).tolist()])
