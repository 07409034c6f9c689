"""What `sweep` returns."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float, Int, Shaped

from arm_jax.experiments import _sweep_file
from arm_jax.experiments._sweep_file import SCORES, measures_of
from arm_jax.experiments._table import as_dataset
from arm_jax.solver import Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

PENDING = -1


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """Results on a grid, as NumPy arrays with one dimension for each entry of `axes`.

    Attributes:
        axes: The name and the values of each dimension, in order. For surrogates, losses and
            penalties, the values are their names.
        objective, n_iter, rank, kkt_residual: As in `Solution`.
        status: `Status` codes; -1 for cells that a loaded checkpoint had not reached.
        error: The clustering error, NaN for failed cells. None without labels.
        solutions: An array of `Solution` objects, if they were kept.
        nmi, ari: The normalised mutual information and the adjusted Rand index, as `error`; higher
            is better. None in a file without them, and NaN for the cells resumed from one.
    """

    axes: dict[str, np.ndarray]
    objective: Float[np.ndarray, "*grid"]
    n_iter: Int[np.ndarray, "*grid"]
    rank: Int[np.ndarray, "*grid"]
    kkt_residual: Float[np.ndarray, "*grid"]
    status: Int[np.ndarray, "*grid"]
    error: Float[np.ndarray, "*grid"] | None = None
    solutions: Shaped[np.ndarray, "*grid"] | None = None
    nmi: Float[np.ndarray, "*grid"] | None = None
    ari: Float[np.ndarray, "*grid"] | None = None
    _fingerprint: str = ""
    _probes: np.ndarray | None = None
    _choices: dict[str, list[Any]] = dataclasses.field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.status.shape

    def best(self, per: str | None = None, *, measure: str = "error") -> dict[Any, Any]:
        """The parameters with the best score, averaged over the data sets.

        Args:
            per: An axis such as "surrogate", for each of whose values to find the best.
            measure: "error" for the lowest error; "nmi" or "ari" for the highest of those.

        Returns:
            Options for `cluster`; with `per`, a dict of those. A loaded sweep knows surrogates
            and penalties only by name.
        """
        self._check_complete(measure)
        axes, score = self._mean(measure)
        cost = score if measure == "error" else -score
        if per is not None and per not in axes:
            raise ValueError(f"per is {per!r}, which is not an axis. Use one of {list(axes)}.")
        if np.isnan(cost).all():
            raise ValueError("No parameters succeeded on every data set. See the status array.")

        def lowest(cost: np.ndarray) -> dict[str, Any]:
            position = np.unravel_index(np.nanargmin(cost), cost.shape)
            values = {name: self._choices.get(name) or v.tolist() for name, v in axes.items()}
            return {name: values[name][i] for name, i in zip(axes, position, strict=True)}

        if per is None:
            return lowest(cost)
        place = np.indices(cost.shape)[list(axes).index(per)]
        parts = {v: np.where(place == i, cost, np.nan) for i, v in enumerate(axes[per].tolist())}
        return {value: lowest(part) for value, part in parts.items() if not np.isnan(part).all()}

    def to_pandas(self) -> "pd.DataFrame":
        """A table with one row for each cell, and a column for each axis and each measure."""
        import pandas as pd

        indices = np.indices(self.shape).reshape(len(self.shape), self.status.size)
        columns: dict[str, Any] = {
            name: values[index].tolist()
            for (name, values), index in zip(self.axes.items(), indices, strict=True)
        }
        columns |= {name: values.ravel() for name, values in measures_of(self).items()}
        return pd.DataFrame(columns | {"status": self._status_names()})

    def to_xarray(self) -> "xr.Dataset":
        """A data set like that of `experiment`: a variable a measure, a dimension an axis.

        The values of a parameter that is itself a vector are numbered.
        """
        labels = {k: x if x.ndim == 1 else np.arange(len(x)) for k, x in self.axes.items()}
        return as_dataset(labels, measures_of(self))

    def plot(self, measure: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Curves or a heat map; see `arm_jax.plot.sweep`."""
        from arm_jax import plot  # It loads Matplotlib, which is slow.

        return plot.sweep(self, measure, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NPZ archive, without pickle, to exactly this path."""
        _sweep_file.write(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved sweep or a checkpoint."""
        return cls(**_sweep_file.read(path))

    def __repr__(self) -> str:
        axes = " x ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        names, counts = np.unique(self._status_names(), return_counts=True)
        statuses = ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        summary = f"Sweep over {axes or 'one cell'}: {statuses}"
        if self.error is None or not np.isfinite(self.error).all():
            return summary
        varied, _ = self._mean("error")
        per = next((name for name, values in varied.items() if values.dtype.kind == "U"), None)
        means = {name: self._mean(name)[1] for name in SCORES if getattr(self, name) is not None}
        if per is None:
            return f"{summary}\n  {self._describe_lowest(means, self.best())}"
        for index, (value, best) in enumerate(self.best(per).items()):
            best.pop(per)
            part = {name: x.take(index, list(varied).index(per)) for name, x in means.items()}
            summary += f"\n  {value}: {self._describe_lowest(part, best)}"
        return summary

    def _describe_lowest(self, scores: dict[str, np.ndarray], parameters: dict[str, Any]) -> str:
        """The scores of the cell with the lowest error."""
        cell = {name: values.flat[scores["error"].argmin()] for name, values in scores.items()}
        error, lams = cell.pop("error"), self.axes.get("lam", np.empty(0))
        text = f"lowest error {error:.2%} at {parameters}"
        text += "".join(f", {k.upper()} {x:.3f}" for k, x in cell.items() if not np.isnan(x))
        if error > 0 and len(lams) > 1 and not lams.min() < parameters["lam"] < lams.max():
            text += " (lam is at an end of its grid)"
        return text

    def _check_complete(self, measure: str) -> None:
        """Every cell with an error must have this score, or the best one might be passed over."""
        if measure not in SCORES:
            raise ValueError(f"measure is {measure!r}, which is no score. Use one of {SCORES}.")
        if self.error is None:
            raise ValueError("This sweep has no errors to compare. Run it with labels.")
        score = getattr(self, measure)
        if score is None or (np.isnan(score) & ~np.isnan(self.error)).any():
            raise ValueError(
                f"measure is {measure!r}, but cells come from a file that holds only their error. "
                "Compare by 'error', or run the sweep again without that file."
            )

    def _mean(self, measure: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The axes of the parameters, and the measure's mean over the data sets."""
        axes = {name: values for name, values in self.axes.items() if name != "dataset"}
        score = getattr(self, measure)
        return axes, score.mean(axis=0) if "dataset" in self.axes else score

    def _status_names(self) -> list[str]:
        codes = self.status.ravel().tolist()
        return ["PENDING" if code == PENDING else Status(code).name for code in codes]
