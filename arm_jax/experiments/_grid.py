"""The cells of a sweep: what varies, and the settings of each cell."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_jax._core import as_real, check_range
from arm_jax.experiments._axes import distinct
from arm_jax.experiments._engine import Cell
from arm_jax.experiments._names import OWN, refuse_ambiguous
from arm_jax.models import OPTIONS, Settings, make_settings
from arm_jax.prox import Surrogate
from arm_jax.solver import RANGES, as_numbers

Choice = tuple[int, ...]  # Which surrogate, loss and penalty, of those that are listed.

_SCHEDULE = ("lam", "rho", "mu0")
_CHOICES = ("surrogate", "loss", "penalty")


@dataclasses.dataclass(frozen=True)
class Grid:
    axes: dict[str, np.ndarray]  # An axis of surrogates or penalties holds their names.
    choices: dict[str, list[Any]]
    models: dict[Choice, Settings]  # With the numbers of the first cell.
    alphas: np.ndarray  # 0-D if alpha is not swept.

    def cells(self) -> list[Cell]:
        """In the order of their data sets, and then of their models. Each spans all of alpha."""
        spans = [[slice(None)] if k == "alpha" else range(len(v)) for k, v in self.axes.items()]
        return sorted(itertools.product(*spans), key=self.problem)  # type: ignore[arg-type]

    def problem(self, cell: Cell) -> tuple[int, Choice]:
        """The number of the cell's data set, and its model."""
        at = dict(zip(self.axes, cell, strict=True))
        return at.get("dataset", 0), tuple(at[name] for name in self.choices)

    def numbers(self, cell: Cell) -> dict[str, np.ndarray]:
        """What the cell changes in its model's settings."""
        return {
            name: np.asarray(values[index], self.alphas.dtype)
            for (name, values), index in zip(self.axes.items(), cell, strict=True)
            if name not in ("dataset", "alpha", *self.choices)
        }

    def one_for_each_penalty(self, cells: list[Cell]) -> list[Cell]:
        """The first of these cells for each model and each value of its parameters."""
        own = [name not in ("dataset", "alpha", *_SCHEDULE) for name in self.axes]
        return list({tuple(itertools.compress(c, own)): c for c in reversed(cells)}.values())


def make_grid(
    dtype: Any, n_data_sets: int | None, alpha: Any, options: dict[str, Any], given: dict[str, Any]
) -> Grid:
    """Sort the options into axes and constants, and check them. `given` has the user's names."""
    listed = {k: options[k] for k in _CHOICES if isinstance(options.get(k), list | tuple | Mapping)}
    named = {name: _by_name(values, name) for name, values in listed.items()}
    choices = {name: list(values.values()) for name, values in named.items()}
    numbers = {k: v for k, v in options.items() if k in _SCHEDULE or k not in OPTIONS}
    fixed = {name: value for name, value in options.items() if name not in numbers}
    models: dict[Choice, Settings] = {}
    for model in np.ndindex(*map(len, choices.values())):
        chosen = {name: choices[name][index] for name, index in zip(choices, model, strict=True)}
        models[model] = make_settings(dtype, 1.0, **fixed | chosen)
    # One value for an option of `cluster` means what it means there.
    own = {*OPTIONS, *OWN.values()}
    swept = {name for name in OWN.values() if np.ndim(given[name])}
    refuse_ambiguous(sorted(given.keys() - own | swept), models.values())

    axes = {} if n_data_sets is None else {"dataset": np.arange(n_data_sets)}
    first = {}
    for name, (default, allowed) in (x for each in models.values() for x in each.numbers().items()):
        if name in numbers:
            values = as_real(numbers[name], name)
            if values.ndim > np.ndim(default):
                axes[name] = _as_axis(numbers[name], name, np.ndim(default))
            check_range(numbers[name], name, allowed, *RANGES.get(name, ())[1:])
            first[name] = np.asarray(axes[name][0] if name in axes else numbers[name], dtype)
    # This raises if a number is out of range, or its name unknown.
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
    """A dict's values under its keys, or a list's under their own descriptions."""
    if not values:
        raise ValueError(f"{name} is empty. Pass one value, or a list of those to compare.")
    if isinstance(values, Mapping):
        return {str(key): value for key, value in values.items()}
    # Surrogates that share a name are told apart by their parameters.
    names = list(map(str, values))
    shared = [isinstance(each, Surrogate) and names.count(str(each)) > 1 for each in values]
    names = [repr(each) if twice else str(each) for each, twice in zip(values, shared, strict=True)]
    return dict(zip(distinct(names).tolist(), values, strict=True))


def _as_axis(values: Any, name: str, value_ndim: int = 0) -> np.ndarray:
    axis = np.array(values, float)
    if axis.ndim != value_ndim + 1 or not axis.size:
        raise ValueError(
            f"{name} has shape {axis.shape}. Pass one value, or a flat, non-empty list of values."
        )
    return axis
