"""Exact completion from few entries: python -m benchmarks.exact

The part `transition` redraws docs/images/exact_transition.png.
"""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import arm_jax as aj
from benchmarks._process import timed
from benchmarks._table import Rows, run_parts
from benchmarks.recovery import SEEDS, error

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "exact_transition.png"
exact = functools.partial(aj.complete, preset="exact", progress=False)


def planted(seed: int, n: int, rank: int, condition: float, ratio: float) -> Any:
    """Return a random n x n matrix of this rank and condition number, and a random mask.

    The mask has `ratio` entries per degree of freedom, and at least `rank` in each row and column.
    """
    rng = np.random.default_rng(seed)
    U, V = np.linalg.qr(rng.normal(size=(2, n, rank)))[0]
    priority = rng.random((n, n))
    in_column, in_row = (np.sort(priority, axis).take([rank - 1], axis) for axis in (0, 1))
    priority[(priority <= in_column) | (priority <= in_row)] -= 1
    observed = priority < np.sort(priority, None)[int(ratio * rank * (2 * n - rank))]
    return U * np.geomspace(1, 1 / condition, rank) @ V.T, observed


def cells() -> Rows:
    """Of the 30 problems of benchmarks.graduated, those solved for each seed, without `rank=`."""

    def trial(dtype: str, f: Any, rank: int, condition: int, ratio: float, seed: int) -> Any:
        L, observed = planted(seed, 100, rank, condition, ratio)
        found = exact(L.astype(dtype), observed, **f).matrix
        return {"recovered": error(np.asarray(found), L) < (1e-6 if dtype == "float64" else 1e-4)}

    grid = {"rank": [5, 10, 20], "condition": [1, 25], "ratio": [1.2, 1.4, 1.7, 2, 2.5]}
    yield "Surrogate", "float64, to 1e-6", "float32, to 1e-4"
    for name, options in ("log-det", {}), ("arctan", {"surrogate": aj.surrogates.arctan()}):
        axes: Any = {"dtype": ["float64", "float32"], "f": {name: options}, **grid, "seed": SEEDS}
        counts = aj.experiment(trial, axes, progress=False)["recovered"].sum(["f", *grid])
        yield name, *(", ".join(map(str, row)) for row in counts.values)


def speed() -> Rows:
    """Seconds after compiling: 1,000 x 1,000, `rank=5`, 2.5 entries per degree of freedom."""
    L, observed = planted(0, 1000, 5, 10, 2.5)
    exact(L, observed, rank=5)
    aj.complete(L, observed, tol=1e9, progress=False)  # This compiles, and stops at once.
    usual, result = timed(lambda: jax.block_until_ready(aj.complete(L, observed, progress=False)))
    yield "Call", "Condition", "Error", "Steps", "Seconds", "Times faster"
    missed = f"{error(np.asarray(result.matrix), L):.0e}"
    yield "default", 10, missed, result.n_iter, f"{usual:.0f}", 1
    for condition in 1, 10, 1e3, 1e5:
        L, observed = planted(0, 1000, 5, condition, 2.5)
        seconds, result = timed(lambda: jax.block_until_ready(exact(L, observed, rank=5)))  # noqa: B023
        figures = f"{error(np.asarray(result.matrix), L):.0e}", result.n_iter, f"{seconds:.2f}"
        yield "exact", f"{condition:g}", *figures, f"{usual / seconds:.0f}"


def transition() -> Rows:
    """Of four random 1,000 x 1,000 matrices of rank 5, the number recovered to 1e-9."""
    import matplotlib.pyplot as plt

    def trial(condition: float, ratio: float, seed: int) -> dict[str, bool]:
        L, observed = planted(seed, 1000, 5, condition, ratio)
        return {"recovered": error(np.asarray(exact(L, observed, rank=5).matrix), L) < 1e-9}

    ratios = [1.5, 1.6, 1.8, 2.0]
    axes: Any = {"condition": [10, 100_000], "ratio": ratios, "seed": range(4)}
    table = aj.experiment(trial, axes, progress=False)["recovered"]
    ax = aj.plot.intervals(table, x="ratio", hue="condition", over="seed")
    ax.axvline(1.5, color="0.5", linestyle="--", label="MatrixIRLS, as published")
    ax.set(xlabel="observed entries a degree of freedom", ylabel="share recovered, measured here")
    ax.legend(title="condition")
    plt.savefig(PICTURE, dpi=80)
    yield "Condition", *ratios
    for row in table.sum("seed"):
        yield f"{row.condition.item():g}", *row.values


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "No matrix of exactly|The result has rank")
    run_parts({"cells": cells, "speed": speed, "transition": transition}, __doc__)
