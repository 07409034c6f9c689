"""`experiment`: run any function on every cell of a grid, that is, each combination of values."""

import copy
import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh

from arm_jax._core import as_count, warn, worker_count
from arm_jax.experiments._axes import as_axis, traced_axes
from arm_jax.experiments._checkpoint import PathLike
from arm_jax.experiments._engine import CELLS_PER_WORKER, Cell, Engine, make_engine
from arm_jax.experiments._fingerprint import GLOBAL_GENERATOR, fingerprint
from arm_jax.experiments._table import FAILURE, Table
from arm_jax.prox import Penalty, Surrogate
from arm_jax.solver import as_flat_mesh

if TYPE_CHECKING:
    import xarray as xr

Trial = Callable[..., Mapping[str, Any]]

# This many cells, spread over the grid, run first. If they all raise, the trial itself is probably
# broken, and the error is raised at once instead of after the whole grid.
_FIRST_CELLS = 5
# Cells run in batches, called chunks. With neither a checkpoint nor `vmap`, the default size of a
# chunk is at least this many cells.
_CHUNK_WITHOUT_SAVING = 1000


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

    Each combination is a cell, and gets its own copy of the values; a value that cannot be copied
    is shared, with a warning. The scalars that `trial` returns are the cell's measures. If a cell
    raises, or returns no dict of scalars, its measures are NaN, the result's variable `failure` has
    its message, and the other cells go on. The first five cells are taken from across the grid. If
    they all fail, and no other cell has finished, the call raises.

    Args:
        trial: A function that takes a value of each axis by name, and returns a dict of scalars.
        axes: For each name, a list of numbers, strings, surrogates, penalties or data sets, or a
            dict that names them.
        checkpoint: A file from which a rerun takes the finished cells, also after Ctrl-C. A file
            that was written for other axes is refused. Changes to `trial`, to anything that `trial`
            reads, or to the code of a class go unnoticed: delete the file after such a change.
        workers: The most cells to run at once, each in a thread; by default one for each core.
            Pass 1 if `trial` changes anything global, as `np.random.seed` and pyplot do.
        vectorize: Run each chunk of cells under `jax.vmap`. True traces every axis of numbers or
            arrays; or name the axes to trace, and the others stay Python values. `trial` is traced
            once for each combination of those Python values and of the arrays' shapes and dtypes.
        mesh: Devices, on one host or several, over which to spread each chunk. It implies
            `vectorize`.
        chunk_size: The most cells in a chunk, which is a batch that runs between two checkpoints,
            or under one `vmap`.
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
    traced = traced_axes(table.axes, vectorize or mesh is not None)
    workers = worker_count() if workers is None else as_count(workers, "workers")
    size = math.prod(table.shape)
    most = math.prod(len(table.axes[name].values) for name in traced) if traced else size
    if chunk_size is None and not traced:
        # Cores are idle at the end of each chunk, so chunks are long if nothing is saved. Chunks
        # also grow with the grid, or saving a large table could take longer than computing it.
        least = _CHUNK_WITHOUT_SAVING if checkpoint is None else CELLS_PER_WORKER * worker_count()
        chunk_size = max(least, size // 100)
    engine = make_engine(chunk_size, most, workers, bool(traced), mesh)
    if checkpoint is not None:
        table.resume(checkpoint, engine.across_hosts)

    pending = [tuple(cell) for cell in np.argwhere(~table.done).tolist()]
    spread = np.linspace(0, len(pending) - 1, min(len(pending), _FIRST_CELLS)).astype(int)
    first = [pending[index] for index in spread]
    pending = list(dict.fromkeys(first + pending))
    trials = _Trials(trial, table, traced, first)
    before = _state_of_functions(table)
    engine.run(trials, pending, size, "experiment", progress, checkpoint, table.save)
    for name in sorted({name for name, _ in _state_of_functions(table) - before}):
        warn(
            f"The cells changed an object that a function on the axis {name} has captured or "
            "reads. They all share it, so their results may depend on each other. Make the object "
            "inside the function, or put the object itself on an axis, where it is copied."
        )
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
    """The cells of one experiment, with the methods that `Engine.run` calls to compute them.

    A cell's outcome is the dict of measures that the trial returned, or else an exception.
    """

    def __init__(self, trial: Trial, table: Table, traced: list[str], first: list[Cell]) -> None:
        self._trial, self._table, self._traced, self._first = trial, table, traced, first
        # The function to `vmap` is kept for each key of `group`. A new one would be compiled again.
        self._functions: dict[Hashable, Callable[..., Any]] = {}
        self.shared: set[str] = set()  # The axes with a value that could not be copied.

    def task(self, cell: Cell) -> Callable[[], Any]:
        def run() -> Any:
            try:
                measures = self._trial(**self._copies(self._values(cell)))
                return jax.block_until_ready(self._table.checked(measures))
            except Exception as error:
                return error

        return run

    def group(self, cell: Cell) -> Hashable:
        """Cells can share a `vmap` if only their traced values differ, and not in shape or type."""
        values = self._values(cell)
        leaves, structure = jax.tree.flatten([values[name] for name in self._traced])
        fixed = tuple(i for name, i in zip(values, cell, strict=True) if name not in self._traced)
        return fixed, structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves)

    def vectorized(self, cells: list[Cell], engine: Engine) -> list[Any]:
        fixed = {k: x for k, x in self._values(cells[0]).items() if k not in self._traced}

        def one_cell(traced: dict[str, Any], _: None) -> Any:
            return self._table.checked(self._trial(**self._copies(fixed) | traced))

        function = self._functions.setdefault(self.group(cells[0]), one_cell)
        each = [{name: self._values(cell)[name] for name in self._traced} for cell in cells]
        try:
            return engine.vmap(function, each, None)
        except Exception as error:
            error.add_note(
                f"The axes {self._traced} were traced. If trial needs one of them as a Python "
                "value, list only the others in vectorize."
            )
            return [error] * len(cells)

    def store(self, cell: Cell, outcome: Any) -> None:
        """Enter the measures or the failure in the table. Raise if the first cells all failed."""
        table = self._table
        if not isinstance(outcome, Exception):
            try:
                table.add(cell, outcome)
                return
            except (TypeError, ValueError) as error:
                # If the first cells disagree about a measure's type, it is unknown which of them
                # is wrong, so the whole call fails.
                if cell in self._first and table.done.sum() < _FIRST_CELLS:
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
        """Copy the values, so that a cell that changes one, say by fitting, affects no other."""
        copies = dict(values)
        for name, value in values.items():
            if np.isscalar(value):
                continue
            try:
                # deepcopy does not copy the objects that its second argument lists by their ids.
                kept = [*filter(_needs_no_copy, jax.tree.leaves(value, _needs_no_copy))]
                copies[name] = copy.deepcopy(value, {id(x): x for x in [*kept, GLOBAL_GENERATOR]})
            except Exception:
                self.shared.add(name)
        return copies


def _needs_no_copy(value: Any) -> bool:
    """Whether a value is immutable, or has a meaning only as itself: a module, or `object()`."""
    if isinstance(value, np.ndarray):
        return not (value.flags.writeable or value.dtype.hasobject)
    return type(value) is object or isinstance(value, jax.Array | Surrogate | Penalty | ModuleType)


def _state_of_functions(table: Table) -> set[tuple[str, str]]:
    """Return a pair (axis name, hash) for each function that is a value of an axis.

    The hash covers the objects that the function has captured, and the global variables that it
    reads. `deepcopy` does not copy those, so the cells share them.
    """
    values = ((name, x) for name, axis in table.axes.items() for x in axis.values)
    return {(name, fingerprint(x)) for name, x in values if callable(x)}


def _name_of(cell: Cell, table: Table) -> str:
    """Return the cell's labels for a message, such as "rank=2, seed=0"."""
    axes = zip(table.axes.items(), cell, strict=True)
    return ", ".join(f"{name}={axis.labels[index]}" for (name, axis), index in axes)


def _check_signature(trial: Trial, names: list[str]) -> None:
    """Raise before any cell runs if `trial` cannot take the axes as keyword arguments."""
    if FAILURE in names:
        raise ValueError(f"The name {FAILURE!r} is kept for the cells' errors. Rename that axis.")
    try:
        inspect.signature(trial).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"trial cannot be called with the axes {names}: {error}. Pass a function with an "
            "argument for each axis."
        ) from None
    except ValueError:  # Some built-in functions have no signature that can be inspected.
        pass
