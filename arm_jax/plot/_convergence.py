"""Runs' histories as curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from arm_jax.plot._axes import DASHES, add_legend, axes_or_new, title_of
from arm_jax.plot._style import STYLE
from arm_jax.plot._sweep import Sweep, cell_name
from arm_jax.solver import Result

_TITLES = {
    "data_residual": "‖X − XZ − E‖",
    "split_residual": "‖J − Z‖",
    "mu": "μ",
}
_LINEAR = ("objective", "rank")
_MOST_NAMED = 48  # A longer legend would leave no room for the curves.

Curve = tuple[list[str], Result, tuple[int, ...]]  # Its names, and its place in a batch.


def convergence(
    solution: Any, ax: Axes | None = None, *, measure: str = "objective", **style: Any
) -> Axes:
    """Draw a field of a result's `history` against the step, with a labelled curve for each run.

    Args:
        solution: The result of any model, or the `Run` of `iterate`. For several runs: a dict that
            names results; a `Sweep` that kept its solutions, which are named by their parameters;
            or a batch from `vmap`, a list or an array of results, which are named by their indices.
        measure: The field. A history without an objective shows its `change` by default.
        **style: For Matplotlib's `plot`: label, color and so on. `label` may be a list with a
            name for each run. For nested `vmap`s, list them with the innermost varying fastest:
            `label=[f"λ = {lam:g}, ρ = {rho:g}" for lam in lams for rho in rhos]`.
    """
    style = normalize_kwargs(style, Line2D)
    label = style.pop("label", None)
    curves = _curves(solution, [] if label is None else [str(label)])
    if not curves:
        raise ValueError("solution holds no run. Pass one or more results.")
    if np.ndim(label):
        if np.size(label) != len(curves):
            raise ValueError(
                f"label has {np.size(label)} names for {len(curves)} runs. Pass one for each run."
            )
        curves = [([str(x)], *curve[1:]) for x, curve in zip(np.ravel(label), curves, strict=True)]
    fields = [result.history._fields for _, result, _ in curves]
    shared = [name for name in fields[0] if all(name in each for each in fields)]
    if measure == "objective" and measure not in shared:
        measure = "change"
    title = title_of(measure, {name: _TITLES.get(name, name.replace("_", " ")) for name in shared})

    axes, drawn = axes_or_new(ax), []
    for number, (names, result, place) in enumerate(curves):
        steps = np.asarray(result.n_iter)[place]
        y = np.asarray(getattr(result.history, measure))[place][:steps]
        # A relative change from an iterate of zero is recorded as a huge number. It is left out,
        # since it would squeeze the rest of the curve into a flat line.
        drawn.append(
            np.where(y < np.finfo(np.float32).max, y, np.nan) if measure == "change" else y
        )
        look: dict[str, Any] = {
            "label": ", ".join(names),
            "linestyle": DASHES[number % len(DASHES)],
        }
        if len(curves) > len(STYLE["axes.prop_cycle"]):  # Its colours would repeat.
            look["color"] = colormaps[STYLE["image.cmap"]](0.9 * number / (len(curves) - 1))
        axes.plot(np.arange(steps) + 1, drawn[-1], **look | style)
    values = np.concatenate(drawn)
    if measure not in _LINEAR and (values > 0).any() and not (values < 0).any():
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="step", ylabel=title)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if any(names for names, _, _ in curves) and len(curves) <= _MOST_NAMED:
        add_legend(axes)
    return axes


def _curves(given: Any, names: list[str]) -> list[Curve]:
    given = getattr(given, "solution", given)
    if isinstance(given, Result):
        places = np.ndindex(np.shape(given.n_iter))
        return [(names + [_run_name(at)] * bool(at), given, at) for at in places]
    if isinstance(given, Sweep):
        if (kept := getattr(given, "solutions", None)) is None:
            raise ValueError("This sweep has no histories. Run it with keep_solutions=True.")
        parts = [(cell_name(given.axes, at), each) for at, each in np.ndenumerate(kept)]
    elif isinstance(given, Mapping):
        parts = [(str(name), each) for name, each in given.items()]
    elif isinstance(given, np.ndarray) and given.dtype == object:
        parts = [(_run_name(at), each) for at, each in np.ndenumerate(given)]
    elif isinstance(given, list | tuple):
        parts = [(_run_name((at,)), each) for at, each in enumerate(given)]
    else:
        raise TypeError(
            f"solution is or holds a {type(given).__name__}. Pass the result of a model, such as "
            "solve, complete or minimize, or of iterate; a dict of those; or a sweep."
        )
    reached = [(name, each) for name, each in parts if each is not None]
    return [curve for name, each in reached for curve in _curves(each, names + [name] * bool(name))]


def _run_name(index: tuple[int, ...]) -> str:
    return f"run {list(index)}"
