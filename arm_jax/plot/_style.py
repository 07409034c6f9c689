"""The one style of the library's pictures."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from matplotlib.rcsetup import cycler

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#000000")

STYLE: Mapping[Any, Any] = MappingProxyType(
    {
        "axes.prop_cycle": cycler(color=_COLOURS),
        "axes.titlesize": "medium",
        "figure.constrained_layout.use": True,
        "image.cmap": "viridis",
    }
)
"""Matplotlib settings with colour-blind-safe colours: `plt.style.use(aj.plot.STYLE)`."""
