"""Time, memory and error of `cluster` with default settings as the number of samples grows.

    python -m benchmarks.scale [generated] [usps] [fashion] [sparse]

Each size runs in a new process, so times include compiling. `usps` compares landmarks with the
graph of all 9,298 digits; it needs USPS.mat in ARM_JAX_DATA. `fashion` needs Debian's package
dataset-fashion-mnist, or its four files in the folder FASHION_MNIST.
"""

import argparse
from typing import Any

import numpy as np

import arm_jax as aj
from benchmarks._process import in_new_process, timed
from benchmarks._sets import fashion_mnist, usps

_SUBSPACES, _DIM, _FEATURES, _NOISE = 8, 5, 64, 0.02


def draw(n: int) -> tuple[np.ndarray, np.ndarray]:
    # `union_of_subspaces` is not used: it also keeps the clean data, which adds to peak memory.
    rng = np.random.default_rng(0)
    truth = rng.integers(_SUBSPACES, size=n)
    X = _NOISE * rng.standard_normal((_FEATURES, n), np.float32)
    for label in range(_SUBSPACES):
        basis = np.linalg.qr(rng.normal(size=(_FEATURES, _DIM)))[0]
        X[:, truth == label] += basis @ rng.normal(size=(_DIM, np.sum(truth == label)))
    return X, truth


def generated(n: int, options: dict[str, Any]) -> dict[str, Any]:
    return _measure(*draw(n), _SUBSPACES, options)


def all_usps(options: dict[str, Any]) -> dict[str, Any]:
    Xs, truths = zip(*usps("train"), *usps("test"), strict=True)
    return _measure(np.hstack(Xs), np.concatenate(truths), 10, options)


def fashion(method: str, seed: int = 0) -> dict[str, Any]:
    X, truth = fashion_mnist()
    if method == "cluster":
        return _measure(X, truth, 10, {"key": seed})
    # Imported late, so that the peak memory of `aj.cluster` does not include scikit-learn.
    from sklearn import cluster, preprocessing

    rows = X.T.astype(np.float32)
    rows = preprocessing.normalize(rows, copy=False) if "unit" in method else rows
    spectral = {"affinity": "nearest_neighbors", "eigen_solver": "lobpcg", "random_state": 0}
    means = method.startswith("k-means")
    model = (
        cluster.KMeans(10, random_state=0) if means else cluster.SpectralClustering(10, **spectral)
    )
    seconds, labels = timed(lambda: model.fit_predict(rows))
    return {"seconds": seconds, "error": 100 * float(aj.clustering_error(truth, labels))}


def documents(n: int = 20_000, words: int = 100_000, k: int = 20) -> dict[str, Any]:
    """Word counts by Zipf's law, with a fifth of each document from its topic's own ranking."""
    import scipy.sparse

    rng, length = np.random.default_rng(0), 150
    truth = rng.integers(k, size=n)
    rankings = np.stack([rng.permutation(words) for _ in range(k)])
    ranks = (words ** rng.random((n, length))).astype(int) - 1
    drawn = np.where(rng.random((n, length)) < 0.2, rankings[truth[:, None], ranks], ranks)
    places = drawn.ravel(), np.repeat(np.arange(n), length)
    return _measure(scipy.sparse.csc_array((np.ones(drawn.size), places), (words, n)), truth, k, {})


def _measure(X: Any, truth: np.ndarray, k: int, options: dict[str, Any]) -> dict[str, Any]:
    seconds, labels = timed(lambda: np.asarray(aj.cluster(X, k, **options).labels))
    return {"seconds": seconds, "error": 100 * float(aj.clustering_error(truth, labels))}


def _growth(sizes: list[int], options: dict[str, Any]) -> None:
    print("| Samples | error, % | seconds | growth | peak GB |")
    print("|---" * 5 + "|")
    before = None
    for n in sizes:
        run = in_new_process(generated, n, options)
        growth, before = f"{run['seconds'] / before:.1f} ×" if before else "", run["seconds"]
        print(
            f"| {n:,} | {run['error']:.3f} | {run['seconds']:.0f} | {growth} "
            f"| {run['peak_gb']:.2f} |",
            flush=True,
        )


def _table(title: str, runs: dict[str, tuple[Any, ...]]) -> None:
    print(f"\n| {title} | error, % | seconds | peak GB |\n|---|---|---|---|")
    for name, call in runs.items():
        run = in_new_process(*call)
        figures = f"{run['error']:.1f} | {run['seconds']:.0f} | {run['peak_gb']:.2f}"
        print(f"| {name} | {figures} |", flush=True)


def _usps(seeds: int) -> None:
    runs = {f"landmarks, key={seed}": (all_usps, {"key": seed}) for seed in range(seeds)}
    _table("All of USPS", runs | {"landmarks=False": (all_usps, {"landmarks": False})})


def _fashion(seeds: int) -> None:
    ours = {f"cluster, key={seed}": (fashion, "cluster", seed) for seed in range(seeds)}
    peers = ("k-means", "k-means, unit length", "kNN spectral, unit length")
    _table("Fashion-MNIST", {**ours, **{peer: (fashion, peer) for peer in peers}})


def main() -> None:
    args: Any
    parts = {
        "generated": lambda: _growth(args.sizes, {"lam": args.lam}),
        "usps": lambda: _usps(args.seeds),
        "fashion": lambda: _fashion(args.seeds),
        "sparse": lambda: _table("Sparse", {"20,000 documents, 100,000 words": (documents,)}),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--lam", type=float, help="solve all generated samples with this lam")
    parser.add_argument("--seeds", type=int, default=2, help="draws of landmarks on real data")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    for name in args.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
