"""The axes of an experiment: their values, their labels, and which of them `vmap` can trace."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from arm_jax._core import is_key
from arm_jax.experiments._fingerprint import describe
from arm_jax.prox import Penalty, Surrogate

# If a value's text is longer than this, its whole axis is labelled 0, 1, 2 and so on. Strings,
# surrogates and penalties may be longer.
_LONGEST_LABEL = 120
_TRACEABLE = jax.Array, np.ndarray, np.number, int, float, complex


class Axis(NamedTuple):
    """One axis of an experiment.

    Attributes:
        labels: A number or a string for each value, which a checkpoint can store.
        values: What the user's function `trial` receives.
        coordinate: The axis's coordinate in the resulting `xarray.Dataset`. It is `labels`, except
            that dates, and numbers mixed with other things, are kept as they are and not as text.
    """

    labels: np.ndarray
    values: list[Any]
    coordinate: Any


def as_axis(given: Any, name: str) -> Axis:
    """Check the user's list or dict, and label its values.

    A dict's values are labelled by its keys. In a list, a number is its own label and other objects
    are labelled by their text. A list that holds arrays is labelled 0, 1, 2 and so on.
    """
    if isinstance(given, str | bytes | Set) or not np.iterable(given):
        raise TypeError(
            f"The axis {name} is {given!r}. Pass a list of values, or a dict that names them."
        )
    flat = getattr(given, "ndim", None) == 1 and not is_key(given)
    if isinstance(given, Mapping):
        names, values = list(given), list(given.values())
    else:
        names = values = _as_scalars(given) if flat else list(given)
    if not values:
        raise ValueError(f"{name} is empty. Pass a list of the values to compare.")
    if all(isinstance(each, numbers.Real | np.bool_) for each in names):
        labels = np.array(names)
    elif any(_is_data(each) for each in names):
        return Axis(np.arange(len(values)), values, np.arange(len(values)))
    else:
        labels = distinct(list(map(describe, names)))
    # Arrays of float32 and of times keep their dtype. Converted to a Python float, float32's 0.1
    # becomes 0.10000000149, and `table.sel(a=0.1)` would not find it.
    keeps_dtype = flat and re.match("float32|datetime64|timedelta64", str(np.asarray(given).dtype))
    coordinate = np.asarray(given) if keeps_dtype else _coordinate(names, labels)
    return Axis(labels.astype(str) if labels.dtype == object else labels, values, coordinate)


def _as_scalars(vector: Any) -> list[Any]:
    """Return a vector's entries as Python scalars.

    Times in nanoseconds stay NumPy scalars, because `tolist` would turn them into integers.
    """
    array = vector if hasattr(vector, "tolist") else np.asarray(vector)
    scalars = array.tolist()
    is_time = getattr(getattr(array, "dtype", None), "kind", "") in ("m", "M")
    return list(array) if is_time and int in map(type, scalars) else scalars


def _coordinate(names: list[Any], labels: np.ndarray) -> Any:
    """Return `Axis.coordinate`: the labels, with numbers, dates and None restored from text."""
    import pandas as pd  # Imported late, because importing pandas is slow.

    def is_quantity(x: Any) -> bool:
        return pd.api.types.is_scalar(x) and not isinstance(x, str | bytes | None)

    names = [
        np.asarray(x)[()] if isinstance(x, jax.Array | np.ndarray) and not is_key(x) else x
        for x in names
    ]
    if labels.dtype.kind != "U" or not any(map(is_quantity, names)):
        return labels
    pairs = zip(names, labels.tolist(), strict=True)
    kept = [x if x is None or is_quantity(x) else text for x, text in pairs]
    # Unless the dtype is `object`, pandas turns a None among numbers into NaN.
    index = pd.Index(kept, object if any(x is None for x in kept) else None)
    return index if index.is_unique else labels


def distinct(names: list[str]) -> np.ndarray:
    """Make the names unique: one that occurs twice gets its position, as in "nuclear() #2"."""
    counts = Counter(names)
    return np.array([f"{x} #{index + 1}" if counts[x] > 1 else x for index, x in enumerate(names)])


def _is_data(value: Any) -> bool:
    """Whether a value holds arrays or has a long text, and so is unfit to be its own label."""
    if isinstance(value, str | Surrogate | Penalty):
        return False
    arrays = any(getattr(leaf, "shape", ()) or is_key(leaf) for leaf in jax.tree.leaves(value))
    return arrays or len(describe(value)) > _LONGEST_LABEL


def traced_axes(axes: dict[str, Axis], vectorize: bool | str | Sequence[str]) -> list[str]:
    """Check `experiment`'s argument `vectorize`, and return the names of the axes to trace."""
    if not vectorize:
        return []

    def is_numeric(axis: Axis) -> bool:
        leaves = jax.tree.leaves(axis.values)
        return bool(leaves) and all(
            isinstance(leaf, _TRACEABLE) and not isinstance(leaf, bool) for leaf in leaves
        )

    possible = [name for name, axis in axes.items() if is_numeric(axis)]
    names = possible if vectorize is True else np.atleast_1d(vectorize).tolist()
    if not names or not set(names) <= set(possible):
        raise ValueError(
            f"vectorize is {vectorize!r}, but the axes of numbers or arrays are {possible}. Name "
            "some of those, or drop vectorize and mesh."
        )
    for name in names:
        _check_traceable(name, axes[name])
    return names


def _check_traceable(name: str, axis: Axis) -> None:
    """Refuse values that tracing would silently change, since JAX uses 32 bits by default.

    Such a value overflows, underflows to zero, or becomes equal to another value of the axis.
    """

    def narrowed(x: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(x).astype(jax.dtypes.canonicalize_dtype(np.asarray(x).dtype))

    def survives(x: Any) -> bool:
        x = np.asarray(x)
        if x.dtype.kind not in "fc":
            return x.dtype != object and np.array_equal(narrowed(x), x)
        peak = abs(x[np.isfinite(x)]).max(initial=0)
        return math.isclose(narrowed(peak), peak, rel_tol=1e-6)

    leaves = [x for x in jax.tree.leaves(axis.values) if not isinstance(x, jax.Array)]
    lost = [x for x in leaves if not survives(x)]
    if not lost and all(map(np.isscalar, axis.values)):
        ordered = np.unique(axis.values)
        lost = ordered[1:][narrowed(ordered[1:]) == narrowed(ordered[:-1])].tolist()
    for value in lost[:1]:
        raise ValueError(
            f"The axis {name} holds {value!r:.60}, which JAX's precision would turn into another "
            "value. Enable jax_enable_x64, or list only the other axes in vectorize."
        )
