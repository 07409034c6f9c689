"""Running one method over a benchmark's trials, so that a killed run resumes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import arm_jax as aj
from arm_jax._core import progress_bar
from arm_jax.prox import BUILTIN
from paper_figures import store
from paper_figures.protocol import Benchmark, Trial
from paper_figures.store import Score

ARM, NUCLEAR = "ARM", "Nuclear"
METHODS = ("LRR", "SSC", "LSA", "LRSC", "SCC", NUCLEAR, ARM)


class Variant(NamedTuple):
    """A further column of a table: one of the methods, with other data or other settings."""

    algorithm: str
    benchmark: str  # The variant runs only on this benchmark.
    settings: dict[str, Any] = {}


VARIANTS = {
    # The paper gives ARM a row of ones under the trajectories, and LRR none.
    "LRR+ones": Variant("LRR", "motion"),
    "ARM-ones": Variant(ARM, "motion"),
    "LRSC+sparse": Variant("LRSC", "faces", {"tau": 0.07, "gamma": 0.005}),
}
# ARM's model with each built-in surrogate, at that surrogate's default parameters.
SURROGATES = {NUCLEAR: aj.surrogates.nuclear, ARM: aj.surrogates.arctan} | {
    name: BUILTIN[name] for name in sorted(BUILTIN.keys() - {"nuclear", "arctan"})
}
# On the motion data, these methods do not get the row of ones that the loader appends to X.
_WITHOUT_ONES = ("LRR", "SSC", "LSA", "SCC", "ARM-ones")


class Run(NamedTuple):
    """A method on a benchmark, with that benchmark's preset. `lam` overrides the preset's."""

    benchmark: str
    method: str
    dtype: str
    lam: float | None = None

    @property
    def name(self) -> str:
        return f"{self.method}-{self.dtype}" + ("" if self.lam is None else f"-lam{self.lam:g}")

    @property
    def algorithm(self) -> str:
        return VARIANTS[self.method].algorithm if self.method in VARIANTS else self.method

    def path(self, folder: Path) -> Path:
        return folder / "trials" / self.benchmark / f"{self.name.lower()}.csv"

    @property
    def settings(self) -> dict[str, Any]:
        if self.algorithm in SURROGATES:
            preset = aj.PRESETS[self.benchmark]
        else:
            preset = aj.baselines.PRESETS[self.algorithm.lower()][self.benchmark]
        own = VARIANTS[self.method].settings if self.method in VARIANTS else {}
        return {**preset, **own, **({} if self.lam is None else {"lam": self.lam})}

    def data(self, trial: Trial) -> np.ndarray:
        bare = self.benchmark == "motion" and self.method in _WITHOUT_ONES
        return (trial.X[:-1] if bare else trial.X).astype(self.dtype)

    def cluster(self, trial: Trial) -> np.ndarray:
        """Return the method's labels. The method is told only X and the number of clusters."""
        X, k = self.data(trial), trial.n_clusters
        with jax.enable_x64(self.dtype == "float64"):
            if self.algorithm in SURROGATES:
                return np.asarray(aj.cluster(X, k, progress=False, **_arm_options(self)).labels)
            method = getattr(aj.baselines, self.algorithm.lower())
            return np.asarray(method(X, k, **self.settings).labels)


def measure(run: Run, benchmark: Benchmark, names: list[str], folder: Path) -> list[Score]:
    """Return the named trials' scores. Trials that `folder` lacks are run, and saved one by one."""
    path = run.path(folder)
    scores = store.resume(path, Score, {"settings": run.settings, "data": benchmark.digest})
    if pending := [name for name in names if name not in scores]:
        for trial, labels in _outcomes(run, benchmark, pending, len(names)):
            if labels.min() < 0:
                raise ValueError(f"{run.name} failed on {trial.name}. Try --dtype float64.")
            wrong = round(float(aj.clustering_error(trial.labels, labels)) * len(labels))
            scores[trial.name] = Score(trial.name, trial.n_clusters, len(labels), wrong)
            store.append(path, scores[trial.name])
    return [scores[name] for name in names]


def _outcomes(
    run: Run, benchmark: Benchmark, pending: list[str], total: int
) -> Iterator[tuple[Trial, np.ndarray]]:
    if run.benchmark == "motion" and run.algorithm in SURROGATES:
        # The sequences have many shapes. `cluster_many` pads them to a few, so that they do not
        # each need compiling, and then all of them together take only seconds.
        trials = [benchmark.load(name) for name in pending]
        Xs, counts = [run.data(t) for t in trials], [t.n_clusters for t in trials]
        with jax.enable_x64(run.dtype == "float64"):
            results = aj.cluster_many(Xs, counts, progress=True, **_arm_options(run))
        yield from zip(trials, (np.asarray(result.labels) for result in results), strict=True)
        return
    title = f"{run.benchmark}, {run.name}"
    with progress_bar(total, title, "trial", True, done=total - len(pending)) as bar:
        for trial in map(benchmark.load, pending):
            yield trial, run.cluster(trial)
            bar.update()


def _arm_options(run: Run) -> dict[str, Any]:
    return {"surrogate": SURROGATES[run.algorithm](), **run.settings}
