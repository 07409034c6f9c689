"""Filling gaps for clustering: each sample gets its expected values under probabilistic PCA.

A completion fits the observed entries and says little about the rest. The expectation leans on a
direction only as far as the sample's own entries support it, which keeps a short track near its
motion. All of it runs on the host, on samples in rows, with zeros in the gaps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from arm_jax._core import as_array
from arm_jax.clustering._frames import Reduction
from arm_jax.clustering._subspaces import HostLabels, Rows, Subspaces, unit_rows
from arm_jax.models import Gaussian, fit_gaussian

Mask = Bool[np.ndarray, "n m"]

_FITTED_SAMPLES = 2000  # More would hardly move the fit. Others are filled so many at a time.

# The choice of a model, on held-out entries.
_HELD_OUT = 0.1
_GROWTH = 1.6  # Of the dimension, while that lowers the error.
_MOST_WORK, _AFFORDABLE_DIMENSION = 5e9, 64  # A step takes n m d^2 multiplications.
_CLEAR_GAIN = 0.8  # Filling within clusters also confirms wrong ones, so it must clearly pay.
_MOST_ROUNDS = 3  # Of clustering and filling within the clusters.
_MOST_MOVES = 8  # Times that samples may change their cluster within a round.


class Fill(NamedTuple):
    rows: Rows
    labels: HostLabels  # They say which Gaussian filled each sample.


def cluster_with_gaps(X: Any, observed: Mask, k: int | None, cluster: Callable[[Any], Any]) -> Any:
    """`cluster` of X, filled by one Gaussian or, where that predicts better, by one a cluster."""
    seen, given = observed.T, np.where(observed, X, 0).T.astype(float)
    rows = unit_rows(given)
    lengths = np.sum(given * rows, axis=1, keepdims=True)

    def clustered(fill: Fill) -> Any:
        return cluster(np.where(observed, X, (fill.rows * lengths).T.astype(X.dtype)))

    fill = Fill(rows, np.zeros(len(rows), np.int32))
    if observed.all() or not rows.any():
        return clustered(fill)
    fill, lowest = _validated(rows, seen, fill, least=2 * (k or 2))
    result = clustered(fill)
    for _ in range(_MOST_ROUNDS * (result.n_clusters > 1)):
        fill, error = _validated(rows, seen, Fill(fill.rows, np.asarray(result.labels)), 2, lowest)
        if error > _CLEAR_GAIN * lowest:
            break
        result, lowest = clustered(fill), error
    return result


def cluster_with_gaps_about_the_mean(
    X: Any, observed: Mask, k: int | None, cluster: Callable[[Any], Any]
) -> Any:
    """For an offset beside which the variation would pass for rounding."""
    centre = _feature_means(X.T.astype(float), observed.T)[:, None]

    def restored(filled: Any) -> Any:
        return cluster(np.where(observed, X, (filled + centre).astype(X.dtype)))

    return cluster_with_gaps(X - centre, observed, k, restored)


def nearest_cluster(subspaces: Subspaces, rows: Any) -> HostLabels:
    """`Subspaces.nearest`, for rows of features, judged on the entries that are not NaN."""
    if not isinstance(subspaces.frame, Reduction):
        rows = as_array(rows, "X")
    if subspaces.frame is not None:
        rows = subspaces.frame.coordinates(rows)
    if np.isfinite(rows).all():
        return subspaces.nearest(rows)
    if np.isinf(rows).any():
        raise ValueError("X holds inf. Replace it by a number, or by NaN for a gap.")
    seen, (bases, variances, noise, _) = ~np.isnan(rows), subspaces
    unit = unit_rows(np.where(seen, rows, 0)) * seen.mean(axis=1, keepdims=True) ** 0.5
    models = [
        Gaussian(B * np.sqrt(v - noise), noise) for B, v in zip(bases, variances, strict=True)
    ]
    return _expected(unit, seen, models).labels


def _validated(
    rows: Rows, seen: Mask, start: Fill, least: int, to_beat: float = np.inf
) -> tuple[Fill, float]:
    """The fill by a Gaussian for each label, of the best dimension, and its held-out error."""
    (n, m), count = rows.shape, start.labels.max() + 1
    affordable = max(
        (_MOST_WORK / min(n, _FITTED_SAMPLES) / m / count) ** 0.5, _AFFORDABLE_DIMENSION
    )
    most = max(int(min(affordable, m - 1, n / count / 2)), 1)
    hidden = seen & (np.random.default_rng(0).random(rows.shape) < _HELD_OUT)
    shown = seen & ~hidden
    # The start must not know the hidden entries.
    trial = Fill(np.where(hidden, _feature_means(rows, shown), start.rows), start.labels)
    dimension, best, lowest = min(least, most), (1, trial), np.inf
    while True:
        trial = _refilled(rows * shown, shown, trial._replace(labels=start.labels), dimension)
        error = float(np.linalg.norm((trial.rows - rows)[hidden]))
        if error >= lowest:
            break
        best, lowest = (dimension, trial), error
        if dimension == most:
            break
        dimension = min(int(np.ceil(_GROWTH * dimension)), most)
    if lowest > _CLEAR_GAIN * to_beat:
        return start, lowest
    return _refilled(rows, seen, best[1], best[0]), lowest


def _feature_means(rows: Rows, seen: Mask) -> Float[np.ndarray, " m"]:
    return np.sum(rows, axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)


def _refilled(rows: Rows, seen: Mask, fill: Fill, dimension: int) -> Fill:
    """Fit a Gaussian for each label, and let each sample take the likeliest, until none moves."""
    for _ in range(_MOST_MOVES):
        groups = [np.flatnonzero(fill.labels == label) for label in np.unique(fill.labels)]
        groups = [each[:: len(each) // _FITTED_SAMPLES + 1] for each in groups]
        models = [
            fit_gaussian(rows[each], seen[each], fill.rows[each], dimension) for each in groups
        ]
        before, fill = fill.labels, _expected(rows, seen, models)
        if np.array_equal(before, fill.labels):
            break
    return fill


def _expected(rows: Rows, seen: Mask, models: list[Gaussian]) -> Fill:
    filled, labels = rows.copy(), np.zeros(len(rows), np.int32)
    for start in range(0, len(rows), _FITTED_SAMPLES):
        part = slice(start, start + _FITTED_SAMPLES)
        fills, likelihoods = zip(*(x.expected(rows[part], seen[part]) for x in models), strict=True)
        labels[part] = np.argmax(likelihoods, axis=0)
        for label, fill in enumerate(fills):
            np.copyto(filled[part], fill, where=~seen[part] & (labels[part] == label)[:, None])
    return Fill(filled, labels)
