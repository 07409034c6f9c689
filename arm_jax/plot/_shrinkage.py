"""What a surrogate's prox does to one singular value."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from arm_jax._core import NON_NEGATIVE, as_scalar
from arm_jax.plot._axes import axes_or_new
from arm_jax.prox import Surrogate, as_surrogate

_POINTS = 513
_BISECTIONS = 14  # Over these a steep slope's rise vanishes, and a jump's stays.


def shrinkage(
    surrogate: Surrogate | Sequence[Surrogate] | Mapping[str, Surrogate],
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
    if isinstance(surrogate, Mapping):
        named = list(surrogate.items())
    else:
        listed = surrogate if isinstance(surrogate, Sequence) else [surrogate]
        named = [(repr(each), each) for each in listed]
    if not named:
        raise ValueError("surrogate is empty. Pass one or more, such as surrogates.arctan().")
    named = [(name, as_surrogate(each, np.float32)) for name, each in named]
    tau = float(as_scalar(tau, "tau", np.float32, NON_NEGATIVE))
    if largest is None:
        largest = 3 * max(_threshold(each, tau) for _, each in named) or 1.0
    sigma = np.linspace(0, float(as_scalar(largest, "largest", np.float32)), _POINTS)

    axes = axes_or_new(ax)
    for name, each in named:
        x, y, ends = _curve(each, tau, sigma)
        marks = {"marker": "o", "markersize": 4, "markevery": ends} if ends else {}
        axes.plot(x, y, **{"label": str(name)} | marks | style)
    axes.axline((0, 0), slope=1, color="0.8", linewidth=1, zorder=0)
    axes.set(xlabel="singular value σ", ylabel=f"prox(σ), τ = {tau:g}")
    axes.legend()
    return axes


def _prox(surrogate: Surrogate, tau: float, sigma: np.ndarray) -> np.ndarray:
    """For up to `_POINTS` values, with one program."""
    filled = np.resize(sigma, _POINTS).astype(np.float32)
    if not surrogate.by_position:
        return np.asarray(surrogate.prox(filled, tau), float)[: len(sigma)]
    lengths = [np.size(value) for value in surrogate.parameters.values() if np.ndim(value)]
    ties = np.repeat(filled[:, None], max(lengths, default=_POINTS), axis=1)
    return np.asarray(surrogate.prox(ties, tau), float)[: len(sigma), -1]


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
