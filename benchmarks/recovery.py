"""Robust PCA and completion, beside the nuclear norm and other tools.

Run it as `python -m benchmarks.recovery`, after `pip install ".[benchmarks]"`. To add a table,
write a function that yields its rows, headings first, and list that function in `PARTS`.
"""

import argparse
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import threadpoolctl

import arm_jax as aj
from benchmarks import gaps
from benchmarks._process import timed
from benchmarks._table import Rows, print_table

Separator = Callable[..., tuple[np.ndarray, np.ndarray]]

NUCLEAR = aj.surrogates.nuclear()
RECOVERED = 1e-3  # The relative error below which a planted matrix counts as recovered.
THRESHOLDS = 10, 15, 20, 25, 30, 40  # Grey levels from which a pixel counts as foreground.
FACTORS = 0.5, 0.62, 0.8, 1.0, 1.25, 1.5  # The values of lam to try, times sqrt(max(m, n)).
SEEDS = 1, 2, 3  # The defaults were chosen on seed 0.


def planted(seed: int, m: int, n: int, rank: int) -> tuple[np.ndarray, np.random.Generator]:
    """Return a random low-rank matrix with entries of unit variance, and its random generator."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) / rank**0.5, rng


def corrupted(
    seed: int, m: int, n: int, rank: int, share: float, size: float = 5, offset: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    L, rng = planted(seed, m, n, rank)
    return L + offset + (rng.random((m, n)) < share) * rng.uniform(-size, size, (m, n)), L + offset


def ours(M: np.ndarray, factor: float | None = None, **options: Any) -> tuple[Any, Any]:
    parts = aj.robust_pca(M, factor and factor / max(M.shape) ** 0.5, progress=False, **options)
    return np.asarray(parts.low_rank), np.asarray(parts.sparse)


def peer(M: np.ndarray, factor: float = 1.0, **options: Any) -> tuple[Any, Any]:
    import pyrpca

    return pyrpca.rpca_pcp_ialm(M, factor / max(M.shape) ** 0.5, verbose=False, **options)


nuclear = functools.partial(ours, surrogate=NUCLEAR)
slow_peer = functools.partial(peer, rho=1.1, tol=1e-5)  # Slower than pyrpca's default, and better.


def error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def phases() -> Rows:
    """Of 25 pairs of a rank and a share of errors at 100 x 100, those recovered for each seed."""
    shares = 0.05, 0.1, 0.2, 0.3, 0.4
    cells = list(itertools.product((5, 10, 20, 30, 40), shares))

    def counts(method: Separator, factor: float | None, seeds: Sequence[int]) -> list[int]:
        grids = ([corrupted(seed, 100, 100, *cell) for cell in cells] for seed in seeds)
        return [sum(error(method(M, factor)[0], L) < RECOVERED for M, L in grid) for grid in grids]

    yield "Method", "λ √100", "Seed 0", *(f"Seed {seed}" for seed in SEEDS)
    yield "arctan, defaults", "0.62", *counts(ours, None, (0, *SEEDS))
    yield "nuclear norm, defaults", 1, *counts(nuclear, None, (0, *SEEDS))
    yield "pyrpca, defaults", 1, *counts(peer, 1, (0, *SEEDS))
    tuned: dict[str, Separator] = {
        "arctan": ours,
        "nuclear norm": nuclear,
        "pyrpca with ρ = 1.1": slow_peer,
    }
    for name, method in tuned.items():
        best = max(FACTORS, key=lambda factor: counts(method, factor, [0]))
        yield f"{name}, best λ", best, *counts(method, best, (0, *SEEDS))


def shapes() -> Rows:
    """The median error of the low-rank part, relative to its variation, for various shapes."""
    cases: dict[str, tuple[Any, ...]] = {
        "20 × 1000, rank 4, 5 % errors": (20, 1000, 4, 0.05),
        "1000 × 50, rank 5, 10 %": (1000, 50, 5, 0.1),
        "200 × 200, rank 40, 10 %": (200, 200, 40, 0.1),
        "8 × 500, rank 1, 5 %": (8, 500, 1, 0.05),
        "100 × 100, rank 5, 20 % up to ±0.3": (100, 100, 5, 0.2, 0.3),
        "100 × 100, rank 5, 20 % up to ±1000": (100, 100, 5, 0.2, 1e3),
        "100 × 100, rank 5, 30 % up to ±1000": (100, 100, 5, 0.3, 1e3),
        "100 × 100, rank 5, 10 %, offset 1000": (100, 100, 5, 0.1, 5, 1e3),
    }

    def median(method: Separator, factor: float | None, case: tuple[Any, ...]) -> float:
        draws = [corrupted(seed, *case) for seed in SEEDS]
        errors = [error(method(M, factor)[0] - L.mean(), L - L.mean()) for M, L in draws]
        return float(np.median(errors))

    yield "Input", "arctan, defaults", "Nuclear norm, best λ", "pyrpca with ρ = 1.1, best λ"
    for name, case in cases.items():
        best = [min(median(method, f, case) for f in FACTORS) for method in (nuclear, slow_peer)]
        yield name, *(f"{value:.0e}" for value in (median(ours, None, case), *best))


def video() -> Rows:
    """CDnet's video `highway`: the best F1 score, the background's rank, and compiled seconds."""
    path = Path(os.environ.get("ARM_JAX_DATA", ".")) / "highway.npz"
    if not path.exists():
        raise FileNotFoundError(f"There is no {path}. Set ARM_JAX_DATA to its folder.")
    with np.load(path) as file:
        M, marks = (file[name].reshape(len(file[name]), -1).T for name in ("frames", "masks"))
    M = M.astype(float)

    def row(name: str, method: Separator, *args: Any, repeats: int = 1) -> Sequence[Any]:
        runs = [timed(lambda: method(M, *args)) for _ in range(repeats)]
        seconds, (L, S) = min(runs, key=lambda run: run[0])
        moving, still = abs(S[marks == 255]), abs(S[np.isin(marks, (0, 50))])
        hits, false = ((x[:, None] > THRESHOLDS).sum(axis=0) for x in (moving, still))
        f1 = np.max(2 * hits / (hits + len(moving) + false))
        return name, f"{f1:.4f}", np.linalg.matrix_rank(L, rtol=1e-6), f"{seconds:.2f}"

    def median(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        L = np.broadcast_to(np.median(M, axis=1, keepdims=True), M.shape)
        return L, M - L

    yield "Method", "F1", "Rank", "Seconds"
    yield row("arctan, defaults", ours, repeats=4)
    yield row("arctan, graduated", functools.partial(ours, preset="graduated"), repeats=2)
    yield row("nuclear norm, defaults", nuclear, repeats=3)
    yield row("pyrpca, defaults", peer, repeats=2)
    yield row("temporal median", median)
    tuned: dict[str, Separator] = {"arctan": ours, "nuclear norm": nuclear, "pyrpca": peer}
    for name, method in tuned.items():
        rows = [row(f"{name}, best λ ({f} / √4800)", method, f) for f in FACTORS[:4]]
        yield max(rows, key=lambda cells: cells[1])


def convex() -> Rows:
    """The nuclear norm against CVXPY, on a 20 x 15 problem too hard for exact recovery."""
    import cvxpy as cp

    M, _ = corrupted(1, 20, 15, 3, 0.2)
    L, lam = cp.Variable(M.shape), 20**-0.5
    least = cp.Problem(cp.Minimize(cp.normNuc(L) + lam * cp.sum(cp.abs(M - L)))).solve(cp.CLARABEL)
    yield "Schedule", "Excess of the objective", "Distance to CVXPY's matrix"
    fixed = {"mu0": 3.0, "rho": 1.0, "tol": 1e-6, "max_iter": 5000}
    for name, options in {"defaults": {}, "fixed μ": fixed}.items():
        found, _ = nuclear(M, **options)
        excess = (np.linalg.norm(found, "nuc") + lam * abs(M - found).sum()) / least - 1
        yield name, f"{excess:.0e}", f"{error(found, np.asarray(L.value)):.0e}"


def soft_impute(M: np.ndarray, observed: np.ndarray) -> Iterator[np.ndarray]:
    """SoftImpute (Mazumder, Hastie and Tibshirani, 2010) along a falling path of weights.

    Each solution starts from the last and, with momentum, is run to convergence.
    """
    Z = np.zeros_like(M)
    for lam in np.linalg.norm(M * observed, 2) * np.geomspace(0.5, 5e-4, 25):
        last = Z
        for step in range(500):
            A = np.where(observed, M, Z + step / (step + 3) * (Z - last))
            squares, U = np.linalg.eigh(A @ A.T)
            last, Z = Z, (U * (1 - lam / np.sqrt(np.maximum(squares, lam**2)))) @ (U.T @ A)
            if np.linalg.norm(Z - last) <= 1e-4 * np.linalg.norm(Z):
                break
        yield Z


def _completions(name: str, truth: np.ndarray, M: np.ndarray, observed: np.ndarray) -> list[Any]:
    def missed(found: Any) -> float:
        return error(np.asarray(found)[~observed], truth[~observed])

    def fixed(level: float) -> float:
        return missed(aj.complete(M, observed, noise=level, progress=False).matrix)

    auto, convex = (
        aj.complete(M, observed, noise="auto", surrogate=surrogate, progress=False)
        for surrogate in (aj.surrogates.arctan(), NUCLEAR)
    )
    # The true error at level zero bounds the useful levels. The grid is refined around its best.
    exact = fixed(0)
    step = 1.2 * exact * np.sqrt(np.mean(truth**2)) / 8
    coarse = {step * k: fixed(step * k) for k in range(1, 9)} | {0.0: exact}
    centre = min(coarse, key=coarse.__getitem__)
    fine = [fixed(abs(centre + step * k / 4)) for k in (-3, -2, -1, 1, 2, 3)]
    best, soft = min(*coarse.values(), *fine), min(map(missed, soft_impute(M, observed)))
    errors = missed(auto.matrix), best, exact, missed(convex.matrix), soft
    return [name, f"{auto.noise:.3g}", *(f"{value:.4f}" for value in errors)]


_COMPLETION_HEADINGS = (
    *("Input", "Level chosen", '`"auto"`', "Best fixed level", "`noise=0`"),
    *('Nuclear norm, `"auto"`', "SoftImpute, best λ"),
)


def noisy() -> Rows:
    """Completion of noisy planted matrices: the relative error on the unobserved entries."""
    yield _COMPLETION_HEADINGS
    for m, n, rank, noise, share in [
        (100, 100, 5, 0.3, 0.4),
        (100, 100, 5, 0.05, 0.3),
        (100, 100, 10, 0.5, 0.5),
        (100, 100, 3, 1.0, 0.5),
        (30, 40, 3, 0.2, 0.6),
        (50, 400, 4, 0.2, 0.4),
    ]:
        L, rng = planted(SEEDS[1], m, n, rank)
        name = f"{m} × {n}, rank {rank}, noise {noise}, {100 * share:.0f} % seen"
        yield _completions(
            name, L, L + noise * rng.normal(size=L.shape), rng.random(L.shape) < share
        )


def photographs() -> Rows:
    """Completion of scikit-learn's photographs, grey and at half size, from half of the pixels."""
    from sklearn.datasets import load_sample_image

    yield _COMPLETION_HEADINGS
    for name, noise in itertools.product(("china", "flower"), (0, 20)):
        grey, rng = load_sample_image(f"{name}.jpg").mean(axis=2), np.random.default_rng(SEEDS[1])
        small = grey[:426].reshape(213, 2, 320, 2).mean(axis=(1, 3))
        M, observed = small + noise * rng.normal(size=small.shape), rng.random(small.shape) < 0.5
        yield _completions(f"{name}, noise {noise}", small, M, observed)


PARTS: dict[str, Callable[[], Rows]] = {
    "phases": phases,
    "shapes": shapes,
    "video": video,
    "convex": convex,
    "noisy": noisy,
    "photographs": photographs,
    "clustering": gaps.clustering,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--blas-threads", type=int, help="for NumPy; 1 suits a busy machine")
    arguments = parser.parse_args(argv)
    import scipy.linalg  # noqa: F401  Load pyrpca's LAPACK now, so that the thread limit applies.

    print(f"JAX {jax.__version__} in float32; the peers in float64.")
    with threadpoolctl.threadpool_limits(arguments.blas_threads, "blas"):
        for name in arguments.only:
            print(f"\n## {name}\n\n{PARTS[name].__doc__}\n")
            try:
                print_table(PARTS[name]())
            except (FileNotFoundError, ModuleNotFoundError) as missing:
                print(f"Skipped: {missing}")


if __name__ == "__main__":
    main()
