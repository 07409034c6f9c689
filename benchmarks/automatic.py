"""The clustering error of `cluster(X, k)` with no tuning, beside k-means and spectral clustering.

    python -m benchmarks.automatic [GROUP or NAME ...]

ARM_JAX_DATA and ARM_JAX_WHEELS must name folders with the files that docs/clustering_results.md
lists. A data set that is missing is reported and left out.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats
import sklearn.cluster
import sklearn.metrics
import sklearn.preprocessing

import arm_jax as aj
from benchmarks._sets import (
    GROUPS,
    NEAR,
    ROWS,
    Labelled,
    Row,
    count_of,
    error,
    is_near,
    names_among,
    recorded_peers,
)

Cells = dict[str, Any]

_NEIGHBOURS = (5, 10, 20)
_REAL = ("suite", "embeddings", "others", "unseen")


def _best_of(sets: list[Labelled], makers: list[Callable[..., Any]]) -> float:
    """Return a baseline's lowest error over its settings, on raw and on unit-length samples.

    The true labels pick that setting, which gives the baseline an advantage over `cluster`.
    """

    def run(make: Callable[..., Any], scale: Callable[..., Any], X: Any, truth: Any) -> float:
        rows = scale(np.ascontiguousarray(X.T, np.float32))
        return error(truth, make(count_of(truth), random_state=0).fit_predict(rows))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn warns of each disconnected graph.
        return min(
            float(np.mean([run(make, scale, *each) for each in sets]))
            for make in makers
            for scale in (np.asarray, sklearn.preprocessing.normalize)
        )


def _baselines(sets: list[Labelled]) -> dict[str, float]:
    kmeans = functools.partial(sklearn.cluster.KMeans, n_init=10)
    spectral = functools.partial(sklearn.cluster.SpectralClustering, affinity="nearest_neighbors")
    graphs = [functools.partial(spectral, n_neighbors=count) for count in _NEIGHBOURS]
    return {"k-means": _best_of(sets, [kmeans]), "kNN spectral": _best_of(sets, [*graphs])}


def _errors(sets: list[Labelled], row: Row, args: argparse.Namespace) -> Cells:
    Xs, counts = [X for X, _ in sets], [count_of(truth) for _, truth in sets]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        results = aj.cluster_many(Xs, counts, key=args.seed, progress=False, **row.options)
        seconds = time.process_time() - start
    pairs = [
        (y[y != -1], np.asarray(r.labels)[y != -1]) for (_, y), r in zip(sets, results, strict=True)
    ]
    ours = float(np.mean([error(*pair) for pair in pairs]))
    cells: dict[str, Any] = {} if args.no_baselines or row.options else _baselines(sets)
    cells |= {
        "Ours": ours,
        "NMI": np.mean([sklearn.metrics.normalized_mutual_info_score(*pair) for pair in pairs]),
        "Agreement": None if row.options else np.mean([result.agreement for result in results]),
        "Warned": sum("not to be trusted" in str(each.message) for each in caught),
        "CPU seconds": seconds / len(sets),
    }
    return cells


def _counts(sets: list[Labelled], row: Row, args: argparse.Namespace) -> Cells:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = aj.cluster_many([X for X, _ in sets], None, key=args.seed, **row.options)
    found, true = np.array([r.n_clusters for r in results]), [count_of(truth) for _, truth in sets]
    return {
        "True": " ".join(map(str, sorted(set(true)))),
        "Likeliest": " ".join(map(str, np.asarray(results[0].likely_counts)))
        if len(sets) == 1
        else None,
        "Exact": int(np.sum(found == true)),
        f"Within {NEAR} ×": int(np.sum(is_near(found, true))),
        "Warned": sum("number of clusters" in str(each.message) for each in caught),
        "Of": len(sets),
    }


def _text(heading: str, value: Any) -> str:
    digits = 2 if heading in ("NMI", "Agreement") else 1
    return (
        "" if value is None else f"{value:.{digits}f}" if isinstance(value, float) else str(value)
    )


def _table(title: str, names: list[str], args: argparse.Namespace) -> list[Cells]:
    measured: list[Cells] = []
    peers = {} if args.count else recorded_peers()
    for name in names:
        try:
            sets = ROWS[name].load()
        except FileNotFoundError as missing:
            print(f"{name} is left out: {missing}")
            continue
        cells = (_counts if args.count else _errors)(sets, ROWS[name], args)
        cells = {"Kind": ROWS[name].kind, "Best recorded peer": peers.get(name), **cells}
        if not measured:
            headings = list(cells)
            print(f"\n| {title} | {' | '.join(headings)} |\n" + "|---" * (len(cells) + 1) + "|")
        print(f"| {name} | {' | '.join(_text(h, cells.get(h)) for h in headings)} |", flush=True)
        measured.append(cells)
    if title in _REAL and measured:
        columns: dict[str, Any] = {h: [each.get(h) for each in measured] for h in headings}
        totals = {
            h: sum(c) if isinstance(c[0], int) else np.mean(c)
            for h, c in columns.items()
            if all(isinstance(value, int | float) for value in c)
        }
        print(f"| all | {' | '.join(_text(h, totals.get(h)) for h in headings)} |")
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    known = ", ".join(GROUPS | ROWS)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {known}")
    parser.add_argument("--no-baselines", action="store_true")
    parser.add_argument("--count", action="store_true", help="estimate the number of clusters")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    asked = names_among(parser, args.names or list(GROUPS))
    real: list[Cells] = []
    for title, group in GROUPS.items():
        names = [name for name in group if name in asked]
        measured = _table(title, names, args)
        real += measured if title in _REAL else []
    if len(real) > 2 and not args.count:
        sides = ([each[name] for each in real] for name in ("Agreement", "Ours"))
        correlation = scipy.stats.spearmanr(*sides).statistic
        print(f"\nRank correlation of agreement and error, {len(real)} sets: {correlation:.2f}")


if __name__ == "__main__":
    main()
