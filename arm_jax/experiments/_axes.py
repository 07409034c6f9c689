"""The axes of a grid: their values, the labels under which results list them, and a digest."""

import datetime
import hashlib
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from arm_jax._core import is_sparse
from arm_jax.prox import Penalty, Surrogate

_LONGEST_LABEL = 120  # Beyond this many characters, a description is no name.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_QUANTITIES = numbers.Number, np.bool_, np.datetime64, datetime.date, datetime.timedelta


class Axis(NamedTuple):
    labels: np.ndarray  # Numbers or text, as a checkpoint stores them.
    values: list[Any]
    coordinate: Any  # What `sel` finds the values by.


def as_axis(given: Any, name: str) -> Axis:
    """A dict's values under its keys; a list's under themselves, their descriptions or places."""
    if isinstance(given, str | bytes | Set) or not np.iterable(given):
        raise TypeError(
            f"The axis {name} is {given!r}. Pass a list of values, or a dict that names them."
        )
    flat = getattr(given, "ndim", None) == 1 and not _is_key(given)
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
        labels = distinct(list(map(_describe, names)))
    # The dtype matters for these: as a Python float, float32's 0.1 is no longer 0.1.
    keeps_dtype = flat and re.match("float32|datetime64|timedelta64", str(np.asarray(given).dtype))
    coordinate = np.asarray(given) if keeps_dtype else _coordinate(names, labels)
    return Axis(labels.astype(str) if labels.dtype == object else labels, values, coordinate)


def _as_scalars(vector: Any) -> list[Any]:
    """Python's own where it has them. NumPy would turn a date in nanoseconds into an integer."""
    array = vector if hasattr(vector, "tolist") else np.asarray(vector)
    scalars = array.tolist()
    is_time = getattr(getattr(array, "dtype", None), "kind", "") in ("m", "M")
    return list(array) if is_time and int in map(type, scalars) else scalars


def _coordinate(names: list[Any], labels: np.ndarray) -> Any:
    """The labels, unless they are text that stands for some numbers or dates."""
    names = [
        np.asarray(x)[()] if isinstance(x, jax.Array | np.ndarray) and not _is_key(x) else x
        for x in names
    ]
    if labels.dtype.kind != "U" or not any(isinstance(each, _QUANTITIES) for each in names):
        return labels
    import pandas as pd  # It is slow to import.

    pairs = zip(names, labels.tolist(), strict=True)
    kept = [x if x is None or isinstance(x, _QUANTITIES) else text for x, text in pairs]
    index = pd.Index(kept, object if any(x is None for x in kept) else None)  # Else None is NaN.
    return index if index.is_unique else labels


def distinct(names: list[str]) -> np.ndarray:
    """The names, with their places added to those that occur twice."""
    counts = Counter(names)
    return np.array([f"{x} #{index + 1}" if counts[x] > 1 else x for index, x in enumerate(names)])


def digest_of(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def contents(value: Any) -> list[Any]:
    """Arrays that outline a value. Released checkpoints hold their digest, so they must stay."""
    if isinstance(value, Surrogate | Penalty):
        return [repr(value), *value.parameters.values()]
    if is_sparse(value):
        entries = value.tocoo()
        return [entries.shape, *entries.coords, entries.data]
    if _is_key(value):
        return [jax.random.key_data(value)]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return [array.astype(str) if array.dtype == object else array]
    if isinstance(value, Mapping):
        value = list(value.items())
    parts = jax.tree.leaves(value, is_leaf=lambda node: node is not value)
    if len(parts) == 1 and parts[0] is value:
        return [_describe(value)]
    return [len(parts), *(array for part in parts for array in contents(part))]


def _describe(value: Any) -> str:
    return getattr(value, "__name__", None) or _ADDRESS.sub("", str(value))


def _is_data(value: Any) -> bool:
    if isinstance(value, str | Surrogate | Penalty):
        return False
    arrays = any(getattr(leaf, "shape", ()) or _is_key(leaf) for leaf in jax.tree.leaves(value))
    return arrays or len(_describe(value)) > _LONGEST_LABEL


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
