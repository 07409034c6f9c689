"""The table of an experiment's results: filling, saving and resuming it.

A cell is one combination of the axes' values, and its measures are the scalars that the user's
function `trial` returns for it. A checkpoint recognises its axes by three entries: "digest", a hash
of the values' arrays and text; "probes", the surrogates' values at fixed points; and
"fingerprints", a hash of all that each value holds, including a function's code.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from arm_jax._core import is_sparse, unmasked, warn
from arm_jax.experiments._axes import Axis
from arm_jax.experiments._checkpoint import Entries, Format, PathLike, write
from arm_jax.experiments._engine import Cell
from arm_jax.experiments._fingerprint import UNKNOWN, contents, digest_of, fingerprint
from arm_jax.prox import Penalty, Surrogate

if TYPE_CHECKING:
    import xarray as xr

FAILURE = "failure"  # The variable that holds the messages of the cells that raised.

_FORMAT = Format(
    "arm-jax-experiment",
    required=("digest", "probes", "done"),
    content="the checkpoint of an experiment",
    other_run="an experiment with other axes",
)


class Table:
    """The measures of the cells that have finished, and the messages of those that failed."""

    def __init__(self, axes: dict[str, Axis]) -> None:
        self.axes, self.shape = axes, tuple(len(axis.values) for axis in axes.values())
        self.done = np.zeros(self.shape, bool)
        self.failures: dict[Cell, str] = {}
        self._values: Entries = {}  # For each measure, an array of the grid's shape.
        self._given: Entries = {}  # For each measure, True in the cells that returned it.
        self._identity: Entries = {}  # The entries by which a checkpoint recognises these axes.

    def checked(self, measures: Any) -> dict[str, Any]:
        """Return a trial's result as a dict. Raise unless it maps unused names to scalars."""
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
        return dict(measures)

    def add(self, cell: Cell, measures: Mapping[str, Any]) -> None:
        """Store a cell's checked measures. If one has the wrong type, raise and store none."""
        arrays = {key: np.asarray(unmasked(value)) for key, value in measures.items()}
        for key, value in arrays.items():
            known = self._values.get(key, value)
            if value.dtype == object or _sort_of(known) != _sort_of(value):
                raise TypeError(
                    f"trial returns {value.item()!r} under {key!r}. Return a number in every "
                    "cell, with NaN for none, or a string in every cell."
                )
        for key, value in arrays.items():
            if key not in self._values:
                self._values[key] = np.zeros(self.shape, value.dtype)
                self._given[key] = np.zeros_like(self.done)
            # The array's dtype widens as needed: from integers to floats, or to longer strings.
            known = self._values[key]
            self._values[key] = known.astype(np.result_type(known, value), copy=False)
            self._values[key][cell], self._given[key][cell] = value, True
        self.done[cell] = True

    def to_xarray(self) -> "xr.Dataset":
        """Return the results. A measure that a cell did not return is NaN, or an empty string."""
        measures = {}
        for key, values in self._values.items():
            whole = self._given[key].all() or values.dtype.kind == "U"
            measures[key] = values if whole else np.where(self._given[key], values, np.nan)
        if self.failures:
            messages = [self.failures.get(cell, "") for cell in np.ndindex(self.shape)]
            measures[FAILURE] = np.reshape(messages, self.shape)
        return as_dataset({name: axis.coordinate for name, axis in self.axes.items()}, measures)

    def save(self, path: PathLike) -> None:
        write(path, self._entries())

    def resume(self, path: PathLike, across_hosts: bool) -> None:
        """Take over the finished cells of the checkpoint at `path`, or create that file."""
        values = [value for axis in self.axes.values() for value in axis.values]
        labels = {name: axis.labels for name, axis in self.axes.items()}
        ours = self._identity = _FORMAT.first_entries(labels) | {
            "digest": np.array(digest_of(contents([list(labels.items()), values]))),
            "probes": np.concatenate([np.zeros(0), *map(_probe, values)]),
            "fingerprints": np.array(list(map(fingerprint, values))),
        }

        def matches(stored: Entries) -> bool:
            # Files of release 0.2 have no fingerprints.
            hashes = stored.keys() & {"digest", "fingerprints"}
            same = all(np.array_equal(stored[name], ours[name]) for name in hashes)
            return same and np.allclose(stored["probes"], ours["probes"], 1e-4, equal_nan=True)

        stored = _FORMAT.resume(path, self._entries(), matches, across_hosts)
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
        """Mark as not done the cells of each value that has no fingerprint, and may have changed.

        `fingerprints` has one entry for each value of each axis, one axis after the other.
        """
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

    def _entries(self) -> Entries:
        values = {f"values/{key}": array for key, array in self._values.items()}
        given = {f"given/{key}": array for key, array in self._given.items()}
        return self._identity | {"done": self.done} | values | given


def as_dataset(axes: Entries, measures: Entries) -> "xr.Dataset":
    import xarray as xr  # Imported late, because importing xarray is slow.

    return xr.Dataset({key: (tuple(axes), values) for key, values in measures.items()}, axes)


def _sort_of(values: np.ndarray) -> str:
    """Return a key that is equal for dtypes that can share an array. "V" covers JAX's bfloat16."""
    return "number" if values.dtype.kind in "biufcV" else values.dtype.kind


def _shows_in_digest(value: Any) -> bool:
    """Whether a file without fingerprints would still notice any change to this value."""

    def shows(leaf: Any) -> bool:
        if isinstance(leaf, Penalty):
            return any(leaf.traits)  # A penalty made from a user's prox sets none of these flags.
        is_array = type(leaf) is np.ndarray or isinstance(leaf, jax.Array) or is_sparse(leaf)
        return is_array or np.isscalar(leaf) or isinstance(leaf, Surrogate)

    return all(map(shows, jax.tree.leaves(value, lambda x: isinstance(x, Surrogate | Penalty))))


def _probe(value: Any) -> np.ndarray:
    """Return a surrogate's values at fixed points, since a user's function has no unique name."""
    surrogate = getattr(value, "surrogate", None) if isinstance(value, Penalty) else value
    if not isinstance(surrogate, Surrogate) or surrogate.by_position:
        return np.zeros(0)
    return np.asarray(surrogate(np.geomspace(1e3, 1e-3, 64, dtype=np.float32)))
