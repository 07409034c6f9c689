"""The labelled data sets of the benchmarks, from the folder that ARM_JAX_DATA names."""

import argparse
import csv
import functools
import gzip
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import arm_jax as aj
from arm_jax import datasets
from benchmarks import _packaged

Labelled = tuple[np.ndarray, np.ndarray]  # Features x samples, and the true labels.

NEAR = 1.5  # An estimate of k within this factor counts as right.
_FASHION = Path("/usr/share/datasets/fashion-mnist")  # Debian's package puts it here.


class Row(NamedTuple):
    """A row of a benchmark's table: one or more data sets, whose errors are averaged."""

    kind: str
    load: Callable[[], list[Labelled]]
    options: dict[str, Any] = {}


def error(truth: np.ndarray, labels: Any) -> float:
    """Return the clustering error in per cent, ignoring outliers, whose true label is -1."""
    return 100 * float(aj.clustering_error(truth[truth != -1], np.asarray(labels)[truth != -1]))


def count_of(truth: np.ndarray) -> int:
    return len(np.unique(truth[truth != -1]))


def is_near(found: Any, true: Any) -> Any:
    """Whether an estimate of the number of clusters counts as right."""
    return np.maximum(found, true) <= NEAR * np.minimum(found, true)


def _folder() -> Path:
    return Path(os.environ.get("ARM_JAX_DATA", "."))


def stored(kind: str, name: str) -> dict[str, np.ndarray]:
    with np.load(_folder() / kind / f"{name}.npz") as file:
        return dict(file)


def _from_file(name: str, **options: Any) -> list[Labelled]:
    data = datasets.load_file(_folder() / name, **options)
    return [(data.X, np.asarray(data.labels))]


def _file(kind: str, name: str, **options: Any) -> Row:
    return Row(kind, functools.partial(_from_file, name, **options))


def _arrays(kind: str, folder: str, *names: str) -> dict[str, Row]:
    options = {"variable": "rows", "labels": "labels", "samples": "rows"}
    return {name: _file(kind, f"{folder}/{name}.npz", **options) for name in names}


def usps(part: str) -> list[Labelled]:
    return _from_file("USPS.mat", variable=f"{part.title()}_DAT", labels=f"{part}labels")


def fashion_mnist() -> Labelled:
    """All 70,000 images, from FASHION_MNIST or where Debian puts them."""

    def read(name: str, header: int) -> np.ndarray:
        folder = Path(os.environ.get("FASHION_MNIST", _FASHION))
        files = [folder / f"{part}-{name}-ubyte.gz" for part in ("train", "t10k")]
        return np.frombuffer(b"".join(gzip.decompress(f.read_bytes())[header:] for f in files), "B")

    return read("images-idx3", 16).reshape(-1, 28 * 28).T, read("labels-idx1", 8)


def _faces(first: int, count: int) -> Row:
    def load() -> list[Labelled]:
        trial = datasets.load_yaleb().trial(range(first, first + count))
        return [(trial.X, trial.labels)]

    return Row("faces", load)


def _digits() -> list[Labelled]:
    # Imported late, so that benchmarks of peak memory do not count scikit-learn.
    from sklearn.datasets import load_digits

    rows, labels = load_digits(return_X_y=True)
    return [(rows.T, labels)]


def _hopkins() -> list[Labelled]:
    return [(sequence.X, sequence.labels) for sequence in datasets.load_hopkins155()]


def _generated(**options: Any) -> Row:
    options |= {"n_subspaces": 5, "dim": 5, "n_features": 40, "n_per_subspace": 50}
    options.setdefault("noise", 0.05)

    def load() -> list[Labelled]:
        draws = [datasets.union_of_subspaces(seed, **options) for seed in range(100, 105)]
        return [(np.asarray(draw.X), np.asarray(draw.labels)) for draw in draws]

    return Row("generated", load)


def _alike_outliers() -> list[Labelled]:
    """Replace every tenth sample by an outlier of positive entries, so that outliers look alike."""
    sets = [(np.array(X), np.array(truth)) for X, truth in _generated(noise=0.01).load()]
    for X, truth in sets:
        X[:, ::10], truth[::10] = np.random.default_rng(0).random(X[:, ::10].shape), -1
    return sets


def _noise() -> list[Labelled]:
    rng = np.random.default_rng(0)
    shapes = [(5, 200, 3), (10, 500, 2), (30, 120, 2), (50, 400, 4), (200, 100, 5)]
    return [
        (draw((m, n)), np.arange(n) % k)
        for m, n, k in shapes
        for draw in (rng.standard_normal, rng.random)
    ]


def recorded_peers() -> dict[str, float]:
    """Return, for each data set, the lowest error of any other method in the `peers.csv` files."""
    files = _folder().glob("*/peers.csv")
    rows = [row for path in files for row in list(csv.reader(path.read_text().splitlines()))[1:]]
    return {name: min(map(float, errors)) for name, *errors in rows}


GROUPS = {
    "suite": {
        "yale10": _faces(0, 10),
        "orl": _file("faces", "ORL_32x32.mat"),
        **_arrays("faces", "suite", "jaffe", "ar10", "ar_glasses"),
        **_arrays("poses", "suite", "umist"),
        "coil20": _file("poses", "COIL20.mat"),
        "usps": Row("digits", functools.partial(usps, "test")),
        "digits": Row("digits", _digits),
        **_arrays("digits", "suite", "pendigits"),
        **_arrays("speech", "suite", "isolet"),
        "bbcsport": _file("text", "formats/BBCSport.mat", variable="X{1}"),
        **_arrays("text", "suite", "tr11", "tr45", "basehock"),
        **_arrays("genes", "suite", "lymphoma", "glioma"),
    },
    "embeddings": _arrays("embeddings", "embeddings", "banking", "fashion_dino"),
    "others": {name: Row(*entry) for name, entry in _packaged.OTHERS.items()},
    "unseen": {name: Row(*entry) for name, entry in _packaged.UNSEEN.items()},
    "subspaces": {
        "hopkins": Row("motion", _hopkins),
        "hopkins-motion-auto": Row("motion", _hopkins, {"preset": "motion", "lam": "auto"}),
        "yale-21-30": _faces(20, 10),
        "yale-all": _faces(0, 38),
    },
    "generated": {
        "generated-outliers": _generated(outliers=0.1),
        "generated-alike-outliers": Row("generated", _alike_outliers),
        "generated-corrupted": _generated(corruption=0.1),
        "generated-close": _generated(angle=0.4),
    },
    "noise": {"noise": Row("noise", _noise)},
}
ROWS = {name: row for group in GROUPS.values() for name, row in group.items()}
GROUP_OF = {name: title for title, group in GROUPS.items() for name in group}


def names_among(parser: argparse.ArgumentParser, asked: Sequence[str]) -> list[str]:
    """Return the names of the rows that `asked` lists, directly or by the name of their group."""
    if unknown := set(asked) - set(GROUPS | ROWS):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(GROUPS | ROWS)}.")
    return [name for name, title in GROUP_OF.items() if {name, title} & set(asked)]
