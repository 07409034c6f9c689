"""Compare graduated surrogates with the defaults: python -m benchmarks.graduated

Everything runs in float32. The presets were chosen on seeds 10 and 11.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import arm_jax as aj
from benchmarks._process import timed
from benchmarks._table import Rows, run_parts
from benchmarks.recovery import RECOVERED, SEEDS, corrupted, error, planted

PRESETS = {"defaults": None, "graduated": "graduated"}


def cells() -> Rows:
    """Count the 100 x 100 problems in a grid of difficulties that each preset recovers.

    There is one count for each seed. The last column compares the time for the whole grid.
    """

    def separated(preset: Any, rank: int, share: float, seed: int) -> dict[str, bool]:
        M, L = corrupted(seed, 100, 100, rank, share)
        found = aj.robust_pca(M, preset=preset, progress=False).low_rank
        return {"recovered": error(np.asarray(found), L) < RECOVERED}

    def completed(preset: Any, rank: int, fall: int, ratio: float, seed: int) -> dict[str, bool]:
        rng = np.random.default_rng(seed)
        U, V = np.linalg.qr(rng.normal(size=(2, 100, rank)))[0]
        L = U * np.geomspace(1, 1 / fall, rank) @ V.T
        observed = rng.permutation(L.size).reshape(L.shape) < ratio * rank * (200 - rank)
        found = aj.complete(L, observed, preset=preset, progress=False).matrix
        return {"recovered": error(np.asarray(found), L) < 1e-2}

    errors = {"rank": [5, 10, 20, 30, 40], "share": [0.05, 0.1, 0.2, 0.3, 0.4]}
    gaps = {"rank": [5, 10, 20], "fall": [1, 25], "ratio": [1.2, 1.4, 1.7, 2, 2.5]}
    grids: dict[str, tuple[Callable[..., Any], Any]] = {
        "Robust PCA, of 25": (separated, errors),
        "Completion, of 30": (completed, gaps),
    }
    yield "Cells", "Defaults", "Graduated", "Its time over theirs"
    for name, (trial, axes) in grids.items():
        counts, seconds = [], []
        for preset in PRESETS.values():
            trial(preset, *(values[0] for values in axes.values()), 0)  # Compile first.
            whole = {"preset": [preset], **axes, "seed": SEEDS}
            elapsed, table = timed(lambda: aj.experiment(trial, whole, progress=False))  # noqa: B023
            counts.append(", ".join(map(str, table["recovered"].sum(["preset", *axes]).values)))
            seconds.append(elapsed)
        yield name, *counts, f"{seconds[1] / seconds[0]:.1f}"


def noise() -> Rows:
    """Report the median relative error on noisy 100 x 100 matrices. The noise level is given."""

    def trial(case: tuple[str, int, float], level: float, preset: Any, seed: int) -> dict[str, Any]:
        model, rank, share = case
        L, rng = planted(seed, 100, 100, rank)
        M, hit = L + level * rng.normal(size=L.shape), rng.random(L.shape) < share
        M += np.where(hit, np.nan if model == "complete" else rng.uniform(-5, 5, L.shape), 0)
        found = getattr(aj, model)(M, noise=level, preset=preset, progress=False).low_rank
        return {"error": error(np.asarray(found), L)}

    cases = {
        "Rank 5, 10 % errors": ("robust_pca", 5, 0.1),
        "Rank 20, 20 % errors": ("robust_pca", 20, 0.2),
        "Rank 5, 60 % gaps": ("complete", 5, 0.6),
        "Rank 10, 70 % gaps": ("complete", 10, 0.7),
    }
    levels = [0.01, 0.1, 0.3]
    axes: dict[str, Any] = {"case": cases, "level": levels, "preset": PRESETS, "seed": SEEDS}
    table = aj.experiment(trial, axes, progress=False)["error"].median("seed")
    yield "Defaults → graduated", *(f"Noise {level}" for level in levels)
    for name, row in zip(cases, table.values, strict=True):
        yield name, *("{:.3f} → {:.3f}".format(*pair) for pair in row)


def clustering() -> Rows:
    """Report the mean clustering error in per cent on the paper's benchmarks, at its settings."""
    motions = [(each.X, each.labels) for each in aj.datasets.load_hopkins155()]
    trials = map(aj.datasets.load_yaleb().trial, aj.datasets.yaleb_trials(10))
    benchmarks = {
        "Hopkins 155": ("motion", motions),
        "Yale B, 10 subjects": ("faces", [(each.X, each.labels) for each in trials]),
    }
    surrogates = [aj.surrogates.arctan(), aj.surrogates.graduated()]
    yield "Benchmark", "`arctan()`", "`graduated()`"
    for name, (preset, sets) in benchmarks.items():
        Xs, labels = zip(*sets, strict=True)
        found = aj.sweep(Xs, preset=preset, labels=labels, surrogate=surrogates, progress=False)
        yield name, *(f"{100 * x:.2f}" for x in found.to_xarray()["error"].mean("dataset").values)


if __name__ == "__main__":
    run_parts({"cells": cells, "noise": noise, "clustering": clustering}, __doc__)
