"""The laboratory's speed: python -m benchmarks.laboratory"""

import itertools
from typing import Any

import numpy as np

import arm_jax as aj
from benchmarks._process import in_new_process, in_turns, timed
from benchmarks._table import Rows, run_parts

AXES: dict[str, Any] = {"rank": [2, 4, 6, 8, 10], "share": [0.05, 0.1, 0.2, 0.3], "seed": range(10)}


def trial(rank: int, share: float, seed: int) -> dict[str, Any]:
    data = aj.datasets.low_rank(seed, (40, 40), rank, corruption=share)
    return {"error": np.linalg.norm(aj.robust_pca(data.M).low_rank - data.clean)}


def grid() -> Rows:
    """200 trials of `robust_pca` on 40 x 40, warm."""
    found = in_new_process(_grid)
    yield "`experiment`, s", "A loop over it"
    yield f"{found['experiment']:.1f}", f"{found['loop'] / found['experiment']:.2f}"


def checking() -> Rows:
    """A surrogate of one's own, each side in a new process."""
    solve, check = in_new_process(_first_solve)["first"], in_new_process(_checks)
    yield "First `solve`, s", "First `check_prox` over it", "With a new value"
    yield f"{solve:.1f}", f"{check['first'] / solve:.2f}", f"{check['again'] / solve:.2f}"


def _grid() -> dict[str, Any]:
    return in_turns(
        {
            "experiment": lambda: aj.experiment(trial, AXES, progress=False),
            "loop": lambda: [trial(*cell) for cell in itertools.product(*AXES.values())],
        },
        rounds=3,
    )


def _own() -> Any:
    return aj.surrogates.from_function(lambda s, g: s / (s + g), g=0.5)


def _first_solve() -> dict[str, Any]:
    X, own = np.random.default_rng(0).normal(size=(30, 120)), _own()
    return {"first": timed(lambda: aj.solve(X, 1.0, surrogate=own))[0]}


def _checks() -> dict[str, Any]:
    own = _own()
    first, _ = timed(lambda: aj.check_prox(own, progress=False))
    again, _ = timed(lambda: aj.check_prox(own.replace(g=0.7), progress=False))
    return {"first": first, "again": again}


if __name__ == "__main__":
    run_parts({"grid": grid, "checking": checking}, __doc__)
