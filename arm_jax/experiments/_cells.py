"""A sweep's cells, as the engine runs them."""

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

Outcome = dict[str, Any]  # A cell's entry in each of the result's arrays.


class Wanted(NamedTuple):
    """What to keep of each cell."""

    n_clusters: int | None  # None if nothing is clustered.
    restarts: int
    solutions: bool


class Cells:
    """The problems of one sweep, ready to run, and the `result` that they fill."""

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
        self.result = _empty_result(grid, scored=bool(truths), keep_solutions=wanted.solutions)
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

    def task(self, cell: Cell) -> Callable[[], Outcome]:
        prepared = self._prepared(*self.grid.problem(cell))
        return lambda: _outcome(
            prepared.run(self.settings(cell)), self.grid.alphas, self._key, self._wanted(cell)
        )

    def group(self, cell: Cell) -> Hashable:
        index, model = self.grid.problem(cell)
        return model, tuple(self._shapes[model][index].values()), self._wanted(cell)

    def in_lanes(self, cells: list[Cell], engine: Engine) -> list[Outcome]:
        prepared = [self._prepared(*self.grid.problem(cell)) for cell in cells]
        each: list[dict[str, Any]] = [{"settings": self.settings(cell)} for cell in cells]
        shared = {"alphas": self.grid.alphas, "key": self.key_data}
        for own, problem in zip(each, prepared, strict=True):
            (own if self.data[1:] else shared)["data"] = problem.padded
        outcomes = engine.lanes(_lane_for(self._wanted(cells[0])), each, shared)
        for outcome, problem in zip(outcomes, prepared, strict=True):
            if self.wanted.solutions:
                outcome["solutions"] = problem.unpad(outcome["solutions"])
        return outcomes

    def store(self, cell: Cell, outcome: Outcome) -> None:
        # Scored in this thread: scikit-learn changes the filters for warnings, which threads share.
        scored = self.scored(cell, outcome)
        # The status goes last, so that a cell that Ctrl-C cut short is still pending.
        for name in sorted(scored, key=lambda name: name == "status"):
            getattr(self.result, name)[cell] = scored[name]

    def _prepare(self, index: int, choice: Choice) -> Prepared[Solution]:
        known = self._factors[1] if self._factors[0] == index else None
        settings, shape = self._settings[index, choice], self._shapes[choice][index]
        prepared = Prepared(settings, {"X": self.data[index]}, shape, known)
        self._factors = index, prepared.scaled  # type: ignore[assignment]
        return prepared

    def _wanted(self, cell: Cell) -> Wanted:
        index, _ = self.grid.problem(cell)
        return self.wanted._replace(n_clusters=self.truths[index].k) if self.truths else self.wanted

    def scored(self, cell: Cell, outcome: Outcome) -> Outcome:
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


@functools.cache
def _lane_for(wanted: Wanted) -> Callable[..., Outcome]:
    """The same function for the same wishes, so that sweeps share a compiled program."""

    def lane(own: dict[str, Any], shared: dict[str, Any]) -> Outcome:
        given = shared | own
        solution = run_scaled(given["settings"], given["data"])
        return _outcome(solution, given["alphas"], jax.random.wrap_key_data(given["key"]), wanted)

    return lane


def _empty_result(grid: Grid, *, scored: bool, keep_solutions: bool) -> Sweep:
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
