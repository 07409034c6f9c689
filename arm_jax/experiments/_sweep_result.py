"""What `sweep` returns."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float, Int, Shaped

from arm_jax.experiments._checkpoint import write
from arm_jax.experiments._sweep_file import FORMAT, SCORES, from_entries, measures_of, to_entries
from arm_jax.experiments._table import as_dataset
from arm_jax.solver import Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

PENDING = -1  # The status of a cell that has not run yet.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """Results on a grid, as NumPy arrays with one dimension for each entry of `axes`.

    A cell is one combination of the axes' values. A measure is one of the arrays, such as `rank`.

    Attributes:
        axes: The name and the values of each dimension, in order. For surrogates, losses and
            penalties, the values are their names.
        objective, n_iter, rank, kkt_residual: As in `Solution`.
        status: `Status` codes; -1 for cells that a loaded checkpoint had not reached.
        error: The clustering error, NaN for failed cells. None without labels.
        solutions: An array of `Solution` objects, if they were kept.
        nmi, ari: The normalised mutual information and the adjusted Rand index, for which higher
            is better. Files of the first release lack them: after loading such a file they are
            None, and after resuming it they are NaN in the cells that it had finished.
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
    # A checkpoint recognises its own sweep by a hash of the data and the settings, and by the
    # values of the penalties at fixed inputs.
    _fingerprint: str = ""
    _probes: np.ndarray | None = None
    # The surrogates and penalties behind the names in `axes`. Files do not hold them, nor do the
    # first release's pickles, which fall back on the class's default.
    _choices: dict[str, list[Any]] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.status.shape

    def best(self, per: str | None = None, *, measure: str = "error") -> dict[Any, Any]:
        """The parameters with the best score, averaged over the data sets.

        Args:
            per: An axis such as "surrogate", for each of whose values to find the best.
            measure: "error" for the lowest error; "nmi" or "ari" for the highest of those.

        Returns:
            Options for `cluster`; with `per`, such options for each value of that axis. A sweep
            loaded from a file gives the names of surrogates and penalties, not the objects.
        """
        best = {value: self._options(at) for value, at in self._best_cells(per, measure).items()}
        return best[None] if per is None else best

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
        """An `xarray.Dataset` with a variable for each measure and a dimension for each axis.

        If a swept parameter is itself a vector, its values are labelled 0, 1, 2 and so on.
        """
        labels = {k: x if x.ndim == 1 else np.arange(len(x)) for k, x in self.axes.items()}
        return as_dataset(labels, measures_of(self))

    def plot(self, measure: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Curves or a heat map; see `arm_jax.plot.sweep`."""
        from arm_jax import plot  # Imported late, because importing Matplotlib is slow.

        return plot.sweep(self, measure, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NPZ archive, without pickle, to exactly this path."""
        write(path, to_entries(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved sweep or a checkpoint."""
        return cls(**from_entries(FORMAT.read(path)))

    def __repr__(self) -> str:
        axes = " x ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        names, counts = np.unique(self._status_names(), return_counts=True)
        statuses = ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        summary = f"Sweep over {axes or 'one cell'}: {statuses}"
        if self.error is None or not np.isfinite(self.error).all():
            return summary
        per = next((name for name, values in self.axes.items() if values.dtype.kind == "U"), None)
        for value, at in self._best_cells(per, "error").items():
            options = {name: x for name, x in self._options(at).items() if name != per}
            error, lams = self._mean("error")[at], self.axes.get("lam", np.empty(0))
            title = "" if per is None else f"{value}: "
            summary += f"\n  {title}lowest error {error:.2%} at {options}"
            for name in ("nmi", "ari"):
                if getattr(self, name) is not None and not np.isnan(score := self._mean(name)[at]):
                    summary += f", {name.upper()} {score:.3f}"
            if error > 0 and len(lams) > 1 and not lams.min() < options["lam"] < lams.max():
                summary += " (lam is at an end of its grid)"
        return summary

    def _best_cells(self, per: str | None, measure: str) -> dict[Any, tuple[Any, ...]]:
        """Return the index of the best score in `_mean(measure)`, for each value along `per`.

        If `per` is None, the only key is None.
        """
        if measure not in SCORES:
            raise ValueError(f"measure is {measure!r}, which is no score. Use one of {SCORES}.")
        if self.error is None:
            raise ValueError("This sweep has no errors to compare. Run it with labels.")
        # A cell from an older file has a clustering error but no NMI or ARI, and may be the best.
        score = getattr(self, measure)
        if score is None or (np.isnan(score) & ~np.isnan(self.error)).any():
            raise ValueError(
                f"measure is {measure!r}, but cells come from a file that holds only their error. "
                "Compare by 'error', or run the sweep again without that file."
            )
        names = [name for name in self.axes if name != "dataset"]
        if per is not None and per not in names:
            raise ValueError(f"per is {per!r}, which is not an axis. Use one of {names}.")
        cost = self._mean(measure) * (1 if measure == "error" else -1)
        if np.isnan(cost).all():
            raise ValueError("No parameters succeeded on every data set. See the status array.")
        parts: dict[Any, np.ndarray] = {None: cost}
        if per is not None:
            place, values = np.indices(cost.shape)[names.index(per)], self.axes[per].tolist()
            parts = {value: np.where(place == i, cost, np.nan) for i, value in enumerate(values)}
        return {
            value: np.unravel_index(np.nanargmin(part), part.shape)
            for value, part in parts.items()
            if not np.isnan(part).all()
        }

    def _options(self, at: tuple[Any, ...]) -> dict[str, Any]:
        """Return the options for `cluster` at an index over all axes but that of the data sets."""
        choices = self._choices or {}
        values = {k: choices.get(k) or x.tolist() for k, x in self.axes.items() if k != "dataset"}
        return {name: values[name][i] for name, i in zip(values, at, strict=True)}

    def _mean(self, measure: str) -> np.ndarray:
        """Return the measure's mean over the data sets."""
        score = getattr(self, measure)
        return score.mean(axis=0) if "dataset" in self.axes else score

    def _status_names(self) -> list[str]:
        codes = self.status.ravel().tolist()
        return ["PENDING" if code == PENDING else Status(code).name for code in codes]
