"""What the plots share: making the axes, drawing a set of curves, and placing the legend."""

from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from arm_jax.plot._style import STYLE

Curve = tuple[Any, Any, dict[str, Any]]  # x, y, and this curve's options for Matplotlib's `plot`.

# Curves differ in their dashes or markers as well as in colour, for printing in black and white.
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
MARKERS = "os^vDP<>"
_MOST_NAMED_INSIDE = 5  # A legend with more entries would hide the curves, so it goes beside them.
_MOST_IN_A_COLUMN = 24  # The entries in one column of a legend.


def axes_or_new(ax: Axes | None, projection: str | None = None) -> Any:
    """Check the user's axes, or make a new figure with axes in the library's colours."""
    if ax is None:
        # Imported late, because pyplot starts a graphical backend that other callers do not need.
        from matplotlib import pyplot

        axes = pyplot.figure(layout="constrained").add_subplot(projection=projection)
        axes.set_prop_cycle(STYLE["axes.prop_cycle"])
        return axes
    if not isinstance(ax, Axes):
        raise TypeError(f"ax is a {type(ax).__name__}. Pass one Matplotlib Axes, or None.")
    if projection and ax.name != projection:
        raise ValueError(f"ax is flat. Make it with add_subplot(projection={projection!r}).")
    return ax


def draw_curves(
    ax: Axes | None, curves: Sequence[Curve], style: dict[str, Any], **titles: str
) -> Axes:
    """Draw the curves, with a legend if they have labels and it fits in two columns.

    `titles` has `xlabel` and `ylabel`. The user's `style` overrides each curve's own options. The
    sequence of dashes continues after the labelled curves that the axes have already.
    """
    axes = axes_or_new(ax)
    earlier = len(axes.get_legend_handles_labels()[0])
    for number, (x, y, options) in enumerate(curves):
        default: dict[str, Any] = {"linestyle": DASHES[(earlier + number) % len(DASHES)]}
        if len(curves) > len(STYLE["axes.prop_cycle"]):  # The cycle's colours would repeat.
            default["color"] = colormaps[STYLE["image.cmap"]](0.9 * number / (len(curves) - 1))
        axes.plot(x, y, **default | options | normalize_kwargs(style, Line2D))
    axes.set(**titles)
    # A legend of more than two columns would leave no room for the curves.
    if any(options["label"] for *_, options in curves) and len(curves) <= 2 * _MOST_IN_A_COLUMN:
        add_legend(axes)
    return axes


def add_legend(axes: Axes, **inside: Any) -> None:
    """Add a legend with the options `inside`. A long one goes to the right of the axes instead."""
    count = len(axes.get_legend_handles_labels()[1])
    beside = {
        "loc": "upper left",
        "bbox_to_anchor": (1, 1),
        "fontsize": "x-small",
        "ncols": -(-count // _MOST_IN_A_COLUMN),
    }
    axes.legend(**inside | (beside if count > _MOST_NAMED_INSIDE else {}))


def title_of(measure: str, titles: dict[str, str]) -> str:
    """Check that `measure` is one of those in `titles`, and return its axis label."""
    if not isinstance(measure, str) or measure not in titles:
        raise ValueError(f"measure is {measure!r}, which is unknown. Use one of {list(titles)}.")
    return titles[measure]
