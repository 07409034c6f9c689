"""`recover` on real data, and the speed of `minimize`.

Run it as `python -m benchmarks.splitting`, after `pip install ".[benchmarks]"`, with ARM_JAX_DATA
set to the folder that holds `views/` and `tensors/`.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import arm_jax as aj
from benchmarks._process import in_new_process, in_turns, timed
from benchmarks._sets import stored
from benchmarks._table import Rows, run_parts
from benchmarks.recovery import NUCLEAR, corrupted, error

ACCURACY = 1e-3  # The relative error of the low-rank part at which the solvers are timed.


class Task(NamedTuple):
    arguments: dict[str, Any]  # The keyword arguments of `recover`.
    score: Callable[[np.ndarray], float]
    rival: tuple[str, Callable[[], Any]]  # The name of another method, and a call that runs it.


def _rmse_in_gaps(y: np.ndarray, truth: np.ndarray) -> Callable[[np.ndarray], float]:
    return lambda x: math.sqrt(np.nanmean((x - truth)[np.isnan(y)] ** 2))


def _interpolated(y: np.ndarray) -> np.ndarray:
    """Interpolate linearly. Outside the convex hull of the observed entries, copy the nearest."""
    from scipy.interpolate import griddata

    known, places = ~np.isnan(y), tuple(np.indices(y.shape))
    linear, nearest = (
        griddata(np.argwhere(known), y[known], places, method) for method in ("linear", "nearest")
    )
    return np.where(np.isnan(linear), nearest, linear)


def tensor(name: str, mask: str, **options: Any) -> Task:
    file = stored("tensors", name)
    y = np.where(file[mask], file["values"], np.nan)
    rival = "`complete_tensor`", lambda: aj.complete_tensor(y, progress=False).low_rank
    return Task({"y": y} | options, _rmse_in_gaps(y, file["values"]), rival)


def ngsim() -> Task:
    file = stored("views", "ngsim")
    y = file["values"]
    rival = "linear interpolation", lambda: _interpolated(y)
    return Task({"y": y, "smooth": (0, 1)}, _rmse_in_gaps(y, file["truth"]), rival)


def pincat(dtype: Any = np.complex64, tiles: tuple[int, int] = (1, 1)) -> Task:
    file = stored("views", "pincat")
    film = np.tile(file["frames"], (*tiles, 1)).astype(np.float32)
    sampled = file["sampled"].repeat(tiles[0], axis=0).repeat(tiles[1], axis=1)

    def measure(x: Any) -> Any:
        return sampled * jnp.fft.fft2(x, axes=(0, 1), norm="ortho")

    y, views = measure(film), [aj.views.blocks(8), aj.views.blocks(8, shift=4)]
    return Task(
        {"y": y, "views": views, "measure": measure, "start": np.zeros(film.shape, dtype)},
        lambda x: -20 * math.log10(error(x, film)),
        ("zero filling", lambda: np.fft.ifft2(y, axes=(0, 1), norm="ortho")),
    )


def tones(seed: int = 100) -> Task:
    rng, t = np.random.default_rng(seed), np.arange(400)[:, None]
    decay, frequency, phase = rng.uniform([0, 0.1, 0], [0.005, 3, 6], (3, 3)).T
    signal = (np.exp(-decay * t) * np.cos(frequency * t + phase)).sum(axis=1)
    seen = (rng.random(400) < 0.3) & ((t < 150) | (t >= 200)).ravel()
    rival = "linear interpolation", lambda: np.interp(t[:, 0], t[seen, 0], signal[seen])
    return Task({"y": np.where(seen, signal, np.nan)}, lambda x: error(x, signal), rival)


TASKS: dict[str, Callable[[], Task]] = {
    **{
        f"birmingham, {mask}, `smooth=2` (RMSE)": functools.partial(
            tensor, "birmingham", mask, smooth=2
        )
        for mask in ("entries_30", "days_30", "entries_10", "days_10")
    },
    "kinetic, entries_90 (RMSE)": functools.partial(tensor, "kinetic", "entries_90"),
    "ngsim, `smooth=(0, 1)` (RMSE)": ngsim,
    "pincat, complex x (dB)": pincat,
    "pincat, real x (dB)": functools.partial(pincat, np.float32),
    "three damped tones (relative error)": tones,
}


def real() -> Rows:
    """`recover` with its defaults. The seconds include choosing the sharpness, and compiling."""
    yield "Data", "`recover`", "Sharpness", "Seconds", "Nuclear norm", "Beside it"
    warnings.filterwarnings("ignore", "Slice")  # Birmingham has days without any count.
    for name, make in TASKS.items():
        arguments, score, (rival, run_rival) = make()
        call = functools.partial(aj.recover, **arguments, progress=False)
        seconds, found = timed(call)
        results = found.x, call(surrogate=NUCLEAR, sharpness=1.0).x, run_rival()
        ours, nuclear, other = (f"{score(np.asarray(x)):.4g}" for x in results)
        yield (
            name,
            ours,
            f"1/{1 / found.sharpness:.0f}",
            f"{seconds:.0f}",
            nuclear,
            f"{other}, {rival}",
        )


def _run_tiled(tiles: tuple[int, int]) -> dict[str, Any]:
    arguments = pincat(tiles=tiles).arguments
    call = functools.partial(aj.recover, **arguments, sharpness=0.5, max_iter=30, progress=False)
    return in_turns({"seconds": call}, rounds=1)


def growth() -> Rows:
    """30 steps of `recover` after compiling, on the film pincat and on ten copies side by side."""
    yield "Copies", "Seconds", "Peak memory (GB)"
    for tiles in (1, 1), (2, 5):
        figures = in_new_process(_run_tiled, tiles)
        yield math.prod(tiles), f"{figures['seconds']:.0f}", f"{figures['peak_gb']:.2f}"


def _by_pyproximal(M: np.ndarray, lam: float, tau: float, steps: int, callback: Any = None) -> Any:
    import pyproximal

    rank, misfit = pyproximal.Nuclear(M.shape), pyproximal.L1(lam, g=M.ravel())
    admm = pyproximal.optimization.primal.ADMM
    return admm(rank, misfit, 0 * M.ravel(), tau=tau, niter=steps, callback=callback)[0]


def _steps_of_pyproximal(M: np.ndarray, L: np.ndarray, lam: float, tau: float, most: int) -> int:
    """Count the steps until the error against the true L is below ACCURACY, up to `most`."""
    counter = itertools.count(1)

    def stop_if_accurate(x: np.ndarray) -> None:
        if error(x, L.ravel()) < ACCURACY:
            raise StopIteration
        next(counter)

    try:
        _by_pyproximal(M, lam, tau, most, stop_if_accurate)
    except StopIteration:
        return next(counter)
    return most


def speed() -> Rows:
    """Seconds after compiling for convex robust PCA: 1,000 x 1,000, rank 10, 10 % gross errors."""
    M, L = (x.astype(np.float32) for x in corrupted(1, 1000, 1000, 10, 0.1))
    lam = len(M) ** -0.5
    terms = [
        aj.Term(aj.penalties.spectral(NUCLEAR)),
        aj.Term(aj.penalties.l1(), lambda x: M - x, lam),
    ]

    def two_terms(**options: Any) -> Any:
        fit = aj.minimize(terms, 0 * M, progress=False, **options)
        return fit.x, fit.n_iter

    def built_in() -> Any:
        parts = aj.robust_pca(M, lam, surrogate=NUCLEAR, progress=False)
        return parts.low_rank, parts.n_iter

    tolerances = 10 ** -np.arange(0.5, 5, 0.25)
    tol = next(tol for tol in tolerances if error(two_terms(tol=tol)[0], L) < ACCURACY)
    steps, tau = 100, 0.0
    for candidate in 8.0, 4.0, 16.0, 5.6, 11.0, 2.8, 23.0, 2.0, 32.0:
        if (needed := _steps_of_pyproximal(M, L, lam, candidate, steps)) < steps:
            steps, tau = needed, candidate
    calls: dict[str, Callable[[], Any]] = {
        "`robust_pca`": built_in,
        "`minimize`, defaults": two_terms,
        f"`minimize`, stopped at an error of {ACCURACY:g}": functools.partial(two_terms, tol=tol),
        f"PyProximal's ADMM with its best step size ({tau:g}), stopped likewise": lambda: (
            _by_pyproximal(M, lam, tau, steps).reshape(M.shape),
            steps,
        ),
    }
    yield "Solver", "Error", "Steps", "Seconds", "Milliseconds a step"
    for name, seconds in in_turns(calls, rounds=3).items():
        x, count = jax.device_get(calls[name]())
        yield name, f"{error(x, L):.0e}", count, f"{seconds:.1f}", f"{1e3 * seconds / count:.0f}"


if __name__ == "__main__":
    run_parts({"real": real, "growth": growth, "speed": speed}, __doc__)
