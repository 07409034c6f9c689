"""`plot.surrogate` and `plot.shrinkage`: the penalty on one singular value, and its prox."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from arm_jax._core import NON_NEGATIVE, as_scalar
from arm_jax.plot._axes import Curve, draw_curves
from arm_jax.prox import Surrogate, as_surrogate

_POINTS = 513  # The number of points on a curve.
_BISECTIONS = 14  # An interval is halved this often, to tell a jump from a steep slope.
_DOTS = {"marker": "o", "markersize": 4}

Surrogates = Surrogate | Sequence[Surrogate] | Mapping[str, Surrogate]


def surrogate(
    surrogate: Surrogates, *, largest: float | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw `surrogate(sigma)` against sigma. A jump at zero leaves a dot there.

    Args:
        surrogate: A surrogate, a list of them, or a dict that names them. If a surrogate treats
            singular values differently by position, as `truncated_nuclear` does, the curve is
            that of the last position.
        largest: The end of the sigma axis. By default it is five times the sigma by which the
            curves have lost half of their slope at zero, or 5 if no curve bends like that.
        **style: For Matplotlib's `plot`.
    """
    named = _named(surrogate)
    if largest is None:
        largest = 5 * max(_half_slope_at(each) for _, each in named) or 5.0
    # The points are densest near zero, where surrogates bend.
    sigma = float(as_scalar(largest, "largest", np.float32)) * np.linspace(0, 1, _POINTS) ** 2
    curves = [_penalty_curve(each, sigma, name) for name, each in named]
    return draw_curves(ax, curves, style, xlabel="singular value σ", ylabel="penalty f(σ)")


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
        surrogate: A surrogate, a list of them, or a dict that names them. If a surrogate treats
            singular values differently by position, as `truncated_nuclear` does, the curve is
            that of the last position.
        largest: The end of the sigma axis. By default it is three times the largest sigma that
            any of the proxes sets to zero, or 1 if they set no positive sigma to zero.
        **style: For Matplotlib's `plot`.
    """
    named = _named(surrogate)
    tau = float(as_scalar(tau, "tau", np.float32, NON_NEGATIVE))
    if largest is None:
        largest = 3 * max(_threshold(each, tau) for _, each in named) or 1.0
    sigma = np.linspace(0, float(as_scalar(largest, "largest", np.float32)), _POINTS)
    curves = [_prox_curve(each, tau, sigma, name) for name, each in named]
    axes = draw_curves(ax, curves, style, xlabel="singular value σ", ylabel=f"prox(σ), τ = {tau:g}")
    axes.axline((0, 0), slope=1, color="0.8", linewidth=1, zorder=0)
    return axes


def _named(given: Surrogates) -> list[tuple[str, Surrogate]]:
    """Pair each surrogate with its label. If two share a name, their labels show parameters."""
    if isinstance(given, Mapping):
        names, listed = list(map(str, given)), list(given.values())
    else:
        listed = list(given) if isinstance(given, Sequence) else [given]
        names = list(map(str, listed))
        names = [repr(each) if names.count(str(each)) > 1 else str(each) for each in listed]
    if not listed:
        raise ValueError("surrogate is empty. Pass one or more, such as surrogates.arctan().")
    return [(name, as_surrogate(f, np.float32)) for name, f in zip(names, listed, strict=True)]


def _evaluate(surrogate: Surrogate, method: Callable[..., Any], sigma: np.ndarray) -> np.ndarray:
    """Return one of the surrogate's methods at each of up to `_POINTS` singular values.

    The input is always padded to `_POINTS` values, so that the method is compiled only once. Some
    surrogates depend on a singular value's position in the spectrum. Those get a whole spectrum of
    equal values for each sigma, and the result for its last position is returned.
    """
    filled = np.resize(sigma, _POINTS).astype(np.float32)
    if not surrogate.by_position:
        return np.asarray(method(filled), float)[: len(sigma)]
    lengths = [np.size(value) for value in surrogate.parameters.values() if np.ndim(value)]
    spectra = np.repeat(filled[:, None], max(lengths, default=_POINTS), axis=1)
    return np.asarray(method(spectra), float)[: len(sigma), -1]


def _prox(surrogate: Surrogate, tau: float, sigma: np.ndarray) -> np.ndarray:
    return _evaluate(surrogate, lambda values: surrogate.prox(values, tau), sigma)


def _half_slope_at(surrogate: Surrogate) -> float:
    """Return the sigma at which the slope is half of that at zero.

    The result is 0 if the slope never halves, or if it is infinite at zero.
    """
    sigma = np.r_[0, np.geomspace(1e-12, 1e12, _POINTS - 1)]
    slopes = _evaluate(surrogate, surrogate.slope, sigma)
    index = np.argmax(slopes < slopes[0] / 2)
    return float(sigma[index]) if index > 1 else 0.0


def _threshold(surrogate: Surrogate, tau: float) -> float:
    """Return the largest sigma that the prox sets to zero, to the resolution of a coarse grid."""
    sigma = np.geomspace(1e-6, 1e6, _POINTS)
    return float(sigma[_prox(surrogate, tau, sigma) == 0].max(initial=0))


def _penalty_curve(surrogate: Surrogate, sigma: np.ndarray, label: str) -> Curve:
    """Return the curve f(sigma). If f jumps at zero, as the rank does, f(0) is a separate dot."""
    y = _evaluate(surrogate, surrogate, sigma)
    beside_zero = _evaluate(surrogate, surrogate, np.array([np.finfo(np.float32).tiny]))[0]
    if beside_zero - y[0] > max((y[1] - y[0]) * 0.99, 0):
        y = np.r_[y[0], np.nan, beside_zero, y[1:]]  # Matplotlib breaks the line at a NaN.
        return np.r_[0, 0, sigma], y, {"label": label, "markevery": [0]} | _DOTS
    return sigma, y, {"label": label}


def _prox_curve(surrogate: Surrogate, tau: float, sigma: np.ndarray, label: str) -> Curve:
    """Return the curve of the prox, which is broken at each jump and has a dot at the jump's ends.

    On a grid, a jump looks like a steep slope. So each interval between two points is bisected,
    always keeping the half that rises more. A slope's rise then shrinks to nothing; a jump's stays.
    """
    values = _prox(surrogate, tau, sigma)
    low, high, below, above = sigma[:-1], sigma[1:], values[:-1], values[1:]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        found = _prox(surrogate, tau, middle)
        left = found - below > above - found
        low, below = np.where(left, low, middle), np.where(left, below, found)
        high, above = np.where(left, middle, high), np.where(left, found, above)
    jumps = np.flatnonzero((above - below > np.diff(values) / 4) & (above - below > sigma[1]))
    # Each jump gets three new points: its lower end, a NaN that breaks the line, and its upper end.
    places = np.repeat(jumps + 1, 3)
    x = np.insert(sigma, places, np.c_[low, low, high][jumps].ravel())
    y = np.insert(values, places, np.c_[below, np.nan * below, above][jumps].ravel())
    ends = np.add.outer(np.flatnonzero(np.isnan(y)), [-1, 1]).ravel().tolist()
    return x, y, {"label": label} | ({"markevery": ends} | _DOTS if ends else {})
