"""The measurements of `benchmarks.speed`. Each runs in a process of its own."""

import functools
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
import threadpoolctl

import arm_jax as aj
from benchmarks import scale, textbook
from benchmarks._process import timed

Figures = dict[str, Any]

MOTION: dict[str, Any]
FACES: dict[str, Any]
MOTION, FACES = (
    {name: value for name, value in aj.PRESETS[preset].items() if name != "alpha"}
    for preset in ("motion", "faces")
)
LAMS, RHOS = np.geomspace(0.5, 8, 8).tolist(), [1.03, 1.05, 1.1, 1.2]

_COST_EXPONENT = 2.5  # The baseline's time grows about as n to this power on Hopkins 155.


def textbook_hopkins(every: int) -> Figures:
    sequences, subset = _hopkins(1), _hopkins(every)
    figures = _textbook(subset, MOTION)
    whole, part = (sum(s.X.shape[1] ** _COST_EXPONENT for s in x) for x in (sequences, subset))
    return figures | {"count": len(subset), "scale": whole / part}


def textbook_faces() -> Figures:
    return _textbook([_ten_faces()], FACES)


def hopkins_warm(every: int, n_shapes: int | None) -> Figures:
    jax.config.update("jax_enable_x64", True)
    subset = _hopkins(every)
    Xs, options = [each.X for each in subset], {"n_shapes": n_shapes, "progress": False, **MOTION}
    figures, solutions = _cold_and_warm(lambda: aj.solve_many(Xs, **options), 9)
    return figures | {"error": _mean_error(subset, list(map(_labels, subset, solutions)))}


def hopkins_cold(dtype: str) -> Figures:
    jax.config.update("jax_enable_x64", dtype == "float64")
    sequences = aj.datasets.load_hopkins155()
    Xs, counts = [each.X for each in sequences], [each.n_clusters for each in sequences]

    def run() -> list[Any]:
        return [
            each.labels for each in aj.cluster_many(Xs, counts, preset="motion", progress=False)
        ]

    labels, finished = jax.block_until_ready(run()), time.time()
    return {"finished": finished, "warm": timed(run)[0], "error": _mean_error(sequences, labels)}


def hopkins_loop(batched: bool) -> Figures:
    sequences = aj.datasets.load_hopkins155()[::4]
    Xs, counts = [each.X for each in sequences], [each.n_clusters for each in sequences]
    if batched:
        found = aj.cluster_many(Xs, counts, preset="motion", progress=False)
    else:
        found = [aj.cluster(X, k, preset="motion") for X, k in zip(Xs, counts, strict=True)]
    return {"finished": time.time(), "error": _mean_error(sequences, [r.labels for r in found])}


def command_line() -> Figures:
    """Median seconds over three trials, each of which starts with an empty compilation cache."""
    X = aj.datasets.union_of_subspaces(0, dim=2, n_features=12, n_per_subspace=20, noise=0.02).X
    script = (
        "import pandas, sklearn.cluster; "
        "print(*sklearn.cluster.SpectralClustering(3, affinity='nearest_neighbors')"
        ".fit_predict(pandas.read_csv('table.csv')))"
    )
    ours = ["-m", "arm_jax", "cluster", "table.csv", "-k", "3"]
    times: dict[str, list[float]] = {"script": [], "first": [], "later": []}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            header = ",".join(f"m{index}" for index in range(len(X)))
            np.savetxt(Path(folder) / "table.csv", X.T, delimiter=",", header=header, comments="")
            env = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache", "ARM_JAX_NO_CACHE": "0"}
            run = functools.partial(
                subprocess.run, cwd=folder, env=env, check=True, capture_output=True
            )
            for name, arguments in {"script": ["-c", script], "first": ours, "later": ours}.items():
                times[name].append(timed(functools.partial(run, [sys.executable, *arguments]))[0])
    return {name: statistics.median(each) for name, each in times.items()}


def large(method: str) -> Figures:
    X, truth = scale.draw(10_000)
    return _end_to_end(method, X, truth)


def faces_end_to_end(method: str) -> Figures:
    trial = _ten_faces()
    return _end_to_end(method, trial.X, trial.labels)


def faces(dtype: str) -> Figures:
    jax.config.update("jax_enable_x64", dtype == "float64")
    trial = _ten_faces()
    X = trial.X.astype(dtype)
    figures, solution = _cold_and_warm(lambda: aj.solve(X, progress=False, **FACES), 3)
    return figures | {"error": _mean_error([trial], [_labels(trial, solution)])}


def face_products(dtype: str) -> Figures:
    """Two lower bounds on an l1 run's time: its products with X, and its steps without J's prox."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    X = _ten_faces().X.astype(dtype)
    U = jax.device_put(np.linalg.qr(X)[0])
    steps = jax.jit(lambda U: jax.lax.fori_loop(0, 150, lambda _, Z: U.T @ (U @ Z), U.T @ U))
    free = aj.penalties.fro()  # Its prox is one division.
    without_J = _cold_and_warm(lambda: aj.solve(X, penalty=free, tol=0, progress=False, **FACES), 1)
    return {
        "products": _cold_and_warm(lambda: steps(U), 3)[0]["warm"],
        "without_J": without_J[0]["warm"],
    }


def sweep_and_loop() -> Figures:
    jax.config.update("jax_enable_x64", True)
    X = aj.datasets.load_hopkins155()[0].X

    def sweep() -> Any:
        return aj.sweep(X, LAMS, rho=RHOS, preset="motion", progress=False).objective.ravel()

    def loop() -> Any:
        cells = [MOTION | {"lam": lam, "rho": rho} for lam, rho in itertools.product(LAMS, RHOS)]
        return np.array([aj.solve(X, **cell).objective for cell in cells])

    cold, objectives = timed(sweep)
    np.testing.assert_allclose(objectives, loop(), rtol=1e-8)
    warm, looped = np.median([(timed(sweep)[0], timed(loop)[0]) for _ in range(3)], axis=0)
    return {"cold": cold, "warm": warm, "loop": looped}


def memory_growth() -> Figures:
    """Resident megabytes after 100 solves, and after 1,000 more with new data and parameters."""
    rng, resident = np.random.default_rng(0), []
    for count in (100, 1000):
        for _ in range(count):
            aj.solve(rng.normal(size=(20, 100)), rng.uniform(0.1, 1), rho=rng.uniform(1.1, 1.3))
        resident.append(psutil.Process().memory_info().rss / 1e6)
    return {"resident": resident}


def _end_to_end(method: str, X: np.ndarray, truth: np.ndarray) -> Figures:
    def run() -> Any:
        if method != "spectral":
            return np.asarray(aj.cluster(X, len(set(truth)), progress=False).labels)
        from sklearn.cluster import SpectralClustering
        from sklearn.preprocessing import normalize

        with warnings.catch_warnings(action="ignore"):  # The graph may be disconnected.
            peer = SpectralClustering(len(set(truth)), affinity="nearest_neighbors", random_state=0)
            return peer.fit_predict(normalize(X.T))

    seconds, labels = timed(run)
    return {"seconds": seconds, "error": float(aj.clustering_error(truth, labels))}


def _hopkins(every: int) -> list[Any]:
    """Every n-th Hopkins sequence in order of size, so that the subset resembles the whole."""
    by_size = sorted(aj.datasets.load_hopkins155(), key=lambda each: each.X.shape[1])
    return by_size[(len(by_size) - 1) % every // 2 :: every]


def _ten_faces() -> Any:
    return aj.datasets.load_yaleb().trial(range(10))


def _textbook(data: list[Any], options: dict[str, Any]) -> Figures:
    def probe(threads: int | None) -> float:
        with threadpoolctl.threadpool_limits(threads, "blas"):
            X = data[len(data) * 3 // 4].X
            return timed(lambda: textbook.algorithm_1(X, max_iter=5, **options))[0]

    with threadpoolctl.threadpool_limits(min([1, None] * 2, key=probe), "blas"):
        solving, Zs = timed(lambda: [textbook.algorithm_1(each.X, **options).Z for each in data])
        textbook.algorithm_2(np.eye(2), 2)  # Import now, to keep that out of the times.
        clustering, labels = timed(lambda: list(map(textbook.algorithm_2, Zs, map(_count, data))))
    return {"solving": solving, "clustering": clustering, "error": _mean_error(data, labels)}


def _cold_and_warm(run: Callable[[], Any], repeats: int) -> tuple[Figures, Any]:
    cold, result = timed(lambda: jax.block_until_ready(run()))
    warm = [timed(lambda: jax.block_until_ready(run()))[0] for _ in range(repeats)]
    return {"cold": cold, "warm": statistics.median(warm)}, result


def _count(data: Any) -> int:
    return len(np.unique(data.labels))


def _labels(data: Any, solution: aj.Solution) -> Any:
    return aj.spectral_clustering(aj.affinity(solution), _count(data))


def _mean_error(data: list[Any], labels: list[Any]) -> float:
    return float(np.mean(list(map(aj.clustering_error, (each.labels for each in data), labels))))
