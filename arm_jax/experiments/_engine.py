"""The one grid engine: cells run one a core, in `vmap` lanes or over a mesh, and are saved."""

import contextlib
import functools
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from arm_jax._core import as_count, map_in_flight, progress_bar, tuned_jit, worker_count
from arm_jax.solver import AXIS

Cell = tuple[Any, ...]  # An index into the result's arrays.

_CELLS_PER_WORKER = 16  # In a default chunk, so that little time is lost waiting for its last.
_SAVE_INTERVAL = 10.0  # Seconds after which finished cells are saved, even within a chunk.


class Trials(Protocol):
    """What the engine asks of the cells of a grid."""

    def task(self, cell: Cell) -> Callable[[], Any]:
        """What gives the cell's outcome. Only that function runs in another thread."""

    def group(self, cell: Cell) -> Hashable:
        """Cells can share `vmap` lanes if this is the same for them."""

    def in_lanes(self, cells: list[Cell], engine: "Engine") -> list[Any]:
        """The outcomes of cells of one group, through `engine.lanes`."""

    def store(self, cell: Cell, outcome: Any) -> None: ...


class Engine(NamedTuple):
    """How to run a grid."""

    chunk_size: int
    workers: int  # The most cells to run side by side.
    vectorize: bool
    mesh: Mesh | None

    @property
    def across_hosts(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    def run(
        self,
        trials: Trials,
        pending: list[Cell],
        total: int,
        name: str,
        progress: bool | None,
        save: Callable[[], None] | None,
    ) -> None:
        """Store the pending cells. Whatever stops the run, those that are finished get saved."""
        saves = save is not None and (not self.across_hosts or jax.process_index() == 0)
        unsaved, saved_at = 0, time.monotonic()

        def flush() -> None:
            nonlocal unsaved, saved_at
            if save and saves and unsaved:
                save()
            unsaved, saved_at = 0, time.monotonic()

        with progress_bar(total, name, "cell", progress, total - len(pending)) as bar:
            for chunk in self._chunks(trials, pending):
                try:
                    with contextlib.closing(self.outcomes(trials, chunk)) as outcomes:  # type: ignore[type-var]
                        for cell, outcome in zip(chunk, outcomes, strict=True):
                            trials.store(cell, outcome)
                            unsaved += 1
                            bar.update()
                            if time.monotonic() - saved_at > _SAVE_INTERVAL:
                                flush()
                finally:
                    flush()

    def outcomes(self, trials: Trials, cells: list[Cell]) -> Iterator[Any]:
        if self.vectorize:
            yield from trials.in_lanes(cells, self)
        else:
            tasks = list(map(trials.task, cells))
            yield from map_in_flight(lambda task: task(), tasks, self.workers)

    def lanes(self, function: Callable[..., Any], each: Sequence[Any], shared: Any) -> list[Any]:
        """`function(item, shared)` for each item, as one program, in NumPy.

        A short chunk is filled up, so that it needs no new program.
        """
        filled = [*each, *[each[-1]] * (self.chunk_size - len(each))]
        stacked = jax.tree.map(_stack, *filled)
        results = jax.device_get(_lanes(function, self.mesh, stacked, shared))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(each))]

    def _chunks(self, trials: Trials, cells: list[Cell]) -> list[list[Cell]]:
        groups: dict[Hashable, list[Cell]] = {}
        for cell in cells:
            groups.setdefault(trials.group(cell) if self.vectorize else None, []).append(cell)
        size = self.chunk_size
        return [each[i : i + size] for each in groups.values() for i in range(0, len(each), size)]


def make_engine(
    chunk_size: int | None, most: int, workers: int, vectorize: bool, mesh: Mesh | None
) -> Engine:
    """An engine whose chunks hold at most `most` cells, rounded up to fill the devices."""
    devices = mesh.size if mesh else 1
    size = _CELLS_PER_WORKER * (devices if mesh else worker_count())
    size = min(most, size if chunk_size is None else as_count(chunk_size, "chunk_size"))
    size = -(-size // devices) * devices
    engine = Engine(size, workers, vectorize or mesh is not None, mesh)
    if not engine.across_hosts:
        return engine
    from jax.experimental.multihost_utils import process_allgather

    # Hosts may differ in memory, but must agree.
    return engine._replace(chunk_size=int(process_allgather(np.int32(size)).min()))


def _stack(*leaves: Any) -> Any:
    dtype = getattr(leaves[0], "dtype", float)
    is_key = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    return jax.numpy.stack(leaves) if is_key else np.stack(leaves)


@functools.partial(tuned_jit, static_argnums=(0, 1))
def _lanes(function: Callable[..., Any], mesh: Mesh | None, stacked: Any, shared: Any) -> Any:
    lanes = jax.vmap(function, in_axes=(0, None))
    if mesh is None:
        return lanes(stacked, shared)
    # Each device loops on its own; the only traffic is the results, to every host.
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    each = jax.shard_map(
        lanes, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    return jax.lax.with_sharding_constraint(each(stacked, shared), NamedSharding(mesh, whole))
