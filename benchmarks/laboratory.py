"""The speed of `experiment` and of a user's own surrogate, and how well `learn` does.

Run it as `python -m benchmarks.laboratory`.
"""

import itertools
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import arm_jax as aj
from benchmarks._process import in_new_process, in_turns, timed
from benchmarks._table import Rows, run_parts

AXES: dict[str, Any] = {"rank": [2, 4, 6, 8, 10], "share": [0.05, 0.1, 0.2, 0.3], "seed": range(10)}


def trial(rank: int, share: float, seed: int) -> dict[str, Any]:
    data = aj.datasets.low_rank(seed, (40, 40), rank, corruption=share)
    return {"error": np.linalg.norm(aj.robust_pca(data.M).low_rank - data.clean)}


def grid() -> Rows:
    """The time for 200 trials of `robust_pca` on 40 x 40 matrices, once they are compiled."""
    found = in_new_process(_grid)
    yield "`experiment`, s", "A loop over it"
    yield f"{found['experiment']:.1f}", f"{found['loop'] / found['experiment']:.2f}"


def checking() -> Rows:
    """`check_prox` against the first `solve` for a user's surrogate, each in a new process."""
    solve, check = in_new_process(_first_solve)["first"], in_new_process(_checks)
    yield "First `solve`, s", "First `check_prox` over it", "With a new value"
    yield f"{solve:.1f}", f"{check['first'] / solve:.2f}", f"{check['again'] / solve:.2f}"


def own_prox() -> Rows:
    """The time with a `from_function` surrogate over that with its built-in twin, once compiled."""
    found = in_new_process(_own_over_built_in)
    yield "Call", *found["ratios"]
    for call in found["ratios"]["geman"]:
        yield call, *(f"{each[call]:.1f}" for each in found["ratios"].values())


def learning() -> Rows:
    """Denoising with a learned arctan prox: the excess over the optimal shrinker's error, in %."""
    rng = np.random.default_rng(0)

    def draw(count: int) -> tuple[np.ndarray, np.ndarray]:
        U, V = np.linalg.qr(rng.normal(size=(2, count, 100, 5)))[0]
        clean = U * rng.uniform(0.5, 5, (count, 1, 5)) @ V.mT
        return clean + rng.normal(0, 0.1, clean.shape), clean

    def error_of(noisy: np.ndarray, clean: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return the mean squared error as a function of the shrunk singular values.

        The second result is the singular values of `noisy`, which are to be shrunk.
        """
        U, y, Vt = np.linalg.svd(noisy)
        ideal = np.einsum("kmi,kmn,kin->ki", U, clean, Vt, optimize=True)
        rest = np.sum(clean**2) - np.sum(ideal**2)
        return lambda shrunk: (jnp.sum((shrunk - ideal) ** 2) + rest) / len(y), y

    (training, seen), (test, y) = error_of(*draw(16)), error_of(*draw(200))
    optimal = test(np.sqrt(np.maximum(y**2 - 4, 0)))  # Gavish and Donoho's shrinker (2017).
    yield "Scale", "τ", "Best gradient step", "`learn`"
    for scale, tau in itertools.product((0.3, 1.0, 3.0), (0.5, 1.5, 5.0)):
        start = aj.surrogates.arctan(scale), tau
        fit = aj.learn(lambda p: training(p[0].prox(seen, p[1])), start, progress=False)
        points = fit.path[int(fit.losses.argmin())], fit.parameters
        excess = (100 * (test(f.prox(y, weight)) / optimal - 1) for f, weight in points)
        yield f"{scale:g}", f"{tau:g}", *(f"{x:.1f}" for x in excess)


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


def _own_over_built_in() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    A, E, X = (rng.normal(size=shape) for shape in [(40, 40), (200, 200), (30, 120)])
    M = aj.datasets.low_rank(0, (40, 40), 4, missing=0.5).M
    calls: dict[str, Any] = {
        "`prox_spectral`, 40 × 40": lambda f: aj.prox_spectral(A, 2.0, f),
        "`solve`, 30 × 120": lambda f: aj.solve(X, 1.0, surrogate=f, tol=0).n_iter,
        "`complete`, 40 × 40": lambda f: aj.complete(M, surrogate=f, tol=0, max_iter=100).n_iter,
        "`entrywise(f).prox`, 200 × 200": lambda f: aj.penalties.entrywise(f).prox(3 * E, 2.0),
    }
    formulas = {"geman": lambda s, c: s / (s + c), "arctan": lambda s, c: jnp.arctan(s / c)}
    ratios: dict[str, Any] = {name: {} for name in formulas}
    for (name, formula), (title, call) in itertools.product(formulas.items(), calls.items()):
        own, ours = aj.surrogates.from_function(formula, c=1.0), getattr(aj.surrogates, name)()
        found = in_turns({"own": partial(call, own), "ours": partial(call, ours)}, rounds=9)
        ratios[name][title] = found["own"] / found["ours"]
    return {"ratios": ratios}


def _first_solve() -> dict[str, Any]:
    X, own = np.random.default_rng(0).normal(size=(30, 120)), _own()
    return {"first": timed(lambda: aj.solve(X, 1.0, surrogate=own))[0]}


def _checks() -> dict[str, Any]:
    own = _own()
    first, _ = timed(lambda: aj.check_prox(own, progress=False))
    again, _ = timed(lambda: aj.check_prox(own.replace(g=0.7), progress=False))
    return {"first": first, "again": again}


if __name__ == "__main__":
    run_parts(
        {"grid": grid, "checking": checking, "own_prox": own_prox, "learning": learning}, __doc__
    )
