"""`plot.convergence`: the history of one or more runs, step by step."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from arm_jax.plot._axes import DASHES, draw_curves, title_of
from arm_jax.plot._sweep import Sweep, cell_name
from arm_jax.solver import Result

_TITLES = {
    "data_residual": "‖X − XZ − E‖",
    "split_residual": "‖J − Z‖",
    "mu": "μ",
}


def convergence(
    solution: Any, ax: Axes | None = None, *, measure: str = "objective", **style: Any
) -> Axes:
    """Draw a field of a result's `history` against the step, with a curve for each run.

    Args:
        solution: The result of any model, or the `Run` of `iterate`. For several runs: a dict that
            names results; a `Sweep` that kept its solutions, which are named by their parameters;
            or a batch from `vmap`, a list or an array of results, which are named by their indices.
        measure: The field of the history to draw. If the history has no objective, the default
            is `change`, the quantity that the stopping test compares with `tol`.
        **style: For Matplotlib's `plot`: label, color and so on. `label` may be a list with a
            name for each run. For nested `vmap`s, list them with the innermost varying fastest:
            `label=[f"λ = {lam:g}, ρ = {rho:g}" for lam in lams for rho in rhos]`.
    """
    label = style.pop("label", None)
    runs = _runs(solution, [] if label is None else [str(label)])
    if not runs:
        raise ValueError("solution holds no run. Pass one or more results.")
    labels = np.ravel(label) if np.ndim(label) else [", ".join(names) for names, _, _ in runs]
    if len(labels) != len(runs):
        raise ValueError(f"label has {len(labels)} names for {len(runs)} runs. Pass one for each.")
    fields = [result.history._fields for _, result, _ in runs]
    shared = [name for name in fields[0] if all(name in each for each in fields)]
    if measure == "objective" and measure not in shared:
        measure = "change"
    title = title_of(measure, {name: _TITLES.get(name, name.replace("_", " ")) for name in shared})

    curves = []
    for (_, result, at), name, dashes in zip(runs, labels, itertools.cycle(DASHES), strict=False):
        y = np.asarray(getattr(result.history, measure))[at][: np.asarray(result.n_iter)[at]]
        if measure == "change":
            # A relative change from an iterate of zero is recorded as a huge number. It is left
            # out, since it would squeeze the rest of the curve into a flat line.
            y = np.where(y < np.finfo(np.float32).max, y, np.nan)
        curves.append((np.arange(len(y)) + 1, y, {"label": str(name), "linestyle": dashes}))
    axes = draw_curves(ax, curves, style, xlabel="step", ylabel=title)
    values = np.concatenate([y for _, y, _ in curves])
    if measure not in ("objective", "rank") and (values > 0).any() and not (values < 0).any():
        axes.set_yscale("log", nonpositive="mask")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return axes


def _runs(given: Any, names: list[str]) -> list[tuple[list[str], Result, tuple[int, ...]]]:
    """Find the single runs in a result, or in nested containers of results.

    `names` are the names of the containers around `given`. For each run this returns the parts of
    its label, the result that holds it, and its index in that result if that is a batch.
    """
    given = getattr(given, "solution", given)
    if isinstance(given, Result):
        indices = np.ndindex(np.shape(given.n_iter))
        return [(names + [f"run {list(at)}"] * bool(at), given, at) for at in indices]
    if isinstance(given, Sweep):
        if (kept := getattr(given, "solutions", None)) is None:
            raise ValueError("This sweep has no histories. Run it with keep_solutions=True.")
        parts = [(cell_name(given.axes, at), each) for at, each in np.ndenumerate(kept)]
    elif isinstance(given, Mapping):
        parts = [(str(name), each) for name, each in given.items()]
    elif isinstance(given, np.ndarray) and given.dtype == object:
        parts = [(f"run {list(at)}", each) for at, each in np.ndenumerate(given)]
    elif isinstance(given, list | tuple):
        parts = [(f"run [{at}]", each) for at, each in enumerate(given)]
    else:
        raise TypeError(
            f"solution is or holds a {type(given).__name__}. Pass the result of a model, such as "
            "solve, complete or minimize, or of iterate; a dict of those; or a sweep."
        )
    # A sweep that was loaded from a checkpoint has None for the runs that have not happened yet.
    finished = [(name, each) for name, each in parts if each is not None]
    return [run for name, each in finished for run in _runs(each, names + [name] * bool(name))]
