"""Any function, run on every cell of a grid."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh

from arm_jax._core import as_count, warn, worker_count
from arm_jax.experiments._archive import PathLike
from arm_jax.experiments._axes import Axis, as_axis
from arm_jax.experiments._engine import Cell, Engine, make_engine
from arm_jax.experiments._fingerprint import GLOBAL_GENERATOR
from arm_jax.experiments._table import FAILURE, Table
from arm_jax.prox import Penalty, Surrogate
from arm_jax.solver import as_flat_mesh

if TYPE_CHECKING:
    import xarray as xr

Trial = Callable[..., Mapping[str, Any]]

_FIRST_CELLS = 5  # If these all raise, the fault lies with the trial and not with some values.
_CHUNK_WITHOUT_SAVING = 1000
_NUMBERS = jax.Array, np.ndarray, np.number, int, float, complex


def experiment(
    trial: Trial,
    axes: Mapping[str, Iterable[Any] | Mapping[Any, Any]],
    *,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    vectorize: bool | str | Sequence[str] = False,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Call `trial(**cell)` for every combination of the axes' values, on all cores.

    Each cell gets its own copy of the axes' values. A cell that raises, or returns no dict of
    scalars, gets NaN, and its message in the variable `failure`; the others go on. The first five
    cells are taken from across the grid, and if they all fail, the call raises.

    Args:
        trial: A function that takes a value of each axis by name, and returns a dict of scalars.
        axes: For each name, a list of numbers, strings, surrogates, penalties or data sets, or a
            dict that names them.
        checkpoint: A file from which a rerun takes the finished cells, also after Ctrl-C. It
            refuses other axes. It cannot know that `trial` has changed, or anything that `trial`
            reads, or the code of a class: delete the file after such a change.
        workers: The most cells to run at once, each in a thread; by default one a core. Pass 1 if
            `trial` changes anything global, as `np.random.seed` and pyplot do.
        vectorize: Trace `trial` once, and run a chunk of cells under `jax.vmap`. True traces
            every axis of numbers or arrays; or name the axes to trace, and the others stay
            Python values.
        mesh: Devices, on one host or several, over which to spread each chunk. It implies
            `vectorize`.
        chunk_size: The most cells to run between checkpoints, or under one `vmap`.
        progress: Show a progress bar. By default it appears after two seconds.

    Returns:
        An `xarray.Dataset`, with a variable for each measure and a dimension for each axis.

    >>> table = experiment(lambda a, b: {"sum": a + b}, {"a": [1, 2], "b": {"ten": 10, "no": 0}})
    >>> table["sum"].sel(b="ten").values
    array([11, 12])
    """
    if not isinstance(axes, Mapping) or not axes or not all(isinstance(k, str) for k in axes):
        raise TypeError(f"axes is {axes!r:.60}. Pass a dict such as {{'rank': [2, 4]}}.")
    _check_signature(trial, list(axes))
    table = Table({name: as_axis(values, name) for name, values in axes.items()})
    mesh = as_flat_mesh(mesh)
    traced = _traced_axes(table.axes, vectorize or mesh is not None)
    for name in traced:
        _check_traceable(name, table.axes[name])
    workers = worker_count() if workers is None else as_count(workers, "workers")
    size = math.prod(table.shape)
    most = math.prod(len(table.axes[name].values) for name in traced) if traced else size
    engine = make_engine(chunk_size, most, workers, bool(vectorize), mesh)
    if chunk_size is None and not engine.vectorize:
        # Cores fall idle at the end of a chunk, and saving must not outweigh many quick cells.
        least = _CHUNK_WITHOUT_SAVING if checkpoint is None else engine.chunk_size
        engine = engine._replace(chunk_size=max(least, size // 100))
    if checkpoint is not None:
        table.resume(checkpoint, engine.across_hosts)

    pending = [tuple(cell) for cell in np.argwhere(~table.done).tolist()]
    spread = np.linspace(0, len(pending) - 1, min(len(pending), _FIRST_CELLS)).astype(int)
    first = [pending[index] for index in spread]
    pending = list(dict.fromkeys(first + pending))
    save = None if checkpoint is None else functools.partial(table.save, checkpoint)
    trials = _Trials(trial, table, traced, first)
    engine.run(trials, pending, size, "experiment", progress, save)
    for name in sorted(trials.shared):
        warn(
            f"A value of the axis {name} cannot be copied, so its cells shared it. If trial "
            "changes it, put a name on the axis, and make the object inside trial."
        )
    for cell, message in list(table.failures.items())[:1]:
        warn(
            f"{len(table.failures)} of {size} cells raised, first {_name_of(cell, table)}: "
            f"{message}\nTheir measures are NaN, and their messages are in the variable "
            f"{FAILURE!r}."
        )
    return table.to_xarray()


class _Trials:
    """The cells of one experiment. An outcome is the measures, or the exception."""

    def __init__(self, trial: Trial, table: Table, traced: list[str], first: list[Cell]) -> None:
        self._trial, self._table, self._traced, self._first = trial, table, traced, first
        self._functions: dict[Hashable, Callable[..., Any]] = {}
        self.shared: set[str] = set()  # The axes with a value that could not be copied.

    def task(self, cell: Cell) -> Callable[[], Any]:
        def run() -> Any:
            try:
                measures = self._trial(**self._copies(self._values(cell)))
                return jax.block_until_ready(measures)
            except Exception as error:
                return error

        return run

    def group(self, cell: Cell) -> Hashable:
        values = self._values(cell)
        leaves, structure = jax.tree.flatten([values[name] for name in self._traced])
        fixed = tuple(i for name, i in zip(values, cell, strict=True) if name not in self._traced)
        return fixed, structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves)

    def in_lanes(self, cells: list[Cell], engine: Engine) -> list[Any]:
        fixed = {k: x for k, x in self._values(cells[0]).items() if k not in self._traced}

        def lane(traced: dict[str, Any], _: None) -> Any:
            measures = self._trial(**self._copies(fixed) | traced)
            return dict(measures) if isinstance(measures, Mapping) else measures

        function = self._functions.setdefault(self.group(cells[0]), lane)
        each = [{name: self._values(cell)[name] for name in self._traced} for cell in cells]
        try:
            return engine.lanes(function, each, None)
        except Exception as error:
            error.add_note(
                f"The axes {self._traced} were traced. If trial needs one of them as a Python "
                "value, list only the others in vectorize."
            )
            return [error] * len(cells)

    def store(self, cell: Cell, outcome: Any) -> None:
        table = self._table
        if not isinstance(outcome, Exception):
            checked = False
            try:
                table.check(outcome)
                checked = True
                table.add(cell, outcome)
                return
            except (TypeError, ValueError) as error:
                # If the first cells disagree about a measure's type, it is unknown which of them
                # is wrong, so the whole call fails.
                if checked and cell in self._first and table.done.sum() < _FIRST_CELLS:
                    raise
                outcome = error
        table.failures[cell] = f"{type(outcome).__name__}: {outcome}"
        if all(each in table.failures for each in self._first) and not table.done.any():
            outcome.add_note(f"The first cells all raised. This was {_name_of(cell, table)}.")
            raise outcome

    def _values(self, cell: Cell) -> dict[str, Any]:
        axes = self._table.axes.items()
        return {name: axis.values[i] for (name, axis), i in zip(axes, cell, strict=True)}

    def _copies(self, values: dict[str, Any]) -> dict[str, Any]:
        """So that what one cell does to a value, such as fitting it, reaches no other."""
        copies = dict(values)
        for name, value in values.items():
            if np.isscalar(value):
                continue
            try:
                kept = [*filter(_needs_no_copy, jax.tree.leaves(value, _needs_no_copy))]
                copies[name] = copy.deepcopy(value, {id(x): x for x in [*kept, GLOBAL_GENERATOR]})
            except Exception:
                self.shared.add(name)
        return copies


def _needs_no_copy(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not (value.flags.writeable or value.dtype.hasobject)
    return type(value) is object or isinstance(value, jax.Array | Surrogate | Penalty | ModuleType)


def _name_of(cell: Cell, table: Table) -> str:
    axes = zip(table.axes.items(), cell, strict=True)
    return ", ".join(f"{name}={axis.labels[index]}" for (name, axis), index in axes)


def _traced_axes(axes: dict[str, Axis], vectorize: bool | str | Sequence[str]) -> list[str]:
    if not vectorize:
        return []

    def is_numeric(axis: Axis) -> bool:
        leaves = jax.tree.leaves(axis.values)
        return bool(leaves) and all(
            isinstance(leaf, _NUMBERS) and not isinstance(leaf, bool) for leaf in leaves
        )

    possible = [name for name, axis in axes.items() if is_numeric(axis)]
    names = possible if vectorize is True else np.atleast_1d(vectorize).tolist()
    if not names or not set(names) <= set(possible):
        raise ValueError(
            f"vectorize is {vectorize!r}, but the axes of numbers or arrays are {possible}. Name "
            "some of those, or drop vectorize and mesh."
        )
    return names


def _check_traceable(name: str, axis: Axis) -> None:
    """By default JAX narrows what it traces to 32 bits, without a word."""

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


def _check_signature(trial: Trial, names: list[str]) -> None:
    if FAILURE in names:
        raise ValueError(f"An axis is called {FAILURE!r}, as the cells' messages are. Rename it.")
    try:
        inspect.signature(trial).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"trial cannot be called with the axes {names}: {error}. Pass a function with an "
            "argument for each axis."
        ) from None
    except ValueError:  # A built-in function need not tell its signature.
        pass
