"""Means with confidence intervals, from an experiment's table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from arm_jax._core import Range, check_range
from arm_jax.plot._axes import axes_or_new

if TYPE_CHECKING:
    import xarray as xr

_DODGE = 0.5  # The share of a category's width over which its points are spread.


def intervals(
    values: "xr.DataArray",
    x: str,
    hue: str | None = None,
    over: str | Sequence[str] | None = None,
    *,
    confidence: float = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a measure's mean against the axis `x`, with Student's confidence interval as a bar.

    Failed cells, which are NaN, are left out.

    Args:
        values: One variable of an experiment's table, such as `table["error"]`.
        hue: An axis whose values get a curve each.
        over: The axis or axes of repetitions, such as "seed". By default all the others.
        confidence: The intervals' level.
        **style: For Matplotlib's `errorbar`.
    """
    import xarray as xr
    from scipy import stats

    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"values is a {type(values).__name__}. Pass one measure, such as table['error']."
        )
    check_range(confidence, "confidence", Range(0, 1), "Pass a level such as 0.95.")
    shown = [x] if hue is None else [x, hue]
    over = _repetitions(values, shown, over)
    table = values.astype(float).transpose(*shown, ...)
    table = table.squeeze([name for name in table.dims if name not in (*shown, *over)])
    numeric = table[x].dtype.kind in "iuf"
    table = table.sortby(x) if numeric else table
    curves = table.values.reshape(table.sizes[x], table.sizes[hue] if hue else 1, -1)
    samples = np.ma.masked_invalid(curves)
    count = samples.count(axis=-1)
    deviation = np.ma.sqrt(samples.var(axis=-1) / np.ma.masked_less(count - 1, 1))
    half = deviation.filled(np.nan) * stats.t.ppf((1 + confidence) / 2, np.maximum(count - 1, 1))
    means = samples.mean(axis=-1).filled(np.nan)

    axes, names = axes_or_new(ax), table[hue].values.tolist() if hue else [None]
    places = table[x].values if numeric else np.arange(table.sizes[x])
    for index, name in enumerate(names):
        shift = 0 if numeric else _DODGE * ((index + 0.5) / len(names) - 0.5)
        look = {"marker": "o", "markersize": 4, "capsize": 3}
        look |= {"label": str(name)} if hue else {}
        look |= {} if numeric else {"linestyle": "none"}
        axes.errorbar(places + shift, means[:, index], half[:, index], **look | style)
    if not numeric:
        axes.set_xticks(places, [str(label) for label in table[x].values])
    elif table[x].dtype.kind != "f":
        axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel=x, ylabel=values.name)
    if hue or "label" in style:
        axes.legend(title=hue)
    return axes


def _repetitions(values: "xr.DataArray", shown: list[str], over: Any) -> list[Any]:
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
