"""Time the spectral prox against PyProximal and NumPy: python -m benchmarks.prox

The penalty is the nuclear norm, which all three have. Each time is a median over calls after
compilation, and all the times in a row come from one process.
"""

import functools
import itertools
from typing import Any

import jax
import numpy as np

import arm_jax as aj
from benchmarks._process import in_new_process, in_turns
from benchmarks._table import Rows, run_parts

NUCLEAR = aj.penalties.spectral(aj.surrogates.nuclear())


def by_numpy(A: np.ndarray, tau: float) -> np.ndarray:
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    return (U * np.maximum(s - tau, 0)[..., None, :]) @ Vt


def by_pyproximal(A: np.ndarray, tau: float) -> np.ndarray:
    import pyproximal

    operator, matrices = pyproximal.Nuclear(A.shape[-2:]), A.reshape(-1, *A.shape[-2:])
    return np.reshape([operator.prox(each.ravel(), tau) for each in matrices], A.shape)


def exact() -> Rows:
    """Time `prox` on rank 10 plus noise of 0.1, with tau just above the noise.

    Errors are relative, against NumPy in float64.
    """
    yield "Input", "`prox`, ms", "PyProximal over it", "NumPy over it", "Error", "An SVD's"
    for shape, dtype in itertools.product([(2000, 200), (2000, 36, 70)], ["float32", "float64"]):
        found = in_new_process(_exact, shape, dtype)
        ratios = (f"{found[peer] / found['ours']:.1f}" for peer in ("pyproximal", "numpy"))
        name, errors = f"{' × '.join(f'{x:,}' for x in shape)}, {dtype}", found["errors"]
        yield name, f"{1e3 * found['ours']:.0f}", *ratios, *(f"{x:.0e}" for x in errors)


def warm() -> Rows:
    """Time `warm_prox` on a 1,000 x 1,000 float32 matrix that moves by a thousandth each call."""
    peers = "prox", "pyproximal", "numpy"
    yield "Rank", "`warm_prox`, ms", "`prox` over it", "PyProximal", "NumPy", "Error"
    for rank in (10, 40, 150):
        found = in_new_process(_warm, rank)
        ratios = (f"{found[peer] / found['ours']:.1f}" for peer in peers)
        yield rank, f"{1e3 * found['ours']:.0f}", *ratios, f"{found['error']:.0e}"


def cliffs() -> Rows:
    """Check that `warm_prox` stays fast at every noise level, on 1,000 x 1,000 float32 matrices.

    Each cell is the time of `prox` divided by that of `warm_prox`. The noise level is relative to
    the entries. The threshold is twice the largest singular value of the noise, but at most 80, so
    that the signal survives. The last column is the largest relative difference of the results.
    """
    levels, rng = [1e-6, 1e-4, 1e-2, 1.0], np.random.default_rng(0)
    yield "Surrogate", "Rank", *(f"Noise {level:g}" for level in levels), "Difference"
    usual = None
    for name, rank in ("arctan", 3), ("arctan", 10), ("arctan", 40), ("nuclear", 10), ("mcp", 10):
        L = rng.normal(size=(1000, rank)) @ rng.normal(size=(rank, 1000)) / rank**0.5
        ratios, errors = [], []
        for level in levels:
            A = jax.device_put(np.float32(L + level * rng.normal(size=L.shape)))
            edge = min(4 * level * 1000**0.5, 80)
            surrogate, tau = {
                "arctan": (aj.surrogates.arctan(3 * edge), 3 * edge**2),
                "nuclear": (aj.surrogates.nuclear(), edge),
                "mcp": (aj.surrogates.mcp(edge), 1.0),
            }[name]
            penalty = aj.penalties.spectral(surrogate)
            usual = usual or in_turns({"prox": functools.partial(penalty.prox, A, tau)}, 3)["prox"]
            _, state = penalty.warm_prox(A, tau, penalty.warm_start(A))
            call = functools.partial(penalty.warm_prox, A, tau, state)
            ratios.append(f"{usual / in_turns({'warm': call}, 3)['warm']:.0f}")
            errors.append(_error(call()[0], np.asarray(penalty.prox(A, tau))))
        yield f"`{name}`", rank, *ratios, f"{max(errors):.0e}"


def models() -> Rows:
    """Time the models on 2,000 x 2,000 of rank 10, with 10 % corrupted or 70 % missing."""
    yield "Model", "Seconds", "Steps", "Error"
    graduated = functools.partial(aj.robust_pca, preset="graduated")
    cases: dict[str, Any] = {
        "`robust_pca`": (aj.robust_pca, {"corruption": 0.1}),
        "The same, graduated": (graduated, {"corruption": 0.1}),
        "`complete`": (aj.complete, {"missing": 0.7}),
    }
    for name, (model, spoilt) in cases.items():
        data = aj.datasets.low_rank(0, (2000, 2000), 10, **spoilt)
        results: list[Any] = []
        seconds = in_turns({"run": lambda: results.append(model(data.M, progress=False))}, 1)  # noqa: B023
        error = _error(results[0].low_rank, data.clean)
        yield name, f"{seconds['run']:.1f}", results[0].n_iter, f"{error:.0e}"


def _noisy(shape: tuple[int, ...], rank: int, seed: int = 0) -> tuple[np.ndarray, float]:
    """Return a low-rank matrix plus noise, and a tau 1.5 times the spectral norm of the noise."""
    rng, (*batch, m, n) = np.random.default_rng(seed), shape
    L = rng.normal(size=(*batch, m, rank)) @ rng.normal(size=(*batch, rank, n)) / rank**0.5
    return L + 0.1 * rng.normal(size=shape), 0.15 * (m**0.5 + n**0.5)


def _exact(shape: tuple[int, ...], dtype: str) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    A, tau = _noisy(shape, 10)
    A = A.astype(dtype)
    methods: dict[str, Any] = {"ours": NUCLEAR.prox, "pyproximal": by_pyproximal, "numpy": by_numpy}
    truth = by_numpy(A.astype(float).mT, tau).mT
    U, s, Vt = jax.numpy.linalg.svd(A, full_matrices=False)  # NumPy's always works in float64.
    plain = (U * np.maximum(s - tau, 0)[..., None, :]) @ Vt
    # Each library is timed on its own, since the spinning threads of one would slow the next.
    times = {k: in_turns({k: lambda f=f: f(A, tau)})[k] for k, f in methods.items()}  # type: ignore[misc]
    return times | {"errors": [_error(Z, truth) for Z in (NUCLEAR.prox(A, tau), plain)]}


def _warm(rank: int) -> dict[str, Any]:
    (A, tau), (B, _) = (_noisy((1000, 1000), rank, seed) for seed in (0, 1))
    path = [jax.device_put(np.float32(np.cos(t) * A + np.sin(t) * B)) for t in np.r_[:21] / 1e3]
    last, upcoming, state = np.asarray(path[-1]), iter(path), [None, NUCLEAR.warm_start(path[0])]

    def step() -> Any:
        state[:] = NUCLEAR.warm_prox(next(upcoming), tau, state[1])
        return state

    times = in_turns({"ours": step}, len(path) - 1)
    methods: dict[str, Any] = {"prox": NUCLEAR.prox, "pyproximal": by_pyproximal, "numpy": by_numpy}
    times |= {k: in_turns({k: lambda f=f: f(last, tau)}, 3)[k] for k, f in methods.items()}  # type: ignore[misc]
    return times | {"error": _error(state[0], by_numpy(last.astype(float), tau))}


def _error(found: Any, truth: Any) -> float:
    return float(np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth))


if __name__ == "__main__":
    run_parts({"exact": exact, "warm": warm, "cliffs": cliffs, "models": models}, __doc__)
