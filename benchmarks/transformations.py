"""vmap and grad over a batch, beside Python loops: python -m benchmarks.transformations

All times are warm, in float32. The sides of a row take turns in one new process; peak memory is
measured in a process for each side.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import arm_jax as aj
from benchmarks._process import in_new_process, in_turns
from benchmarks._table import Rows, run_parts

Calls = dict[str, Callable[[], Any]]

LAMS, RHOS = np.geomspace(0.5, 8, 8, dtype=np.float32), np.array([1.03, 1.05, 1.1, 1.2], np.float32)
MODELS: dict[str, Callable[..., Any]] = {
    "solve": lambda M, x: aj.solve(M, x / 2).E,
    "complete": lambda M, x: aj.complete(M, _mask(M.shape), mu0=x / 10).matrix,
    "robust_pca": lambda M, x: aj.robust_pca(M, mu0=x / 3).low_rank,
}


def grid() -> Calls:
    X = aj.datasets.load_hopkins155()[40].X.astype(np.float32)

    def solve(lam: Any, rho: Any) -> Any:
        return aj.solve(X, lam, mu0=10, rho=rho, progress=False).objective

    lanes = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))
    return {
        "vmap": lambda: lanes(LAMS, RHOS),
        "loop": lambda: [solve(*cell) for cell in itertools.product(LAMS, RHOS)],
        "sweep": lambda: aj.sweep(X, LAMS, rho=RHOS, mu0=10, progress=False).objective,
    }


def stack(name: str, count: int, m: int, n: int) -> Calls:
    Ms, model = _matrices(count, m, n), functools.partial(MODELS[name], x=1.0)
    lanes = jax.jit(jax.vmap(model))
    calls = {"vmap": lambda: lanes(Ms), "loop": lambda: list(map(model, Ms))}
    if name == "solve":
        calls["sweep"] = lambda: aj.sweep(Ms, 0.5, progress=False).objective
    return calls


def gradient(name: str, count: int, m: int, n: int) -> Calls:
    Ms = _matrices(count, m, n)

    def loss(x: Any, M: Any) -> Any:
        return (MODELS[name](M, x) ** 2).mean()

    one = jax.jit(jax.grad(loss))
    batch = jax.jit(jax.grad(lambda x, Ms: jax.vmap(loss, (None, 0))(x, Ms).sum()))
    return {"vmap": lambda: batch(1.0, Ms), "loop": lambda: sum(one(1.0, M) for M in Ms)}


class Record(NamedTuple):
    change: Any


def own_model(side: int) -> Calls:
    A = jax.device_put(_matrices(1, side, side)[0])

    def step(A: Any, Z: Any) -> tuple[Any, Record]:
        new = aj.prox_arctan((A + Z) / 2, 0.5)
        return new, Record(aj.relative_change(new, Z))

    def fit(A: Any) -> Any:
        return aj.iterate(step, A, A, tol=0, max_iter=50).state

    jitted = jax.jit(fit)
    return {"plain": lambda: fit(A), "jit": lambda: jitted(A)}


def values() -> Rows:
    """Batches of problems."""
    yield "Work", "`jit(vmap)`, s", "Over a loop's time", "Over `sweep`'s"
    cases: dict[str, tuple[Any, ...]] = {"`solve`, 8 λ × 4 ρ on the 41st Hopkins sequence": (grid,)}
    for sizes, name in itertools.product([(16, 60, 200), (1000, 4, 8)], MODELS):
        cases["`{}`, {:,} matrices of {} × {}".format(name, *sizes)] = stack, name, *sizes
    for work, case in cases.items():
        times = in_new_process(_times, *case)
        ratios = (
            f"{times['vmap'] / times[k]:.2f}" if k in times else "" for k in ("loop", "sweep")
        )
        yield work, f"{times['vmap']:.2f}", *ratios


def gradients() -> Rows:
    """The derivative of a sum over a batch with respect to one shared parameter."""
    yield "16 matrices of 40 × 100", "`grad(vmap)`, s", "Loop of `grad`, s", "Peak GB", "The loop's"
    for name in MODELS:
        case = gradient, name, 16, 40, 100
        times = in_new_process(_times, *case)
        peaks = (in_new_process(_once, side, *case)["peak_gb"] for side in ("vmap", "loop"))
        yield f"`{name}`", *(f"{x:.2f}" for x in (times["vmap"], times["loop"], *peaks))


def repeated() -> Rows:
    """A repeated call of `iterate`, which traces the user's step again each time."""
    yield "50 steps of a prox", "`iterate`, ms", "Over the same call under `jit`"
    for side in (10, 40):
        times = in_new_process(functools.partial(_times, rounds=15), own_model, side)
        plain = times["plain"]
        yield f"{side} × {side}", f"{1e3 * plain:.1f}", f"{plain / times['jit']:.2f}"


def _times(make: Callable[..., Calls], *arguments: Any, rounds: int = 3) -> dict[str, Any]:
    return in_turns(make(*arguments), rounds=rounds)


def _once(side: str, make: Callable[..., Calls], *arguments: Any) -> dict[str, Any]:
    jax.block_until_ready(make(*arguments)[side]())
    return {}


def _matrices(count: int, m: int, n: int) -> np.ndarray:
    """Matrices of low rank, with gross errors in a twentieth of the entries."""
    rng, rank = np.random.default_rng(0), max(m // 12, 1)
    L = rng.normal(size=(count, m, rank)) @ rng.normal(size=(count, rank, n)) / rank**0.5
    return (L + (rng.random(L.shape) < 0.05) * rng.uniform(-5, 5, L.shape)).astype(np.float32)


def _mask(shape: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(0).random(shape) < 0.8


if __name__ == "__main__":
    run_parts({"values": values, "gradients": gradients, "repeated": repeated}, __doc__)
