"""A run's history as a curve."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from arm_jax.plot._axes import axes_or_new, title_of
from arm_jax.solver import Result

_TITLES = {
    "data_residual": "‖X − XZ − E‖",
    "split_residual": "‖J − Z‖",
    "mu": "μ",
}
_LINEAR = ("objective", "rank")


def convergence(
    solution: Result, ax: Axes | None = None, *, measure: str = "objective", **style: Any
) -> Axes:
    """Draw a field of a result's `history` against the step; a batch gives one curve a run.

    Args:
        solution: The result of any model, or the `Run` of `iterate`.
        measure: The field. A history without an objective shows its `change` by default.
        **style: For Matplotlib's `plot`: label, color and so on.
    """
    solution = getattr(solution, "solution", solution)
    if not isinstance(solution, Result):
        raise TypeError(
            f"solution is a {type(solution).__name__}. Pass the result of a model, such as "
            "solve, complete or minimize, or of iterate."
        )
    names = solution.history._fields
    if measure == "objective" and measure not in names:
        measure = "change"
    title = title_of(measure, {name: _TITLES.get(name, name.replace("_", " ")) for name in names})
    values = np.asarray(getattr(solution.history, measure))
    curves = values.reshape(-1, values.shape[-1])[:, : np.max(np.asarray(solution.n_iter))].T
    axes = axes_or_new(ax)
    axes.plot(np.arange(len(curves)) + 1, curves, **style)
    if measure not in _LINEAR and (curves > 0).any() and not (curves < 0).any():
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="step", ylabel=title)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if "label" in style:
        axes.legend()
    return axes
