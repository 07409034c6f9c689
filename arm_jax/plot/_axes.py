"""What the plots share."""

import itertools
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from arm_jax.plot._style import STYLE

DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
MARKERS = "os^vDP<>"  # So that curves differ by more than colour.
_MOST_NAMED_INSIDE = 5  # A longer legend would hide the curves.
_MOST_IN_A_COLUMN = 24


def axes_or_new(ax: Axes | None, projection: str | None = None) -> Any:
    if ax is None:
        from matplotlib import pyplot  # Picks a backend, which callers with their own axes avoid.

        axes = pyplot.figure(layout="constrained").add_subplot(projection=projection)
        axes.set_prop_cycle(STYLE["axes.prop_cycle"])
        return axes
    if not isinstance(ax, Axes):
        raise TypeError(f"ax is a {type(ax).__name__}. Pass one Matplotlib Axes, or None.")
    if projection and ax.name != projection:
        raise ValueError(f"ax is flat. Make it with add_subplot(projection={projection!r}).")
    return ax


def line_styles(axes: Axes, style: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The user's `style` for each further curve, with dashes that tell curves apart in grey."""
    drawn = len(axes.get_legend_handles_labels()[0])
    for dashes in itertools.islice(itertools.cycle(DASHES), drawn, None):
        yield {"linestyle": dashes} | normalize_kwargs(style, Line2D)


def add_legend(axes: Axes, **inside: Any) -> None:
    """Beside the axes if it is long, and otherwise with the options `inside`."""
    count = len(axes.get_legend_handles_labels()[1])
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "x-small"}
    beside["ncols"] = -(-count // _MOST_IN_A_COLUMN)
    axes.legend(**inside | (beside if count > _MOST_NAMED_INSIDE else {}))


def title_of(measure: str, titles: dict[str, str]) -> str:
    if not isinstance(measure, str) or measure not in titles:
        raise ValueError(f"measure is {measure!r}, which is unknown. Use one of {list(titles)}.")
    return titles[measure]
