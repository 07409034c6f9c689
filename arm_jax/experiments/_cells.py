"""Running a sweep's cells: one a core, in `vmap` lanes, or spread over a mesh."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from arm_jax._core import check_fits, tuned_jit
from arm_jax.clustering import GRAPH_COPIES, labels_of
from arm_jax.experiments._grid import Cell, Choice, Grid
from arm_jax.experiments._labelled import Truth
from arm_jax.experiments._sweep_file import MEASURES, SCORES
from arm_jax.models import Factorised, Settings, Solution
from arm_jax.solver import AXIS, Prepared, has_failed, plan_sizes, run_many, run_scaled

Outcome = dict[str, Any]  # A cell's entry in each of the result's arrays.


class Wanted(NamedTuple):
    """What to keep of each cell."""

    n_clusters: int | None  # None if nothing is clustered.
    restarts: int
    solutions: bool


class Cells:
    """The problems of one sweep, ready to run."""

    def __init__(
        self,
        data: list[Any],
        truths: list[Truth],
        grid: Grid,
        wanted: Wanted,
        key: Array,
        lanes: bool,
    ) -> None:
        self.data, self.truths, self.grid, self.wanted = data, truths, grid, wanted
        self.key_data = np.asarray(jax.random.key_data(key))
        self._key, self._factors = key, (-1, None)
        runs = len(grid.cells()) / len(data) / len(grid.models)
        self._shapes = {
            model: plan_sizes(
                settings, [{"X": X} for X in data], runs=runs, most=1 if lanes else None
            )
            for model, settings in grid.models.items()
        }
        self._settings = {
            (index, model): settings.for_data(X.shape)
            for index, X in enumerate(data)
            for model, settings in grid.models.items()
        }
        self._prepared = functools.lru_cache(maxsize=1)(self._prepare)
        shape = m, n = np.max([X.shape for X in data], axis=0).tolist()
        self.bytes_each = max(settings.bytes_needed(shape) for settings in grid.models.values())
        if truths:
            cure = "Sweep without labels, or on a subset of the samples."
            check_fits("Scoring a cell", (n, n), data[0].dtype, cure, copies=GRAPH_COPIES)
            self.bytes_each += GRAPH_COPIES * n * n * data[0].dtype.itemsize

    def settings(self, cell: Cell) -> Settings:
        return self._settings[self.grid.problem(cell)].with_numbers(self.grid.numbers(cell))

    def program(self, cell: Cell) -> tuple[Any, ...]:
        """Cells can share `vmap` lanes if this is the same for them."""
        index, model = self.grid.problem(cell)
        return model, tuple(self._shapes[model][index].values()), self._wanted(cell)

    def run_on_cores(self, cells: list[Cell], bar: Any = None) -> list[Outcome]:
        def run(job: tuple[Cell, Prepared[Solution]]) -> Outcome:
            cell, prepared = job
            solution = prepared.run(self.settings(cell))
            return _outcome(solution, self.grid.alphas, self._key, self._wanted(cell))

        jobs = [(cell, self._prepared(*self.grid.problem(cell))) for cell in cells]
        # Scored in this thread: scikit-learn changes the filters for warnings, which threads share.
        return list(map(self._scored, cells, run_many(run, jobs, self.bytes_each, bar)))

    def run_in_lanes(self, cells: list[Cell], lanes: int, mesh: Mesh | None) -> list[Outcome]:
        """One call for all cells. A short chunk is filled up, so that it needs no new program."""

        def stack(items: list[Any]) -> Any:
            filled = [*items, *[items[-1]] * (lanes - len(items))]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *filled)

        prepared = [self._prepared(*self.grid.problem(cell)) for cell in cells]
        data = stack([each.padded for each in prepared]) if self.data[1:] else prepared[0].padded
        settings, wanted = stack([self.settings(cell) for cell in cells]), self._wanted(cells[0])
        stacked = jax.device_get(
            _lanes(data, settings, self.grid.alphas, self.key_data, wanted, mesh)
        )
        outcomes = [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(cells))]
        for outcome, each in zip(outcomes, prepared, strict=True):
            if wanted.solutions:
                outcome["solutions"] = each.unpad(outcome["solutions"])
        return list(map(self._scored, cells, outcomes))

    def _prepare(self, index: int, choice: Choice) -> Prepared[Solution]:
        known = self._factors[1] if self._factors[0] == index else None
        settings, shape = self._settings[index, choice], self._shapes[choice][index]
        prepared = Prepared(settings, {"X": self.data[index]}, shape, known)
        self._factors = index, prepared.scaled  # type: ignore[assignment]
        return prepared

    def _wanted(self, cell: Cell) -> Wanted:
        index, _ = self.grid.problem(cell)
        return self.wanted._replace(n_clusters=self.truths[index].k) if self.truths else self.wanted

    def _scored(self, cell: Cell, outcome: Outcome) -> Outcome:
        found = outcome.pop("labels", None)
        if found is not None and not has_failed(outcome["status"]):
            scores = list(map(self.truths[self.grid.problem(cell)[0]].scores, found))
            for name in SCORES:
                outcome[name] = np.reshape([each[name] for each in scores], self.grid.alphas.shape)
        if self.wanted.solutions:
            outcome["solutions"] = jax.device_put(outcome["solutions"])
        return outcome


def _outcome(solution: Solution, alphas: Any, key: Array, wanted: Wanted) -> Outcome:
    outcome = {name: getattr(solution, name) for name in MEASURES}
    if wanted.n_clusters:
        label = functools.partial(
            labels_of, solution, k=wanted.n_clusters, key=key, restarts=wanted.restarts
        )
        on_device, flat = isinstance(alphas, jax.Array), alphas.reshape(-1)
        outcome["labels"] = jax.lax.map(label, flat) if on_device else list(map(label, flat))
    return outcome | ({"solutions": solution} if wanted.solutions else {})


@functools.partial(tuned_jit, static_argnums=(4, 5))
def _lanes(
    data: Factorised, cells: Settings, alphas: Any, key: Any, wanted: Wanted, mesh: Mesh | None
) -> Outcome:
    def lane(data: Factorised, settings: Settings, alphas: Array, key: Array) -> Outcome:
        solution = run_scaled(settings, data)
        return _outcome(solution, alphas, jax.random.wrap_key_data(key), wanted)

    shared = data.X.ndim == 2
    lanes = jax.vmap(lane, in_axes=(None if shared else 0, 0, None, None))
    if mesh is None:
        return lanes(data, cells, alphas, key)
    # Each device loops on its own; the only traffic is the results, to every host.
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    in_specs = (whole if shared else split, split, whole, whole)
    spread = jax.shard_map(lanes, mesh=mesh, in_specs=in_specs, out_specs=split, check_vma=False)
    outcomes = spread(data, cells, alphas, key)
    return jax.lax.with_sharding_constraint(outcomes, NamedSharding(mesh, whole))
