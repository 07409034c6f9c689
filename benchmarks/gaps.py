"""Compares `cluster(observed=...)` with filling the gaps by zeros or by `complete` beforehand.

Run it through `python -m benchmarks.recovery --only clustering`.
"""

import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import arm_jax as aj

_MOST_LOST = 0.6  # A track loses at most this share of its frames.
_NOISE_LEVELS = 0.0, "auto"  # Passed to `complete`. The table shows the lower error.


def shortened_tracks(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return a mask in which each track lacks a random share of its first or its last frames.

    The last row, the row of ones that the motion data has appended, is always observed.
    """
    n_frames, n = shape[0] // 2, shape[1]
    lost, frames = np.round(rng.uniform(0, _MOST_LOST, n) * n_frames), np.arange(n_frames)[:, None]
    seen = np.where(rng.random(n) < 0.5, frames >= lost, frames < n_frames - lost)
    return np.vstack([np.repeat(seen, 2, axis=0), np.ones(n, bool)])


def clustering() -> Iterator[Sequence[Any]]:
    """Clustering error, %: tracks that lose up to 60 % of their frames, faces half their pixels."""
    rng = np.random.default_rng(0)
    tracks = [(s, shortened_tracks(s.X.shape, rng)) for s in aj.datasets.load_hopkins155()]
    faces = aj.datasets.load_yaleb().trial(range(10))
    pixels = [(faces, rng.random(faces.X.shape) < 0.5)]
    yield "Data", "Route", "No gaps", "Zeros", "Completing first", "`observed=`"
    for name, sets, preset in [
        ("Hopkins 155", tracks, "motion"),
        ("Every fifth sequence", tracks[::5], None),
        ("Ten faces", pixels, "faces"),
        ("Ten faces", pixels, None),
    ]:
        zeros, masks = [data.X * mask for data, mask in sets], [mask for _, mask in sets]
        error = functools.partial(_error, [data for data, _ in sets], preset)
        completed = min(
            error([_completed(*each, noise) for each in sets]) for noise in _NOISE_LEVELS
        )
        errors = error([data.X for data, _ in sets]), error(zeros), completed, error(zeros, masks)
        yield name, preset or "automatic", *(f"{value:.1f}" for value in errors)


_known: dict[tuple[str, Any], Any] = {}


def _completed(data: Any, mask: np.ndarray, noise: Any) -> Any:
    if (key := (data.name, noise)) not in _known:
        _known[key] = aj.complete(data.X * mask, mask, noise=noise).matrix
    return _known[key]


def _error(sets: list[Any], preset: str | None, Xs: list[Any], masks: Any = None) -> float:
    with warnings.catch_warnings(action="ignore"):
        found = aj.cluster_many(Xs, [d.n_clusters for d in sets], preset=preset, observed=masks)
    pairs = zip(sets, found, strict=True)
    return 100 * float(np.mean([aj.clustering_error(d.labels, r.labels) for d, r in pairs]))
