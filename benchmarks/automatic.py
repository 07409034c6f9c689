"""The clustering error of `cluster(X, k)` with no tuning, beside k-means and spectral clustering.

    python -m benchmarks.automatic [NAME ...]

ARM_JAX_DATA must name a folder with Hopkins 155, Extended Yale B, ORL_32x32.mat, COIL20.mat and
USPS.mat. A data set that is missing is reported and left out.
"""

import argparse
import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sklearn.cluster
import sklearn.datasets
import sklearn.preprocessing

import arm_jax as aj
from arm_jax import datasets
from benchmarks._process import timed

Labelled = tuple[np.ndarray, np.ndarray]

_NEIGHBOURS = (5, 10, 20)
_ERROR_HEADER = "Error, % | k-means | kNN spectral | ARM | target | seconds a set"
_COUNT_HEADER = "Clusters | true | estimated | exactly right"


class Row(NamedTuple):
    load: Callable[[], list[Labelled]]
    target: float | None = None
    options: dict[str, Any] = {}


def from_file(name: str, **options: Any) -> list[Labelled]:
    data = datasets.load_file(Path(os.environ.get("ARM_JAX_DATA", ".")) / name, **options)
    return [(data.X, np.asarray(data.labels))]


def usps(part: str) -> list[Labelled]:
    return from_file("USPS.mat", variable=f"{part.title()}_DAT", labels=f"{part}labels")


def _faces(first: int, count: int) -> list[Labelled]:
    trial = datasets.load_yaleb().trial(range(first, first + count))
    return [(trial.X, trial.labels)]


def _digits() -> list[Labelled]:
    rows, labels = sklearn.datasets.load_digits(return_X_y=True)
    return [(rows.T, labels)]


def _hopkins() -> list[Labelled]:
    return [(sequence.X, sequence.labels) for sequence in datasets.load_hopkins155()]


def _generated(**options: Any) -> list[Labelled]:
    options |= {"n_subspaces": 5, "dim": 5, "n_features": 40, "n_per_subspace": 50, "noise": 0.05}
    draws = [datasets.union_of_subspaces(seed, **options) for seed in range(100, 105)]
    return [(np.asarray(draw.X), np.asarray(draw.labels)) for draw in draws]


ROWS = {
    "orl": Row(functools.partial(from_file, "ORL_32x32.mat"), 24),
    "coil20": Row(functools.partial(from_file, "COIL20.mat"), 10),
    "yale-1-10": Row(functools.partial(_faces, 0, 10), 3.5),
    "usps-test": Row(functools.partial(usps, "test"), 25),
    "digits": Row(_digits, 11.5),
    "hopkins": Row(_hopkins, 5),
    "hopkins-motion-auto": Row(_hopkins, 1.2, {"preset": "motion", "lam": "auto"}),
    "yale-all": Row(functools.partial(_faces, 0, 38)),
    "yale-21-30": Row(functools.partial(_faces, 20, 10)),
    "yale-31-38": Row(functools.partial(_faces, 30, 8)),
    "generated-outliers": Row(functools.partial(_generated, outliers=0.1)),
    "generated-corrupted": Row(functools.partial(_generated, corruption=0.1)),
    "generated-close": Row(functools.partial(_generated, angle=0.4)),
}


def error(truth: np.ndarray, labels: Any) -> float:
    """In per cent, without the generated outliers, whose label is -1."""
    return 100 * float(aj.clustering_error(truth[truth != -1], np.asarray(labels)[truth != -1]))


def _count(truth: np.ndarray) -> int:
    return len(np.unique(truth[truth != -1]))


def _best_of(sets: list[Labelled], makers: list[Callable[..., Any]]) -> float:
    """A baseline's error at its best setting, on raw or on unit samples, picked with the labels."""

    def run(make: Callable[..., Any], scale: Callable[..., Any], X: Any, truth: Any) -> float:
        return error(truth, make(_count(truth), random_state=0).fit_predict(scale(X.T)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Neighbour graphs are often disconnected.
        return min(
            float(np.mean([run(make, scale, *each) for each in sets]))
            for make in makers
            for scale in (np.asarray, sklearn.preprocessing.normalize)
        )


def _baselines(sets: list[Labelled]) -> list[float]:
    kmeans = functools.partial(sklearn.cluster.KMeans, n_init=10)
    spectral = functools.partial(sklearn.cluster.SpectralClustering, affinity="nearest_neighbors")
    graphs = [functools.partial(spectral, n_neighbors=count) for count in _NEIGHBOURS]
    return [_best_of(sets, [kmeans]), _best_of(sets, [*graphs])]


def _error_row(sets: list[Labelled], row: Row, args: argparse.Namespace) -> str:
    Xs, counts = [X for X, _ in sets], [_count(truth) for _, truth in sets]
    seconds, results = timed(lambda: aj.cluster_many(Xs, counts, key=args.seed, **row.options))
    ours = np.mean([error(y, r.labels) for (_, y), r in zip(sets, results, strict=True)])
    skip = args.no_baselines or row.options
    others = " | " if skip else " | ".join(f"{value:.1f}" for value in _baselines(sets))
    return f"{others} | {ours:.2f} | {row.target or ''} | {seconds / len(sets):.1f}"


def _count_row(sets: list[Labelled], row: Row, args: argparse.Namespace) -> str:
    results = aj.cluster_many([X for X, _ in sets], None, key=args.seed, **row.options)
    found, true = np.array([r.n_clusters for r in results]), [_count(truth) for _, truth in sets]
    return f"{np.mean(true):.3g} | {found.mean():.3g} | {np.sum(found == true)} of {len(sets)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--no-baselines", action="store_true")
    parser.add_argument("--count", action="store_true", help="estimate the number of clusters")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.names) - set(ROWS):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(ROWS)}.")
    header = _COUNT_HEADER if args.count else _ERROR_HEADER
    print(f"| {header} |\n" + "|---" * (header.count("|") + 1) + "|")
    for name in args.names or ROWS:
        try:
            cells = (_count_row if args.count else _error_row)(ROWS[name].load(), ROWS[name], args)
        except FileNotFoundError as missing:
            cells = f"left out: {missing}"
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
