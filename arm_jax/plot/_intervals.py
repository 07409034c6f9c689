"""`plot.intervals`: means, rates and medians of an experiment, with confidence intervals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import setp
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from arm_jax._core import Range, check_range, warn
from arm_jax.plot._axes import MARKERS, axes_or_new

if TYPE_CHECKING:
    import xarray as xr

# The curves for the values of `hue` are moved apart sideways, so that their bars do not overlap.
_DODGE = 0.5  # On an axis of categories, they spread over this share of a category's width.
_DODGE_INCHES = 0.2  # On an axis of numbers, over this distance on the page. The data stays exact.


def intervals(
    values: "xr.DataArray",
    x: str,
    hue: str | None = None,
    over: str | Sequence[str] | None = None,
    *,
    statistic: str = "mean",
    confidence: float = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a measure's mean against the axis `x`, with its confidence interval as a bar.

    A mean gets Student's t interval. The mean of Booleans, or of zeros and at least one 1, is a
    rate, and gets Wilson's interval. A median gets a percentile bootstrap interval, which stays
    within the range of the values. So does a mean other than a rate if `ax` has a logarithmic y
    axis, where a bar must not reach below zero. Values that are NaN, as those of failed trials are,
    are left out. A point that the axes cannot show, such as an infinite mean, gives a warning. If
    `x` has a value that is not finite, its values are spaced evenly, as categories are.

    Args:
        values: One variable of an experiment's table, such as `table["error"]`.
        x: The name of the experiment's axis to draw horizontally.
        hue: An axis whose values get a curve each. The curves are drawn slightly apart sideways,
            so that their bars do not hide each other.
        over: The axis or axes of repetitions, such as "seed". By default all the others.
        statistic: "mean", or "median", which suits errors that span decades.
        confidence: The intervals' level.
        **style: For Matplotlib's `errorbar`.
    """
    import xarray as xr

    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"values is a {type(values).__name__}. Pass one measure, such as table['error']."
        )
    check_range(confidence, "confidence", Range(0, 1), "Pass a level such as 0.95.")
    if statistic not in ("mean", "median"):
        raise ValueError(f"statistic is {statistic!r}, which is unknown. Use 'mean' or 'median'.")
    shown = [x] if hue is None else [x, hue]
    over = _repetitions(values, shown, over)
    table = values.astype(float).transpose(*shown, ...)
    table = table.squeeze([name for name in table.dims if name not in (*shown, *over)])
    ordered = table[x].dtype.kind in "iuf"
    table = table.sortby(x) if ordered else table
    numeric = ordered and np.isfinite(table[x].values).all()
    curves = table.values.reshape(table.sizes[x], table.sizes[hue] if hue else 1, -1)
    axes, names = axes_or_new(ax), _labels(table[hue].values) if hue else [None]
    if not numeric:  # The places are then 0, 1, 2 and so on, and a log scale would hide the first.
        axes.set_xscale("linear")
    # Zeros and ones count as Booleans, since the NaN of a failed trial turns Booleans into floats.
    seen = set(np.unique(curves[np.isfinite(curves)]))
    if statistic == "mean" and (values.dtype == bool or {1} <= seen <= {0, 1}):
        statistic = "rate"
    is_log = axes.get_yscale() == "log"
    estimates = np.apply_along_axis(_estimate, -1, curves, statistic, confidence, is_log)

    places = table[x].values if numeric else np.arange(table.sizes[x])
    hidden = np.isinf(estimates[..., 0]) | is_log & (estimates[..., 0] <= 0)
    hidden[places <= 0] |= axes.get_xscale() == "log"
    for row, index in np.argwhere(hidden)[:1]:
        curve = f", {hue}={names[index]}" if hue else ""
        warn(
            f"{hidden.sum()} of {hidden.size} points cannot be drawn, first {x}="
            f"{table[x].values[row]}{curve}, whose {statistic} is {estimates[row, index, 0]:g}. "
            "For infinite values, use statistic='median' or clip them. For a point at or below "
            "zero, use a 'symlog' scale in place of 'log'."
        )
    estimates[np.isinf(estimates)] = np.nan
    for index, name in enumerate(names):
        spread = (index + 0.5) / len(names) - 0.5
        default: dict[str, Any] = {"markersize": 4, "capsize": 3, "label": name}
        if "fmt" not in style:  # Categories have no order, so no line joins their points.
            default["marker"] = MARKERS[index % len(MARKERS)]
            default |= {} if ordered else {"linestyle": "none"}
        middle, *ends = estimates[:, index].T
        bars = abs(ends - middle)
        shifted = places if numeric else places + _DODGE * spread
        drawn = axes.errorbar(shifted, middle, bars, **default | normalize_kwargs(style, Line2D))
        if numeric and spread:
            offset = ScaledTranslation(_DODGE_INCHES * spread, 0, axes.figure.dpi_scale_trans)
            setp(drawn.get_children(), transform=axes.transData + offset)
    if not numeric:
        axes.set_xticks(places, _labels(table[x].values))
    elif table[x].dtype.kind != "f" and isinstance(
        ticks := axes.xaxis.get_major_locator(), MaxNLocator
    ):
        ticks.set_params(integer=True)
    prefix = "median " if statistic == "median" else ""
    axes.set(xlabel=x, ylabel=f"{prefix}{values.name or ''}".strip())
    if hue or "label" in style:
        axes.legend(title=hue)
    return axes


def _labels(values: np.ndarray) -> list[Any]:
    """Return the values as text. Dates are written without needless digits."""
    return list(
        map(str, np.datetime_as_string(values, "auto") if values.dtype.kind == "M" else values)
    )


def _estimate(sample: np.ndarray, statistic: str, confidence: float, is_log: bool) -> np.ndarray:
    """Return the statistic and the two ends of its interval.

    The ends are NaN if a value is infinite or, except for a rate, if there is only one value.
    """
    from scipy import stats

    sample = sample[~np.isnan(sample)]
    function: Any = np.median if statistic == "median" else np.mean
    # Averaging inf and -inf gives NaN. It is returned as inf, so that the caller warns of it.
    with np.errstate(invalid="ignore"):
        middle, ends = function(sample) if sample.size else np.nan, (np.nan, np.nan)
    if np.isinf(sample).any():
        return np.array([np.inf if np.isnan(middle) else middle, *ends])
    if statistic == "rate" and sample.size:
        ends = stats.binomtest(int(sample.sum()), sample.size).proportion_ci(confidence, "wilson")
    elif sample.size > 1 and (statistic == "median" or is_log):
        options = {"method": "percentile", "random_state": np.random.default_rng(0)}
        found = stats.bootstrap((sample,), function, confidence_level=confidence, **options)
        ends = found.confidence_interval
    elif sample.size > 1:
        ends = middle + stats.sem(sample) * np.array(stats.t.interval(confidence, sample.size - 1))
    return np.array([middle, *ends])


def _repetitions(values: "xr.DataArray", shown: list[str], over: Any) -> list[Any]:
    """Return the axes to average over. Any axis that is neither shown nor averaged has length 1."""
    rest = [name for name in values.dims if name not in shown]
    over = rest if over is None else np.atleast_1d(over).tolist()
    named = [*shown, *over]
    if not set(named) <= set(values.dims) or len(set(named)) < len(named):
        raise ValueError(
            f"x, hue and over name {named}, and the axes are {list(values.dims)}. Give each a "
            "different one of those."
        )
    for name in rest:
        if name not in over and values.sizes[name] > 1:
            raise ValueError(
                f"The axis {name} is neither x, hue nor over. Choose one of its values with "
                f".sel({name}=...), or add it to over."
            )
    return over
