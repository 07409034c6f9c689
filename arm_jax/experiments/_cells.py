"""The work in a sweep's cells: solve ARM, cluster the samples, and score the clusters.

A cell is one combination of the swept values. `_engine.Engine` decides when and where each runs.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from arm_jax._core import check_fits
from arm_jax.clustering import GRAPH_COPIES, labels_of
from arm_jax.experiments._engine import Cell, Engine
from arm_jax.experiments._grid import Choice, Grid
from arm_jax.experiments._labelled import Truth
from arm_jax.experiments._sweep_file import MEASURES, SCORES
from arm_jax.experiments._sweep_result import PENDING, Sweep
from arm_jax.models import Settings, Solution
from arm_jax.solver import Prepared, has_failed, plan_sizes, run_scaled

Outcome = dict[str, Any]  # One cell's value for each of the result's arrays, by name.


class Wanted(NamedTuple):
    """What to compute from each cell's solution.

    Calling this object solves one cell under `vmap`. It is a static argument of `jit`, and equal
    tuples are the same argument, so a later sweep with equal fields reuses the compiled program.
    """

    n_clusters: int | None  # None if the samples are not clustered.
    restarts: int
    solutions: bool  # Whether the whole `Solution` is kept.

    def __call__(self, own: dict[str, Any], shared: dict[str, Any]) -> Outcome:
        given = shared | own
        solution = run_scaled(given["settings"], given["data"])
        return self.outcome(solution, given["alphas"], jax.random.wrap_key_data(given["key"]))

    def outcome(self, solution: Solution, alphas: Any, key: Array) -> Outcome:
        """Return the solution's rank, status etc. and, as "labels", its clusters for each alpha."""
        outcome = {name: getattr(solution, name) for name in MEASURES}
        if self.n_clusters:
            label = functools.partial(
                labels_of, solution, k=self.n_clusters, key=key, restarts=self.restarts
            )
            is_traced, flat = isinstance(alphas, jax.Array), alphas.reshape(-1)
            outcome["labels"] = jax.lax.map(label, flat) if is_traced else list(map(label, flat))
        return outcome | ({"solutions": solution} if self.solutions else {})


class Cells:
    """The cells of one sweep, with the methods that `Engine.run` calls to fill `result`.

    A problem is a pair of a data set's index and a choice of surrogate, loss and penalty. Cells of
    one problem differ only in numeric parameters, and share their factorised and padded data.
    """

    def __init__(
        self,
        data: list[Any],
        truths: list[Truth],
        grid: Grid,
        wanted: Wanted,
        key: Array,
        vectorize: bool,
    ) -> None:
        self.data, self.truths, self.grid, self.wanted = data, truths, grid, wanted
        self._key, self.key_data = key, np.asarray(jax.random.key_data(key))
        self.result = _empty_result(grid, scored=bool(truths), keep_solutions=wanted.solutions)
        runs = len(grid.cells()) / len(data) / len(grid.models)
        # To run under one `vmap`, all data sets must be padded to a single shape.
        self._shapes = {
            choice: plan_sizes(
                settings, [{"X": X} for X in data], runs=runs, most=1 if vectorize else None
            )
            for choice, settings in grid.models.items()
        }
        self._settings = {
            (index, choice): settings.for_data(X.shape)
            for index, X in enumerate(data)
            for choice, settings in grid.models.items()
        }
        # Cells come sorted by problem, so it is enough to remember the last problem's padded data,
        # and the last data set's factorisation.
        self._prepared = functools.lru_cache(maxsize=1)(self._prepare)
        self._factors: dict[int, Any] = {}
        shape = m, n = np.max([X.shape for X in data], axis=0).tolist()
        self.bytes_each = max(settings.bytes_needed(shape) for settings in grid.models.values())
        if truths:
            cure = "Sweep without labels, or on a subset of the samples."
            check_fits("Scoring a cell", (n, n), data[0].dtype, cure, copies=GRAPH_COPIES)
            self.bytes_each += GRAPH_COPIES * n * n * data[0].dtype.itemsize

    def settings(self, cell: Cell) -> Settings:
        return self._settings[self.grid.problem(cell)].with_numbers(self.grid.numbers(cell))

    def task(self, cell: Cell) -> Callable[[], Outcome]:
        prepared = self._prepared(*self.grid.problem(cell))
        return lambda: self._wanted(cell).outcome(
            prepared.run(self.settings(cell)), self.grid.alphas, self._key
        )

    def group(self, cell: Cell) -> Hashable:
        index, choice = self.grid.problem(cell)
        return choice, tuple(self._shapes[choice][index].values()), self._wanted(cell)

    def vectorized(self, cells: list[Cell], engine: Engine) -> list[Outcome]:
        prepared = [self._prepared(*self.grid.problem(cell)) for cell in cells]
        items: list[dict[str, Any]] = [{"settings": self.settings(cell)} for cell in cells]
        shared = {"alphas": self.grid.alphas, "key": self.key_data}
        for item, problem in zip(items, prepared, strict=True):
            # A single data set is passed once, and not copied for each cell.
            (item if self.data[1:] else shared)["data"] = problem.padded
        outcomes = engine.vmap(self._wanted(cells[0]), items, shared)  # type: ignore[arg-type]
        if self.wanted.solutions:
            for outcome, problem in zip(outcomes, prepared, strict=True):
                outcome["solutions"] = problem.unpad(outcome["solutions"])
        return outcomes

    def store(self, cell: Cell, outcome: Outcome) -> None:
        # Scoring happens here, in the main thread, because it changes Python's warning filters,
        # which all threads share.
        scored = self.scored(cell, outcome)
        # The status is written last. If Ctrl-C interrupts this loop, the cell is still pending.
        for name in sorted(scored, key=lambda name: name == "status"):
            getattr(self.result, name)[cell] = scored[name]

    def scored(self, cell: Cell, outcome: Outcome) -> Outcome:
        """Return the outcome with its clusters replaced by their error, NMI and ARI."""
        found = outcome.pop("labels", None)
        if found is not None and not has_failed(outcome["status"]):
            scores = list(map(self.truths[self.grid.problem(cell)[0]].scores, found))
            for name in SCORES:
                outcome[name] = np.reshape([each[name] for each in scores], self.grid.alphas.shape)
        if self.wanted.solutions:
            outcome["solutions"] = jax.device_put(outcome["solutions"])
        return outcome

    def _prepare(self, index: int, choice: Choice) -> Prepared[Solution]:
        settings, shape = self._settings[index, choice], self._shapes[choice][index]
        prepared = Prepared(settings, {"X": self.data[index]}, shape, self._factors.get(index))
        self._factors = {index: prepared.scaled}
        return prepared

    def _wanted(self, cell: Cell) -> Wanted:
        """Return `wanted` with the number of clusters of the cell's own data set."""
        index, _ = self.grid.problem(cell)
        return self.wanted._replace(n_clusters=self.truths[index].k) if self.truths else self.wanted


def _empty_result(grid: Grid, *, scored: bool, keep_solutions: bool) -> Sweep:
    """Return a `Sweep` in which every cell is pending."""
    shape = tuple(map(len, grid.axes.values()))
    scores: dict[str, Any] = {name: np.full(shape, np.nan) for name in SCORES if scored}
    return Sweep(
        grid.axes,
        objective=np.full(shape, np.nan, grid.alphas.dtype),
        n_iter=np.zeros(shape, np.int32),
        rank=np.zeros(shape, np.int32),
        kkt_residual=np.full(shape, np.nan, grid.alphas.dtype),
        status=np.full(shape, PENDING, np.int32),
        solutions=np.empty(shape, object) if keep_solutions else None,
        _choices=grid.choices,
        **scores,
    )
