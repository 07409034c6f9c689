"""Running the cells of a grid, for `experiment` and `sweep`.

A cell is one combination of the axes' values. Cells run in chunks: either each in a thread, one
for each core, or a whole chunk as one compiled program under `vmap`, which a mesh can spread over
devices. On a mesh of CPU devices, each device loops over its cells instead of using `vmap`. After
each chunk the results so far are written to the checkpoint.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from arm_jax._core import as_count, is_key, map_in_flight, progress_bar, tuned_jit, worker_count
from arm_jax.experiments._checkpoint import PathLike
from arm_jax.solver import AXIS

Cell = tuple[Any, ...]  # A cell's index into the result's arrays.

# A default chunk has this many cells for each core or device. In a shorter chunk, the cores would
# spend much of their time waiting for its last cell.
CELLS_PER_WORKER = 16
_SAVE_INTERVAL = 10.0  # After this many seconds, finished cells are saved even within a chunk.


class Trials(Protocol):
    """The work to be done in the cells. `experiment` and `sweep` each implement this."""

    def task(self, cell: Cell) -> Callable[[], Any]:
        """Return a function that computes the cell's outcome. It will run in a worker thread."""

    def group(self, cell: Cell) -> Hashable:
        """Return a key that is equal for cells that can run under one `vmap`."""

    def vectorized(self, cells: list[Cell], engine: "Engine") -> list[Any]:
        """Compute the outcomes of several cells of one group, by calling `engine.vmap`."""

    def store(self, cell: Cell, outcome: Any) -> None:
        """Enter the outcome in the result. This is always called in the main thread."""


class Engine(NamedTuple):
    """The settings for running a grid. Make one with `make_engine`."""

    chunk_size: int
    workers: int  # The largest number of cells to run at the same time, if they are not vectorised.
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
        checkpoint: PathLike | None,
        save: Callable[[PathLike], None],
    ) -> None:
        """Compute and store the `pending` cells of a grid of `total`, under a bar called `name`.

        `save(checkpoint)` is called after each chunk, also if an error or Ctrl-C cuts it short.
        """

        def save_progress() -> None:
            if checkpoint is not None and (not self.across_hosts or jax.process_index() == 0):
                save(checkpoint)

        with progress_bar(total, name, "cell", progress, total - len(pending)) as bar:
            for chunk in self._chunks(trials, pending):
                saved_at = time.monotonic()
                try:
                    # Closing the generator cancels the cells that have not begun.
                    with contextlib.closing(self.outcomes(trials, chunk)) as outcomes:  # type: ignore[type-var]
                        for cell, outcome in zip(chunk, outcomes, strict=True):
                            trials.store(cell, outcome)
                            bar.update()
                            if time.monotonic() - saved_at > _SAVE_INTERVAL:
                                save_progress()
                                saved_at = time.monotonic()
                finally:
                    save_progress()

    def outcomes(self, trials: Trials, cells: list[Cell]) -> Iterator[Any]:
        """Yield the outcomes of one chunk of cells, in their order."""
        if self.vectorize:
            yield from trials.vectorized(cells, self)
        else:
            tasks = list(map(trials.task, cells))
            yield from map_in_flight(lambda task: task(), tasks, self.workers)

    def vmap(self, function: Callable[..., Any], items: Sequence[Any], shared: Any) -> list[Any]:
        """Return `function(item, shared)` for each item, in NumPy, from one compiled program.

        A short list is filled up with copies of its last item. Otherwise the last chunk of a grid
        would have another shape, and would be compiled again.
        """
        filled = [*items, *[items[-1]] * (self.chunk_size - len(items))]
        stacked = jax.tree.map(lambda *x: (jax.numpy if is_key(x[0]) else np).stack(x), *filled)
        results = jax.device_get(_compiled_vmap(function, self.mesh, stacked, shared))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(items))]

    def _chunks(self, trials: Trials, cells: list[Cell]) -> list[list[Cell]]:
        groups: dict[Hashable, list[Cell]] = {}
        for cell in cells:
            groups.setdefault(trials.group(cell) if self.vectorize else None, []).append(cell)
        size = self.chunk_size
        return [each[i : i + size] for each in groups.values() for i in range(0, len(each), size)]


def make_engine(
    chunk_size: int | None, most: int, workers: int, vectorize: bool, mesh: Mesh | None
) -> Engine:
    """Return an engine whose chunks have at most `most` cells, rounded up to fill all devices."""
    devices = mesh.size if mesh else 1
    size = CELLS_PER_WORKER * (devices if mesh else worker_count())
    size = min(most, size if chunk_size is None else as_count(chunk_size, "chunk_size"))
    size = -(-size // devices) * devices
    if mesh and mesh.is_multi_process:
        from jax.experimental.multihost_utils import process_allgather

        # `most` can depend on a host's memory, but all hosts must run the same chunks.
        size = int(process_allgather(np.int32(size)).min())
    return Engine(size, workers, vectorize, mesh)


@functools.partial(tuned_jit, static_argnums=(0, 1))
def _compiled_vmap(function: Callable[..., Any], mesh: Mesh | None, items: Any, shared: Any) -> Any:
    mapped = jax.vmap(function, in_axes=(0, None))
    if mesh is None:
        return mapped(items, shared)

    # CPU devices take their cells one after another. Under `vmap` each device would pass LAPACK a
    # stack of matrices, and wait for idle threads to factorise it. If the devices hold all of XLA's
    # threads, they wait for ever.
    def in_turn(items: Any, shared: Any) -> Any:
        return jax.lax.map(lambda item: function(item, shared), items)

    # Under shard_map each device runs its own cells, and its loops do not wait for other devices.
    # The only communication is at the end, when every host receives all results.
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    own_cells = in_turn if mesh.devices.flat[0].platform == "cpu" else mapped
    sharded = jax.shard_map(
        own_cells, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    return jax.lax.with_sharding_constraint(sharded(items, shared), NamedSharding(mesh, whole))
