"""A hash of everything that a Python object holds, which is the same in every process.

It follows what `pickle` would store. A hash of the pickle itself would not do: that knows a
function only by its name, and changes with the order of a set and with which parts are shared.
"""

import copyreg
import dataclasses
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType, NoneType
from typing import Any

import jax
import numpy as np

from arm_jax._core import is_sparse
from arm_jax.experiments._axes import contents, digest_of
from arm_jax.prox import Penalty, Surrogate

UNKNOWN = ""  # The fingerprint of an object that hides its state, such as an open file.

# SciPy's distributions refer to NumPy's global generator, which is no part of their own state.
GLOBAL_GENERATOR = np.random.random.__self__  # type: ignore[attr-defined]

_ATOMS = NoneType, bool, int, float, complex, str
# The public attributes that count, of a user's own class or module.
_SETTINGS = *_ATOMS, np.ndarray, list, tuple, set, dict, FunctionType


def fingerprint(value: Any) -> str:
    seen: dict[int, tuple[Any, str]] = {}  # It holds each object, so that no id is used twice.

    def visit(node: Any) -> str:
        if type(node) in _ATOMS:
            return repr(node)
        if type(node) is bytes:
            return hashlib.sha256(node).hexdigest()
        if id(node) not in seen:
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
    kind = type(value)
    if value is GLOBAL_GENERATOR:
        return []
    if kind in (list, tuple, set, frozenset, dict):
        return [kind.__name__, *(value.items() if kind is dict else value)]
    is_array = kind in (np.ndarray, np.memmap) and not value.dtype.hasobject
    if is_array or isinstance(value, jax.Array) or is_sparse(value) and not inspect.isclass(value):
        return [digest_of(contents(value))]
    if isinstance(value, Surrogate | Penalty):
        # Fields at their default do not count, so that a later release can add one.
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
        return [_name_of(value)]
    if kind is FunctionType:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        captured = [value.__qualname__, value.__defaults__, value.__kwdefaults__, cells]
        if _is_installed(sys.modules.get(value.__globals__.get("__name__"))):
            return captured
        read = {name: value.__globals__.get(name) for name in _names_in(value.__code__)}
        return [*captured, value.__code__, read, vars(value)]
    if isinstance(value, jax.stages.Wrapped):
        return [value.__wrapped__]  # type: ignore[attr-defined]
    reduced = copyreg.dispatch_table.get(kind, lambda x: x.__reduce_ex__(4))(value)  # type: ignore[attr-defined]
    if isinstance(reduced, str):  # It is pickled by name, as a function under functools.cache is.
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
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]
