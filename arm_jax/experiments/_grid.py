"""Sorting `sweep`'s arguments into axes and constants, and finding each cell's settings.

A cell is one combination of the axes' values. Its choice is its surrogate, loss and penalty. Its
numbers are its numeric parameters, such as lam or the scale of a surrogate.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_jax._core import as_real, check_range
from arm_jax.experiments._axes import distinct
from arm_jax.experiments._engine import Cell
from arm_jax.experiments._names import SHORT_NAMES, refuse_ambiguous
from arm_jax.models import OPTIONS, Settings, make_settings
from arm_jax.prox import Surrogate
from arm_jax.solver import RANGES, as_numbers

Choice = tuple[int, ...]  # A position in each swept list of surrogates, losses or penalties.

_SOLVER_NUMBERS = ("lam", "rho", "mu0")  # The solver's own numbers that can be swept.
_CHOICES = ("surrogate", "loss", "penalty")  # The options that can be a list of objects to compare.


@dataclasses.dataclass(frozen=True)
class Grid:
    """The axes of a sweep.

    Attributes:
        axes: The values along each axis. An axis of surrogates, losses or penalties has names.
        choices: For those axes of names, the objects themselves.
        models: The solver's settings for each choice, with the first value of each swept number.
        alphas: The values of alpha, in the data's dtype; a scalar if alpha is not swept.
    """

    axes: dict[str, np.ndarray]
    choices: dict[str, list[Any]]
    models: dict[Choice, Settings]
    alphas: np.ndarray

    def cells(self) -> list[Cell]:
        """Return the cells, sorted by data set and then by choice.

        Alpha affects only the affinity, so one solve serves all its values. A cell's index along
        that axis is therefore the whole slice.
        """
        spans = [[slice(None)] if k == "alpha" else range(len(v)) for k, v in self.axes.items()]
        return sorted(itertools.product(*spans), key=self.problem)  # type: ignore[arg-type]

    def problem(self, cell: Cell) -> tuple[int, Choice]:
        """Return the index of the cell's data set, and its choice of surrogate and penalties."""
        at = dict(zip(self.axes, cell, strict=True))
        return at.get("dataset", 0), tuple(at[name] for name in self.choices)

    def numbers(self, cell: Cell) -> dict[str, np.ndarray]:
        """Return the cell's values of lam, rho, mu0 and the penalties' parameters, where swept."""
        return {
            name: np.asarray(values[index], self.alphas.dtype)
            for (name, values), index in zip(self.axes.items(), cell, strict=True)
            if name not in ("dataset", "alpha", *self.choices)
        }

    def one_for_each_penalty(self, cells: list[Cell]) -> list[Cell]:
        """Keep the first cell for each choice and each value of the penalties' own parameters."""
        own = [name not in ("dataset", "alpha", *_SOLVER_NUMBERS) for name in self.axes]
        return list({tuple(itertools.compress(c, own)): c for c in reversed(cells)}.values())


def make_grid(
    dtype: Any, n_data_sets: int | None, alpha: Any, options: dict[str, Any], given: dict[str, Any]
) -> Grid:
    """Sort the options into axes and constants, and check them.

    `options` includes the preset's values. `given` is what the user passed, under the user's names,
    and serves to find ambiguous names. `n_data_sets` is None if the data sets do not form an axis.
    """
    listed = {k: options[k] for k in _CHOICES if isinstance(options.get(k), list | tuple | Mapping)}
    named = {name: _by_name(values, name) for name, values in listed.items()}
    choices = {name: list(values.values()) for name, values in named.items()}
    numbers = {k: v for k, v in options.items() if k in _SOLVER_NUMBERS or k not in OPTIONS}
    fixed = {name: value for name, value in options.items() if name not in numbers}
    # The settings of each choice start with lam = 1. The user's numbers are filled in at the end.
    models: dict[Choice, Settings] = {}
    for model in np.ndindex(*map(len, choices.values())):
        chosen = {name: choices[name][index] for name, index in zip(choices, model, strict=True)}
        models[model] = make_settings(dtype, 1.0, **fixed | chosen)
    # A single `lam=1` or `alpha=2` always means what it means in `cluster`, even if the surrogate
    # has a parameter of that name. Only a list under such a name can be ambiguous.
    own = {*OPTIONS, *SHORT_NAMES.values()}
    swept = {name for name in SHORT_NAMES.values() if np.ndim(given[name])}
    refuse_ambiguous(sorted(given.keys() - own | swept), models.values())

    axes = {} if n_data_sets is None else {"dataset": np.arange(n_data_sets)}
    first = {}  # Each number's value in the first cell.
    for name, (default, allowed) in (x for each in models.values() for x in each.numbers().items()):
        if name in numbers:
            values = as_real(numbers[name], name)
            if values.ndim > np.ndim(default):
                axes[name] = _as_axis(numbers[name], name, np.ndim(default))
            check_range(numbers[name], name, allowed, *RANGES.get(name, ())[1:])
            first[name] = np.asarray(axes[name][0] if name in axes else numbers[name], dtype)
    # Any number that the loop did not recognise is passed on, to get `solve`'s error for its name.
    make_settings(dtype, 1.0, **{k: v for k, v in numbers.items() if k not in first})

    if as_real(alpha, "alpha").ndim:
        check_range(alpha, "alpha", *RANGES["alpha"])
        axes["alpha"] = _as_axis(alpha, "alpha")
    alphas = (
        axes["alpha"].astype(dtype) if "alpha" in axes else as_numbers(dtype, alpha=alpha)["alpha"]
    )
    axes |= {name: np.array(list(values)) for name, values in named.items()}
    models = {model: settings.with_numbers(first) for model, settings in models.items()}
    return Grid(axes, choices, models, np.asarray(alphas))


def _by_name(values: Any, name: str) -> dict[str, Any]:
    """Name the surrogates or penalties to compare: by a dict's keys, or else by `str`."""
    if not values:
        raise ValueError(f"{name} is empty. Pass one value, or a list of those to compare.")
    if isinstance(values, Mapping):
        return {str(key): value for key, value in values.items()}
    # If two surrogates have the same name, `repr` adds their parameters.
    names = list(map(str, values))
    shared = [isinstance(each, Surrogate) and names.count(str(each)) > 1 for each in values]
    names = [repr(each) if twice else str(each) for each, twice in zip(values, shared, strict=True)]
    return dict(zip(distinct(names).tolist(), values, strict=True))


def _as_axis(values: Any, name: str, value_ndim: int = 0) -> np.ndarray:
    """Check a list of values. `value_ndim` is 1 for a parameter that is itself a vector."""
    axis = np.array(values, float)
    if axis.ndim != value_ndim + 1 or not axis.size:
        raise ValueError(
            f"{name} has shape {axis.shape}. Pass one value, or a flat, non-empty list of values."
        )
    return axis
