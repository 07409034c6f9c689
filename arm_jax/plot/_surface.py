"""`plot.rank_surface`, the paper's Figure 1: a surrogate and the rank, for two singular values."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from arm_jax._core import as_scalar
from arm_jax.plot._axes import axes_or_new
from arm_jax.prox import ARCTAN, Surrogate, as_surrogate

_POINTS = 49  # The number of grid points along each axis.
_RANK_COLOUR = "black"


def rank_surface(
    surrogate: Surrogate = ARCTAN,
    ax: Axes | None = None,
    *,
    weight: float = 1.0,
    sigma_max: float = 20.0,
) -> Axes:
    """Draw weight * sum(surrogate(sigma)) over two singular values, and the true rank dashed.

    The paper's Figure 1 has `weight=2 / pi` for arctan. `ax` must be three-dimensional.
    """
    penalty = as_surrogate(surrogate, np.float32)
    top = float(as_scalar(sigma_max, "sigma_max", float))
    sigma = top * np.linspace(0, 1, _POINTS) ** 2  # Densest near zero, where surrogates bend.
    first, second = np.meshgrid(sigma, sigma)
    spectra = np.stack([np.maximum(first, second), np.minimum(first, second)], axis=-1)
    height = as_scalar(weight, "weight", float) * np.asarray(penalty(spectra)).sum(axis=-1)

    axes = axes_or_new(ax, "3d")
    axes.computed_zorder = False
    # Only light blues are used, so that the rank's black lines are visible everywhere.
    shades = ListedColormap(colormaps["Blues"](np.linspace(0.25, 0.7, 64)))
    axes.plot_surface(first, second, height, cmap=shades, lw=0.1, edgecolor="white", zorder=2)
    # The rank is 2 inside the square, 1 along its two axes, and 0 at the origin.
    grids, style = np.stack([first, second, height]), {"color": _RANK_COLOUR, "linestyle": "--"}
    near = np.hstack([grids[:, 0, ::-1], grids[:, :, 0]])
    around = np.hstack([near, grids[:, -1, :], grids[:, ::-1, -1]])
    for rank, (x, y, surface) in ((1, near), (2, around)):
        # Where the surface is higher than the rank's outline, the outline is drawn behind it.
        for shown, zorder in ((surface > rank, 1), (surface <= rank, 3)):
            [line] = axes.plot(x, y, np.where(shown, rank, np.nan), zorder=zorder, **style)
    line.set_label("true rank")
    axes.plot(0, 0, 0, color=_RANK_COLOUR, marker="o", markersize=4, zorder=3)
    axes.set(xlabel="σ₁", ylabel="σ₂", zlim=(0, max(2, height.max())))
    axes.zaxis.set_rotate_label(False)  # Matplotlib's own rotation makes the label read downwards.
    axes.set_zlabel("penalty", rotation=90)
    axes.locator_params(nbins=4)
    axes.view_init(elev=20, azim=-125)
    return axes
