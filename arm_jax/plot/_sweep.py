"""`plot.sweep`: a heat map, a curve, or a curve for each surrogate or loss that is compared."""

import itertools
from typing import Any, Protocol, runtime_checkable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from arm_jax.plot._axes import MARKERS, add_legend, axes_or_new, title_of
from arm_jax.plot._style import STYLE
from arm_jax.solver import has_failed

_TITLES = {
    "error": "clustering error, %",
    "nmi": "NMI",
    "ari": "ARI",
    "objective": "objective",
    "n_iter": "steps",
    "rank": "rank of J",
    "kkt_residual": "KKT residual",
}
_HIGHER_IS_BETTER = ("nmi", "ari")
_SCORE_FORMATS = {"error": "{:.1f} %", "nmi": "{:.3f}", "ari": "{:.3f}"}
_SYMBOLS = {"lam": "λ", "rho": "ρ", "mu0": "μ₀", "alpha": "α", "dataset": "data set"}
# A curve's x axis, and the colours of a heat map of the objective or the KKT residual, are
# logarithmic if the values are positive and their extremes differ by at least this factor.
_LOG_SPAN = 30
_MOST_TICKS = 10  # On a longer axis of numbers, only every second, third, ... value gets a label.
_TICK_CHARACTERS = 36  # If the labels under a heat map have more characters, they are tilted.
_MOST_NUMBERS = 12  # A heat map with at most this many rows and columns prints each cell's value.

Named = dict[str, np.ndarray]  # The values along each axis of a sweep, by the axis's name.


@runtime_checkable
class Sweep(Protocol):
    """The attributes of `arm_jax.Sweep` that are needed here.

    That class cannot be imported, because its `plot` method imports this package.
    """

    @property
    def axes(self) -> Named: ...
    @property
    def status(self) -> Any: ...
    @property
    def error(self) -> Any: ...


def sweep(result: Sweep, measure: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one measure of a sweep: by default "error" if it has labels, otherwise "objective".

    The first two numeric parameters that vary span a heat map; one gives a curve. If the sweep
    compares several surrogates, losses or penalties, each gets a curve against the first such
    parameter, with its best "error", "nmi" or "ari" marked and named in the legend. If no numeric
    parameter varies, each gets a point.

    Data sets are averaged, unless nothing else varies. If more parameters vary than can be drawn,
    each point shows the lowest value over the remaining parameters, or the highest NMI or ARI. A
    run that failed, or has not happened yet, on any of the data sets gives no value, and a cross
    marks a point that is left without one.

    Returns:
        The axes.
    """
    if not isinstance(result, Sweep):
        raise TypeError(f"result is a {type(result).__name__}. Pass the result of arm_jax.sweep.")
    if measure is None:
        measure = "objective" if result.error is None else "error"
    title = title_of(measure, _TITLES)
    if getattr(result, measure) is None:
        cure = "Run it with labels" if result.error is None else "It has only errors: run it again"
        raise ValueError(f"This sweep has no {measure} to draw. {cure}.")
    missing = has_failed(result.status)  # This includes the runs that have not happened yet.
    values = np.where(
        missing, np.nan, getattr(result, measure) * (100 if measure == "error" else 1)
    )
    values, shown, models, notes = _reduce(values, result.axes, measure in _HIGHER_IS_BETTER)

    axes = axes_or_new(ax)
    title = "\n".join([title, *notes])
    if len(shown) == 2:
        _heat_map(axes, values, shown, title, may_be_log=measure in ("objective", "kkt_residual"))
    else:
        _curves(axes, values, shown, title, models, measure)
    return axes


def cell_name(axes: Named, index: tuple[int, ...]) -> str:
    """Name one point of the sweep's grid by the parameters that vary, as in "λ = 2, ρ = 1.2"."""
    varying = [(k, x[i]) for (k, x), i in zip(axes.items(), index, strict=True) if len(x) > 1]
    return ", ".join(x if isinstance(x, str) else f"{_symbol(k)} = {_tick(x)}" for k, x in varying)


def _reduce(
    values: np.ndarray, axes: Named, highest: bool
) -> tuple[np.ndarray, Named, list[str], list[str]]:
    """Reduce a sweep's values to at most two dimensions.

    A model is one combination of the listed surrogates, losses and penalties. If the sweep compares
    models and varies a number too, the first dimension is that number and the second is the models.

    Returns:
        The reduced values; the axes to draw them against; the models' names; and phrases such as
        "mean of 3 data sets", which say how the other dimensions were removed.
    """
    varying = [name for name, points in axes.items() if len(points) > 1]
    values, notes = values.reshape([len(axes[name]) for name in varying]), []
    if varying[1:] and varying[0] == "dataset":
        notes.append(f"mean of {len(values)} data sets")
        values, varying = values.mean(axis=0), varying[1:]
    # Axes of surrogates, losses and penalties hold text, and come after all axes of numbers.
    named = [name for name in varying if axes[name].dtype.kind == "U"]
    models = [", ".join(each) for each in itertools.product(*(axes[k] for k in named)) if each]
    numeric = varying[: len(varying) - len(named)]
    if named and not numeric:
        return values.ravel(), {", ".join(named): np.array(models)}, [], notes
    kept = 1 if named else 2
    if numeric[kept:]:
        word, extreme = ("highest", np.fmax) if highest else ("lowest", np.fmin)
        notes.append(f"{word} over " + ", ".join(map(_symbol, numeric[kept:])))
        values = extreme.reduce(values, axis=tuple(range(kept, len(numeric))))
    names = numeric[:kept] or list(axes)[:1]
    values = values.reshape(len(values), -1) if named else np.atleast_1d(values)
    return values, {name: axes[name] for name in names}, models, notes


def _curves(
    axes: Axes, values: np.ndarray, shown: Named, title: str, models: list[str], measure: str
) -> None:
    """Draw the values against one axis, as one curve, or as a curve for each of the `models`.

    `models` names the surrogates, losses or penalties that are compared. If there are any, and the
    measure is the error, NMI or ARI, a ring marks the best point of each curve.
    """
    name, points = next(iter(shown.items()), ("cell", np.zeros(1)))
    x: np.ndarray
    if points.ndim > 1 or points.dtype.kind == "U" or name in ("dataset", "cell"):
        x, order, line = np.arange(len(points)), np.arange(len(points)), "none"
        axes.set_xticks(*_ticks(points), rotation=20 if points.dtype.kind == "U" else 0)
    else:
        order, line = np.argsort(points), "solid"
        x = points[order]
        axes.set_xscale("log" if _spans_decades(x) else "linear")
    curves = values.reshape(len(x), -1)[order].T
    for y, model, marker in zip(curves, models or [""], itertools.cycle(MARKERS), strict=False):
        [curve] = axes.plot(x, y, marker=marker, linestyle=line, label=model)
        if model and measure in _SCORE_FORMATS and not np.isnan(y).all():
            best = np.nanargmin(-y if measure in _HIGHER_IS_BETTER else y)
            at = f"{_symbol(name)} = {_tick(points[order][best])}"
            curve.set_label(f"{model}: {_SCORE_FORMATS[measure].format(y[best])} at {at}")
            axes.plot(x[best], y[best], "o", color=curve.get_color(), mfc="none", ms=14)
    if (missing := np.isnan(curves).any(axis=0)).any():
        foot = np.full(missing.sum(), 0.04)
        axes.plot(x[missing], foot, "kx", transform=axes.get_xaxis_transform(), label="no result")
    if models or missing.any():
        add_legend(axes, fontsize="small")
    axes.set(xlabel=_symbol(name), ylabel=title)


def _heat_map(axes: Axes, values: np.ndarray, shown: Named, title: str, may_be_log: bool) -> None:
    """Draw the values over two axes. Cells without a result are grey, and have a cross."""
    (x_name, x), (y_name, y) = shown.items()
    known = values[np.isfinite(values)]
    scale = LogNorm() if may_be_log and _spans_decades(known) else Normalize()
    colours = colormaps[STYLE["image.cmap"]].with_extremes(bad="0.85")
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
            text = f"{values[i, j]:.3g}" if abs(values[i, j]) >= 1 else f"{values[i, j]:.2g}"
            axes.text(i, j, text, color=ink, ha="center", va="center", fontsize="x-small")


def _ticks(points: np.ndarray) -> tuple[range, list[str]]:
    """Return the ticks' positions and labels. Every name gets one; numbers are thinned."""
    stride = 1 if points.dtype.kind == "U" else -(-len(points) // _MOST_TICKS)
    positions = range(0, len(points), stride)
    return positions, [_tick(points[i]) for i in positions]


def _tick(point: Any) -> str:
    return str(point) if isinstance(point, str) else ", ".join(f"{x:.4g}" for x in np.ravel(point))


def _spans_decades(values: np.ndarray) -> bool:
    return bool(values.size and values.min() > 0 and values.max() >= _LOG_SPAN * values.min())


def _symbol(name: str) -> str:
    return _SYMBOLS.get(name, name)
