"""Hashes by which a checkpoint recognises the values of its axes in a later process.

`fingerprint` hashes everything that an object holds, by following what `pickle` would store.
Hashing the pickle itself would not work: a pickle records a function only by its name, and its
bytes change with the order of a set and with which parts of the object are shared. `contents` is a
shallower summary. Checkpoints of version 0.2 hold only the hash of that summary.
"""

import copyreg
import dataclasses
import hashlib
import inspect
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType, NoneType
from typing import Any

import jax
import numpy as np

from arm_jax._core import is_key, is_sparse
from arm_jax.prox import Penalty, Surrogate

UNKNOWN = ""  # The fingerprint of an object that hides its state, such as an open file.

# SciPy's distributions hold a reference to NumPy's global random generator. Its state changes with
# every draw, so it is left out of fingerprints, and is not copied with the values of an axis.
GLOBAL_GENERATOR = np.random.random.__self__  # type: ignore[attr-defined]

_ATOMS = NoneType, bool, int, float, complex, str
# Of a user's own class or module, the public attributes of these types enter the fingerprint.
_SETTINGS = *_ATOMS, np.ndarray, list, tuple, set, dict, FunctionType


def fingerprint(value: Any) -> str:
    """Return a hash of all that `value` holds, or `UNKNOWN` if it cannot be pickled."""
    # Each visited object is kept alive here. Otherwise Python could give its id to another object.
    seen: dict[int, tuple[Any, str]] = {}

    def visit(node: Any) -> str:
        if type(node) in _ATOMS:
            return repr(node)
        if type(node) is bytes:
            return hashlib.sha256(node).hexdigest()
        if id(node) not in seen:
            # This placeholder is what the object's own parts find, if they refer back to it.
            seen[id(node)] = node, f"cycle {len(seen)}"
            parts = [visit(part) for part in _parts(node)]
            text = repr(sorted(parts) if type(node) in (set, frozenset) else parts)
            seen[id(node)] = node, visit(text.encode())
        return seen[id(node)][1]

    try:
        return visit([value])
    except Exception:  # An object that cannot be pickled may raise anything.
        return UNKNOWN


def _parts(value: Any) -> list[Any]:
    """Return the objects that together determine `value`, for `fingerprint` to visit next."""
    kind = type(value)
    if value is GLOBAL_GENERATOR:
        return []
    if kind in (list, tuple, set, frozenset, dict):
        return [kind.__name__, *(value.items() if kind is dict else value)]
    is_array = kind in (np.ndarray, np.memmap) and not value.dtype.hasobject
    if is_array or isinstance(value, jax.Array) or is_sparse(value) and not inspect.isclass(value):
        return [digest_of(contents(value))]
    if isinstance(value, Surrogate | Penalty):
        # A static field that has its default value is left out. So a later release can add a field
        # without changing the fingerprints in existing checkpoints.
        fields = [(getattr(value, each.name), each) for each in dataclasses.fields(value)]
        fixed = (x for x, f in fields if callable(x) or f.metadata.get("static") and x != f.default)
        return [repr(value), *jax.tree.leaves(value), *fixed]
    if kind is CodeType:
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type | ModuleType):
        owners = reversed(value.__mro__) if isinstance(value, type) else [value]
        own = {k: x for each in owners if not _is_installed(each) for k, x in vars(each).items()}
        settings = {k: x for k, x in own.items() if type(x) in _SETTINGS and k[0] != "_"}
        return [_name_of(value), settings]
    if _is_installed(value) and getattr(inspect.getmodule(value), value.__name__, None) is value:
        return [_name_of(value)]  # A library's function is identified by its name.
    if kind is FunctionType:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        captured = [value.__qualname__, value.__defaults__, value.__kwdefaults__, cells]
        if _is_installed(sys.modules.get(value.__globals__.get("__name__"))):
            return captured
        # A user's own function also depends on its code and on the global variables that it reads.
        read = {name: value.__globals__.get(name) for name in _names_in(value.__code__)}
        return [*captured, value.__code__, read, vars(value)]
    if isinstance(value, jax.stages.Wrapped):  # A function under `jax.jit`.
        return [value.__wrapped__]  # type: ignore[attr-defined]
    reduced = copyreg.dispatch_table.get(kind, lambda x: x.__reduce_ex__(4))(value)  # type: ignore[attr-defined]
    if isinstance(reduced, str):  # The object is pickled by name, like a `functools.cache` wrapper.
        return [reduced, getattr(value, "__wrapped__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _name_of(value: Any) -> str:
    return f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', value.__name__)}"


def _is_installed(value: Any) -> bool:
    """Whether a named object comes from Python or a library, and not from the user's own files."""
    module = inspect.getmodule(value) if hasattr(value, "__name__") else None
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None) or sysconfig.get_path("stdlib")
    in_library = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    return in_library or module.__name__.partition(".")[0] == "arm_jax"


def _names_in(code: CodeType) -> list[str]:
    """Return the global and attribute names that the code uses, in nested functions too."""
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


def digest_of(arrays: Iterable[Any]) -> str:
    """Return the SHA-256 hash of the arrays' dtypes, shapes and bytes."""
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def contents(value: Any) -> list[Any]:
    """Return the arrays in a value, and a description of each part that is not an array.

    Checkpoints of earlier releases hold the hash of this list, so the list must not change.
    """
    if isinstance(value, Surrogate | Penalty):
        return [repr(value), *value.parameters.values()]
    if is_sparse(value):
        entries = value.tocoo()
        return [entries.shape, *entries.coords, entries.data]
    if is_key(value):
        return [jax.random.key_data(value)]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return [array.astype(str) if array.dtype == object else array]
    if isinstance(value, Mapping):
        value = list(value.items())
    parts = jax.tree.leaves(value, is_leaf=lambda node: node is not value)
    if len(parts) == 1 and parts[0] is value:
        return [describe(value)]
    return [len(parts), *(array for part in parts for array in contents(part))]


def describe(value: Any) -> str:
    """Return the value's name or text, without the memory addresses that differ between runs."""
    return getattr(value, "__name__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", str(value))
