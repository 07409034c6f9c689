"""`plot.affinity`: an affinity or coefficient matrix as an image."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from arm_jax._core import as_matrix
from arm_jax.clustering import as_classes
from arm_jax.plot._axes import axes_or_new

# The colour scale ends at this quantile of the entries off the diagonal. If it ended at the largest
# entry, the diagonal and a few strong links would leave the blocks too pale to see.
_TOP_QUANTILE = 0.99
_MOST_BORDERS = 50  # With more lines between groups than this, none are drawn.


def affinity(
    W: ArrayLike, labels: Any = None, ax: Axes | None = None, *, name: str = "affinity"
) -> Axes:
    """Show |W| for an n x n affinity or coefficient matrix.

    With `labels`, the samples are sorted by label, and lines separate the groups, unless that takes
    more than 50 lines. `name` labels the colour scale, which ends at the 99th percentile of the
    nonzero entries off the diagonal.
    """
    image = abs(np.asarray(as_matrix(W, "W")))
    n = len(image)
    if image.shape != (n, n):
        raise ValueError(f"W must be square, but has shape {image.shape}. Pass an n x n affinity.")
    borders: Any = []
    if labels is not None:
        if np.shape(labels) != (n,):
            raise ValueError(
                f"labels has shape {np.shape(labels)}, but W has {n} samples. Pass one label each."
            )
        groups = as_classes(labels, "labels")
        order = np.argsort(groups, kind="stable")
        image, borders = image[np.ix_(order, order)], np.flatnonzero(np.diff(groups[order])) + 0.5

    axes = axes_or_new(ax)
    links = image[(image > 0) & ~np.eye(n, dtype=bool)]
    top = np.quantile(links, _TOP_QUANTILE) if links.size else image.max() or 1
    shown = axes.imshow(image, cmap="Blues", vmin=0, vmax=top)
    for border in borders if len(borders) <= _MOST_BORDERS else []:
        axes.axhline(border, color="0.5", linewidth=0.4)
        axes.axvline(border, color="0.5", linewidth=0.4)
    axes.set(xlabel="sample", ylabel="sample")
    axes.locator_params(integer=True)
    beside = axes.inset_axes((1.03, 0, 0.04, 1))
    extend = "max" if image.max() > top else "neither"
    axes.figure.colorbar(shown, cax=beside, extend=extend, label=name)
    return axes
