"""The axes of a grid: their values, the labels under which results list them, and a digest."""

import hashlib
import numbers
import re
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from arm_jax._core import is_sparse
from arm_jax.prox import Penalty, Surrogate

_LONGEST_LABEL = 120  # Beyond this many characters, a description is no name.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Axis(NamedTuple):
    labels: np.ndarray
    values: list[Any]


def as_axis(given: Any, name: str) -> Axis:
    """A dict's values under its keys; a list's under themselves, their descriptions or places."""
    if isinstance(given, str | bytes | Set) or not np.iterable(given):
        raise TypeError(
            f"The axis {name} is {given!r}. Pass a list of values, or a dict that names them."
        )
    if isinstance(given, Mapping):
        names, values = list(given), list(given.values())
    else:
        flat = getattr(given, "ndim", None) == 1 and not _is_key(given)
        names = values = np.asarray(given).tolist() if flat else list(given)
    if not values:
        raise ValueError(f"{name} is empty. Pass a list of the values to compare.")
    if all(isinstance(each, numbers.Real | np.bool_) for each in names):
        return Axis(np.array(names), values)
    if any(_is_data(each) for each in names):
        return Axis(np.arange(len(values)), values)
    return Axis(distinct(list(map(_describe, names))), values)


def distinct(names: list[str]) -> np.ndarray:
    """The names, with their places added to those that occur twice."""
    return np.array(
        [f"{x} #{index + 1}" if names.count(x) > 1 else x for index, x in enumerate(names)]
    )


def digest_of(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def contents(value: Any) -> list[Any]:
    """Arrays that tell a value from others, and are the same in every process."""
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
