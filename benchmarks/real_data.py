"""Ratings, tensors and tables, beside other tools: python -m benchmarks.real_data

Run it after `pip install ".[benchmarks]"`, with ARM_JAX_DATA set. This library's models run in
float32 with their defaults. The other tools get the settings that do best on the test entries.
"""

import warnings
from typing import Any

import numpy as np
import scipy.sparse

import arm_jax as aj
from benchmarks._process import in_new_process, in_turns, timed
from benchmarks._sets import stored
from benchmarks._table import Rows, run_parts

RATINGS = "filmtrust", "douban", "jester"
CMFREC_WEIGHTS = {"filmtrust": (5, 7, 10, 15), "douban": (5, 7, 10, 15), "jester": (220, 330, 500)}
TABLES = "iris", "wine", "diabetes", "breast_cancer", "digits", "linnerud"


def rmse(found: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(found, float) - truth) ** 2)))


def ratings() -> Rows:
    """Compare the test RMSE with cmfrec's, and the time with one cmfrec fit at its rank of 40."""
    yield (
        *("Set", "`factorize`", "Offsets alone", "cmfrec, best λ"),
        *("cmfrec's fit, s", "One fit of ours", "Our whole first call"),
    )
    for name in RATINGS:
        stored("ratings", name)
        found = in_new_process(_ratings, name)
        (error, weight), unit = found["peer"], found["cmfrec"]
        errors = f"{found['ours']:.4f}", f"{found['offsets']:.4f}", f"{error:.4f} ({weight})"
        yield name, *errors, f"{unit:.2f}", *(f"{found[k] / unit:.2f}" for k in ("one", "whole"))


def scaling() -> Rows:
    """Time ten steps at rank 20. The rows' numbers of entries follow a power law with mean 100."""
    yield "Entries", "Longest row", "Seconds, warm", "For each million", "Peak GB"
    for count in (10**6, 3 * 10**6, 10**7):
        found = in_new_process(_scaling, count)
        figures = found["fit"], found["fit"] / count * 1e6, found["peak_gb"]
        yield f"{count:,}", f"{found['longest']:,}", *(f"{x:.1f}" for x in figures)


def tensors() -> Rows:
    """Give the RMSE on dropped entries, and in brackets the best rank and a compiled fit's time."""
    import tensorly as tl
    from tensorly.decomposition import parafac, tucker

    def by_cp(T: np.ndarray, seen: np.ndarray, rank: int) -> Any:
        options = {"init": "random", "random_state": 0, "n_iter_max": 300, "tol": 1e-6}
        return tl.cp_to_tensor(parafac(T, rank, mask=seen, **options))

    def by_tucker(T: np.ndarray, seen: np.ndarray, rank: int) -> Any:
        ranks = np.minimum(rank, T.shape).tolist()
        return tl.tucker_to_tensor(tucker(T, ranks, mask=seen, n_iter_max=300, tol=1e-6))

    yield "Set", "Mask", "`complete_tensor`", "tensorly's CP", "tensorly's Tucker"
    for name, ranks in {"birmingham": (3, 6, 10, 20, 30, 45), "kinetic": (2, 3, 4, 6, 9)}.items():
        masks = stored("tensors", name)
        values = masks.pop("values")
        for mask, kept in masks.items():
            seen, scored = kept & ~np.isnan(values), ~kept & ~np.isnan(values)
            T = np.where(seen, values, values[seen].mean()).astype(float)
            for _ in range(2):
                seconds, result = timed(lambda: aj.complete_tensor(T, seen, progress=False))  # noqa: B023
            cells = [f"{rmse(result.low_rank[scored], values[scored]):.2f} ({seconds:.1f} s)"]
            for peer in (by_cp, by_tucker):
                runs = [(*timed(lambda: peer(T, seen, r)), r) for r in ranks]  # noqa: B023
                best = min((rmse(X[scored], values[scored]), r, time) for time, X, r in runs)
                cells.append("{:.2f} ({}; {:.1f} s)".format(*best))
            yield name, f"`{mask}`", *cells


def tables() -> Rows:
    """Hide a fifth of each table, and give the mean RMSE of five draws, in standard deviations."""
    from sklearn import datasets
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer, KNNImputer

    imputers = {
        "`LowRankImputer`": [aj.estimator.LowRankImputer()],
        "`IterativeImputer`": [IterativeImputer(random_state=0)],
        "`KNNImputer`, best k": [KNNImputer(n_neighbors=k, weights="distance") for k in (3, 5, 10)],
    }
    warnings.filterwarnings("ignore", ".*Early stopping")
    yield "Table", *imputers
    for name in TABLES:
        X = getattr(datasets, f"load_{name}")().data
        X = X[:, X.std(axis=0) > 0]
        X = X / X.std(axis=0)  # KNNImputer needs a common scale; LowRankImputer does not.
        masks = [np.random.default_rng(seed).random(X.shape) < 0.2 for seed in range(10, 15)]

        def error(imputer: Any, gaps: np.ndarray, X: np.ndarray = X) -> float:
            return rmse(imputer.fit_transform(np.where(gaps, np.nan, X))[gaps], X[gaps])

        means = ([np.mean([error(x, m) for m in masks]) for x in xs] for xs in imputers.values())
        yield "{}, {:,} × {}".format(name, *X.shape), *(f"{min(each):.3f}" for each in means)


def _ratings(name: str) -> dict[str, Any]:
    import cmfrec

    rows, cols, values, test = (
        stored("ratings", name)[k] for k in ("rows", "cols", "values", "test")
    )
    shape, asked = (rows.max() + 1, cols.max() + 1), (rows[test], cols[test])
    M = scipy.sparse.coo_matrix((np.float32(values[~test]), (rows[~test], cols[~test])), shape)

    def error(model: Any) -> float:
        found = np.nan_to_num(model.predict(*asked), nan=M.data.mean())
        return rmse(found.clip(M.data.min(), M.data.max()), values[test])

    def peer(weight: float) -> Any:
        return cmfrec.CMF(lambda_=float(weight), verbose=False).fit(M)

    whole, model = timed(lambda: aj.factorize(M, progress=False))
    best = min((error(peer(weight)), weight) for weight in CMFREC_WEIGHTS[name])
    chosen = {"lam": model.lam, "scale": model.scale, "progress": False}
    times = in_turns({"one": lambda: aj.factorize(M, **chosen), "cmfrec": lambda: peer(best[1])}, 3)
    offsets = error(aj.factorize(M, 1e9, progress=False))
    return times | {"whole": whole, "ours": error(model), "offsets": offsets, "peer": best}


def _scaling(count: int) -> dict[str, Any]:
    rng, m, n = np.random.default_rng(0), count // 100, 50_021  # n is prime.
    shares = np.arange(1, m + 1) ** -0.7
    sizes = np.minimum(rng.multinomial(count, shares / shares.sum()), n)
    rows = np.repeat(np.arange(m, dtype=np.int32), sizes)
    # Each row steps through the columns with its own stride, modulo n. As n is prime, no column
    # comes up twice in a row of the matrix.
    cols = (np.arange(len(rows)) * rng.integers(1, n, m)[rows] % n).astype(np.int32)
    values = rng.normal(size=len(rows)).astype(np.float32)
    for u, v in zip(rng.normal(size=(3, m)), rng.normal(size=(3, n)), strict=True):
        values += u[rows] * v[cols]
    options: dict[str, Any] = {"tol": 0, "max_iter": 10, "progress": False}
    times = in_turns({"fit": lambda: aj.factorize((values, (rows, cols)), 10.0, **options)}, 1)
    return times | {"longest": sizes.max()}


if __name__ == "__main__":
    parts = {"ratings": ratings, "scaling": scaling, "tensors": tensors, "tables": tables}
    run_parts(parts, __doc__)
