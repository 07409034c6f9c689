"""An experiment's measures: checked, saved and resumed. docs/laboratory.md has the format."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from arm_jax._core import is_sparse, unmasked, warn
from arm_jax.experiments._archive import Arrays, Format, PathLike, from_first_host
from arm_jax.experiments._axes import Axis, contents, digest_of
from arm_jax.experiments._engine import Cell
from arm_jax.experiments._fingerprint import UNKNOWN, fingerprint
from arm_jax.prox import Penalty, Surrogate

if TYPE_CHECKING:
    import xarray as xr

FAILURE = "failure"  # The variable that holds the messages of the cells that raised.

_FORMAT = Format("arm-jax-experiment", 1, "the checkpoint of an experiment")
_PROBED = np.geomspace(1e3, 1e-3, 64, dtype=np.float32)


class Table:
    """The measures of the cells that have finished, and the messages of those that failed."""

    def __init__(self, axes: dict[str, Axis]) -> None:
        self.axes, self.shape = axes, tuple(len(axis.values) for axis in axes.values())
        self.done = np.zeros(self.shape, bool)
        self.failures: dict[Cell, str] = {}
        self._values: Arrays = {}
        self._given: Arrays = {}  # For each measure, the cells that returned it.
        self._identity: Arrays = {}

    def check(self, measures: Any) -> None:
        """Refuse what a trial must not return."""
        if not isinstance(measures, Mapping) or not measures:
            raise TypeError(
                f"trial returns {measures!r:.60}, not a dict of scalars. Name what it measures, "
                "as in {'error': error}."
            )
        for key, value in measures.items():
            if not isinstance(key, str) or key == FAILURE or key in self.axes:
                raise ValueError(
                    f"trial returns the key {key!r}. Use a string that is neither an axis nor "
                    f"{FAILURE!r}, such as 'found_{key}'."
                )
            if not (np.isscalar(value) or getattr(value, "shape", None) == ()):
                shape = f" of shape {value.shape}" if hasattr(value, "shape") else ""
                raise TypeError(
                    f"trial returns a {type(value).__name__}{shape} under {key!r}. Reduce it to "
                    "one number or string, such as its mean or its norm."
                )

    def add(self, cell: Cell, measures: Mapping[str, Any]) -> None:
        """Store all of the checked measures, or else none."""
        arrays = {key: np.asarray(unmasked(value)) for key, value in measures.items()}
        for key, value in arrays.items():
            known = self._values.get(key, value)
            if value.dtype == object or _sort_of(known) != _sort_of(value):
                raise TypeError(
                    f"trial returns {value.item()!r} under {key!r}. Return a number in every "
                    "cell, with NaN for none, or a string in every cell."
                )
        for key, value in arrays.items():
            known = self._values.get(key, value)
            if key not in self._values:
                known, self._given[key] = (
                    np.zeros(self.shape, value.dtype),
                    np.zeros_like(self.done),
                )
            self._values[key] = known.astype(np.result_type(known, value), copy=False)
            self._values[key][cell], self._given[key][cell] = value, True
        self.done[cell] = True

    def to_xarray(self) -> "xr.Dataset":
        measures = {}
        for key, values in self._values.items():
            whole = self._given[key].all() or values.dtype.kind == "U"
            measures[key] = values if whole else np.where(self._given[key], values, np.nan)
        if self.failures:
            messages = [self.failures.get(cell, "") for cell in np.ndindex(self.shape)]
            measures[FAILURE] = np.reshape(messages, self.shape)
        return as_dataset({name: axis.coordinate for name, axis in self.axes.items()}, measures)

    def save(self, path: PathLike) -> None:
        labels = {f"axes/{name}": axis.labels for name, axis in self.axes.items()}
        _FORMAT.write(path, {"axes": list(self.axes)}, labels | self._identity | self._arrays())

    def resume(self, path: PathLike, across_hosts: bool) -> None:
        """Take over the finished cells. A new checkpoint is written at once, to find a bad path."""
        values = [value for axis in self.axes.values() for value in axis.values]
        labels = [(name, axis.labels) for name, axis in self.axes.items()]
        self._identity = {
            "digest": np.array(digest_of(contents([labels, values]))),
            "probes": np.concatenate([np.zeros(0), *map(_probe, values)]),
            "fingerprints": np.array(list(map(fingerprint, values))),
        }
        stored = from_first_host(lambda: self._open(path), path, across_hosts)
        self.done = stored["done"]
        if "fingerprints" in stored:
            self._forget_unknown(stored["fingerprints"], path)
        elif self.done.any() and not all(map(_shows_in_digest, values)):
            warn(
                f"The checkpoint {path} is from a release that did not record all that the objects "
                "on the axes hold. It is resumed; delete it if any of them has changed."
            )
        for key in (name.removeprefix("values/") for name in stored if name.startswith("values/")):
            self._values[key] = stored[f"values/{key}"]
            self._given[key] = stored[f"given/{key}"] & self.done

    def _forget_unknown(self, fingerprints: np.ndarray, path: PathLike) -> None:
        for axis, name in enumerate(self.axes):
            unknown = fingerprints[sum(self.shape[:axis]) :][: self.shape[axis]] == UNKNOWN
            done = np.moveaxis(self.done, axis, 0)
            if done[unknown].any():
                done[unknown] = False
                warn(
                    f"{name}={self.axes[name].labels[unknown][0]} cannot be pickled, so {path} "
                    "cannot tell whether it has changed, and its cells run again. Put a name on "
                    "the axis, and make the object inside trial."
                )

    def _arrays(self) -> Arrays:
        values = {f"values/{key}": array for key, array in self._values.items()}
        return {"done": self.done} | values | {f"given/{k}": x for k, x in self._given.items()}

    def _open(self, path: PathLike) -> Arrays:
        if not Path(path).exists():
            self.save(path)
            return self._arrays()
        stored = _FORMAT.read(path, lambda archive, header: dict(archive))
        ours = self._identity
        if not (
            stored["digest"] == ours["digest"]
            and np.array_equal(
                stored.get("fingerprints", ours["fingerprints"]), ours["fingerprints"]
            )
            and np.allclose(stored["probes"], ours["probes"], rtol=1e-4, equal_nan=True)
        ):
            raise ValueError(
                f"The checkpoint {path} belongs to an experiment with other axes. Use another "
                "path, or delete the file to start again."
            )
        return stored


def as_dataset(axes: Arrays, measures: Arrays) -> "xr.Dataset":
    import xarray as xr  # It is slow to import.

    return xr.Dataset({key: (tuple(axes), values) for key, values in measures.items()}, axes)


def _sort_of(values: np.ndarray) -> str:
    return "number" if values.dtype.kind in "biufcV" else values.dtype.kind


def _shows_in_digest(value: Any) -> bool:
    """Whether the digest and the probes alone tell this value from all others."""

    def shows(leaf: Any) -> bool:
        if isinstance(leaf, Penalty):
            return any(leaf.traits)
        is_array = type(leaf) is np.ndarray or isinstance(leaf, jax.Array) or is_sparse(leaf)
        return is_array or np.isscalar(leaf) or isinstance(leaf, Surrogate)

    return all(map(shows, jax.tree.leaves(value, lambda x: isinstance(x, Surrogate | Penalty))))


def _probe(value: Any) -> np.ndarray:
    """A user's surrogate has no stable name, so it is known by its values."""
    surrogate = getattr(value, "surrogate", None) if isinstance(value, Penalty) else value
    own = isinstance(surrogate, Surrogate) and not surrogate.by_position
    return np.asarray(surrogate(_PROBED)) if own else np.zeros(0)  # type: ignore[misc]
