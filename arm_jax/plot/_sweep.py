"""A sweep as a heat map, or as a curve if only one thing varies."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from arm_jax.experiments._sweep_result import PENDING, Sweep
from arm_jax.plot._axes import axes_or_new, title_of
from arm_jax.solver._loop import has_failed

_TITLES = {
    "error": "clustering error, %",
    "objective": "objective",
    "n_iter": "steps",
    "rank": "rank of J",
    "kkt_residual": "KKT residual",
}
_SYMBOLS = {"lam": "λ", "rho": "ρ", "mu0": "μ₀", "alpha": "α", "dataset": "data set"}
_LOG_SPAN = 30  # Positive values whose extremes differ by this factor get a logarithmic scale.
_MOST_TICKS = 10
_TICK_CHARACTERS = 36  # That fit side by side under a small plot.
_MOST_NUMBERS = 12  # Along a side, for the cells to show their values.

Named = dict[str, np.ndarray]


def sweep(result: Sweep, measure: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one measure of a sweep: "error" if it has labels, otherwise "objective".

    The first two parameters that vary span a heat map; one gives a curve. Data sets are averaged,
    and of further parameters the lowest value is shown. A cross marks a cell that has no result,
    because it failed or was not reached, on any data set.
    """
    if not isinstance(result, Sweep):
        raise TypeError(f"result is a {type(result).__name__}. Pass the result of arm_jax.sweep.")
    if measure is None:
        measure = "objective" if result.error is None else "error"
    title = title_of(measure, _TITLES)
    if getattr(result, measure) is None:
        raise ValueError("This sweep has no errors to draw. Run it with labels.")
    status: Any = result.status
    missing = has_failed(status) | (status == PENDING)
    values = np.where(
        missing, np.nan, getattr(result, measure) * (100 if measure == "error" else 1)
    )
    values, shown, notes = _reduce(values, result.axes)

    axes = axes_or_new(ax)
    title = "\n".join([title, *notes])
    if len(shown) == 2:
        _heat_map(axes, values, shown, title, may_be_log=measure in ("objective", "kkt_residual"))
    else:
        _curve(axes, values, shown, title)
    return axes


def _reduce(values: np.ndarray, axes: Named) -> tuple[np.ndarray, Named, list[str]]:
    """At most two dimensions, with their axes, and a note for each way in which others went."""
    varying = [name for name, points in axes.items() if len(points) > 1]
    values, notes = values.reshape([len(axes[name]) for name in varying]), []
    if varying[1:] and varying[0] == "dataset":
        notes.append(f"mean of {len(values)} data sets")
        values, varying = values.mean(axis=0), varying[1:]
    if varying[2:]:
        notes.append("lowest over " + ", ".join(map(_symbol, varying[2:])))
        values = np.fmin.reduce(values, axis=tuple(range(2, values.ndim)))
    names = varying[:2] or list(axes)[:1]
    return np.atleast_1d(values), {name: axes[name] for name in names}, notes


def _curve(axes: Axes, values: np.ndarray, shown: Named, title: str) -> None:
    name, points = next(iter(shown.items()), ("cell", np.zeros(1)))
    x: np.ndarray
    if points.ndim > 1 or name in ("dataset", "cell"):
        x, style = np.arange(len(points)), "o"
        axes.set_xticks(*_ticks(points))
    else:
        order = np.argsort(points)
        x, values, style = points[order], values[order], "o-"
        axes.set_xscale("log" if _spans_decades(x) else "linear")
    axes.plot(x, values, style)
    if (missing := np.isnan(values)).any():
        foot = np.full(missing.sum(), 0.04)
        axes.plot(x[missing], foot, "kx", transform=axes.get_xaxis_transform(), label="no result")
        axes.legend()
    axes.set(xlabel=_symbol(name), ylabel=title)


def _heat_map(axes: Axes, values: np.ndarray, shown: Named, title: str, may_be_log: bool) -> None:
    (x_name, x), (y_name, y) = shown.items()
    known = values[np.isfinite(values)]
    scale = LogNorm() if may_be_log and _spans_decades(known) else Normalize()
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    image = axes.imshow(values.T, colours, scale, origin="lower", aspect="auto")
    axes.figure.colorbar(image, ax=axes, label=title)
    positions, names = _ticks(x)
    crowded = len(names) * max(map(len, names)) > _TICK_CHARACTERS
    axes.set_xticks(positions, names, rotation=45 if crowded else 0)
    axes.set_yticks(*_ticks(y))
    axes.set(xlabel=_symbol(x_name), ylabel=_symbol(y_name))
    if np.isnan(values).any():
        axes.scatter(*np.nonzero(np.isnan(values)), color="black", marker="x")
    if max(values.shape) <= _MOST_NUMBERS:
        for i, j in np.argwhere(np.isfinite(values)):
            ink = "white" if scale(values[i, j]) < 0.6 else "black"
            text = f"{values[i, j]:.3g}"
            axes.text(i, j, text, color=ink, ha="center", va="center", fontsize="x-small")


def _ticks(points: np.ndarray) -> tuple[range, list[str]]:
    positions = range(0, len(points), -(-len(points) // _MOST_TICKS))
    return positions, [", ".join(f"{x:.4g}" for x in np.ravel(points[i])) for i in positions]


def _spans_decades(values: np.ndarray) -> bool:
    return bool(values.size and values.min() > 0 and values.max() >= _LOG_SPAN * values.min())


def _symbol(name: str) -> str:
    return _SYMBOLS.get(name, name)
