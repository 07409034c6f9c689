"""Fills in missing entries before clustering, by their expected values under probabilistic PCA.

Low-rank completion would fit the observed entries, but can put almost anything in the gaps of a
sample with few of them. The conditional expectation uses a direction only as far as the sample's
own entries support it. In a video, for example, a point that is tracked for only a few frames thus
stays near the subspace of its motion.

Everything here runs in NumPy. `rows` has a sample in each row, with zeros in its gaps, and `seen`
marks the observed entries.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from arm_jax._core import offset_swamps, warn
from arm_jax.clustering._rows import HostLabels, Rows, unit_rows
from arm_jax.models import Gaussian, fit_gaussian, random_folds

Mask = Bool[np.ndarray, "n m"]

# A Gaussian is fitted to at most this many samples, since more would hardly change it. Samples are
# also filled in blocks of this size, to bound the memory.
_FITTED_SAMPLES = 2000

# A Gaussian's dimension is its number of principal directions. It grows by this factor for as long
# as the error on held-out entries falls.
_GROWTH = 1.6

# For n samples of m features, a step of the fit at dimension d takes n m d^2 multiplications. d is
# limited so that these stay below `_MOST_WORK`, but that limit is at least `_AFFORDABLE_DIMENSION`.
_MOST_WORK, _AFFORDABLE_DIMENSION = 5e9, 64

# Filling each cluster from its own Gaussian also reinforces wrong labels. So such a fill is
# accepted only if it brings the held-out error down to this fraction of the last fill's.
_REQUIRED_ERROR_RATIO = 0.8

# A round fills the gaps from a Gaussian for each cluster, and then clusters the filled data again.
# At most this many rounds follow the first clustering.
_MOST_ROUNDS = 3

# `_refill` fits the Gaussians and moves each sample to its likeliest at most this many times.
_MOST_REASSIGNMENTS = 8


class Fill(NamedTuple):
    """The samples with their gaps filled, and the index of the Gaussian that filled each."""

    rows: Rows
    labels: HostLabels


def cluster_with_gaps(X: Any, observed: Mask, k: int | None, cluster: Callable[[Any], Any]) -> Any:
    """Fill the gaps of X, features x samples, and return the result of `cluster` on that matrix.

    One Gaussian fills all samples at first. If a Gaussian for each cluster then predicts held-out
    entries much better, X is filled from those and clustered again.
    """
    seen = observed.T
    # Beside a huge common offset, the fit would mistake the samples' variation for rounding error.
    centre = _feature_means(X.T.astype(float), seen) if offset_swamps(X) else 0
    given = np.where(seen, X.T - centre, 0).astype(float)
    rows = unit_rows(given)
    lengths = np.sum(given * rows, axis=1, keepdims=True)

    def clustered(fill: Fill) -> Any:
        return cluster(np.where(observed, X, (fill.rows * lengths + centre).T.astype(X.dtype)))

    fill = Fill(rows, np.zeros(len(rows), np.int32))
    if observed.all() or not rows.any():
        return clustered(fill)
    fill, lowest = _validated_fill(rows, seen, fill, least=2 * (k or 2))
    result = clustered(fill)
    for _ in range(_MOST_ROUNDS if result.n_clusters > 1 else 0):
        start, to_beat = Fill(fill.rows, np.asarray(result.labels)), _REQUIRED_ERROR_RATIO * lowest
        fill, lowest = _validated_fill(rows, seen, start, least=2, to_beat=to_beat)
        if lowest > to_beat:
            break
        result = clustered(fill)
    return result


def warn_if_underdetermined(result: Any, observed: Mask) -> None:
    """Warn of samples with gaps that have no more entries than their cluster has dimensions.

    Any d entries fit any subspace of dimension d, so they say nothing about the sample's cluster.
    """
    if result.n_clusters < 2:
        return
    needed = np.array([basis.shape[1] + 1 for basis in result.bases])[np.asarray(result.labels)]
    counts = observed.sum(axis=0)
    if (few := np.flatnonzero((counts < needed) & (counts < len(observed)))).size:
        listed = ", ".join(map(str, few[:5])) + ", ..." * (len(few) > 5)
        warn(
            f"{len(few)} of the samples ({listed}; counting from 0) have too few entries to place: "
            f"the first has {counts[few[0]]}, and needs {needed[few[0]]}. Ignore their labels."
        )


def _validated_fill(
    rows: Rows, seen: Mask, start: Fill, least: int, to_beat: float = np.inf
) -> tuple[Fill, float]:
    """Fill the rows from a Gaussian for each label in `start`, of a dimension chosen by validation.

    Dimensions from `least` upwards are tried, each warm-started from the one before.

    Returns:
        The fill, and the error of its dimension on the held-out entries. If that error is above
        `to_beat`, the final fit to all entries is skipped, and `start` is returned as the fill.
    """
    (n, m), count = rows.shape, start.labels.max() + 1
    affordable = max(
        (_MOST_WORK / min(n, _FITTED_SAMPLES) / m / count) ** 0.5, _AFFORDABLE_DIMENSION
    )
    most = max(int(min(affordable, m - 1, n / count / 2)), 1)
    held_out = random_folds(seen, spare_one=False) == 0  # About a tenth of the observed entries.
    training = seen & ~held_out
    # Overwrite the held-out entries of the warm start, or they would leak into the fit.
    trial = Fill(np.where(held_out, _feature_means(rows, training), start.rows), start.labels)
    dimension, best, lowest = min(least, most), (trial, 1), np.inf
    while True:
        trial = _refill(rows * training, training, trial._replace(labels=start.labels), dimension)
        error = float(np.linalg.norm((trial.rows - rows)[held_out]))
        if error >= lowest:
            break
        best, lowest = (trial, dimension), error
        if dimension == most:
            break
        dimension = min(int(np.ceil(_GROWTH * dimension)), most)
    if lowest > to_beat:
        return start, lowest
    return _refill(rows, seen, *best), lowest


def _feature_means(rows: Rows, seen: Mask) -> Float[np.ndarray, " m"]:
    """Return the mean of each feature's observed entries, or 0 if it has none."""
    return np.sum(rows, axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)


def _refill(rows: Rows, seen: Mask, fill: Fill, dimension: int) -> Fill:
    """Fit a Gaussian for each label, and move each sample to its likeliest, until none moves."""
    for _ in range(_MOST_REASSIGNMENTS):
        groups = [np.flatnonzero(fill.labels == label) for label in np.unique(fill.labels)]
        groups = [each[:: len(each) // _FITTED_SAMPLES + 1] for each in groups]
        models = [
            fit_gaussian(rows[each], seen[each], fill.rows[each], dimension) for each in groups
        ]
        before, fill = fill.labels, fill_from_likeliest(rows, seen, models)
        if np.array_equal(before, fill.labels):
            break
    return fill


def fill_from_likeliest(rows: Rows, seen: Mask, models: list[Gaussian]) -> Fill:
    """Fill each row's gaps from the model under which its observed entries are most likely."""
    filled, labels = rows.copy(), np.zeros(len(rows), np.int32)
    for start in range(0, len(rows), _FITTED_SAMPLES):
        part = slice(start, start + _FITTED_SAMPLES)
        fills, likelihoods = zip(*(x.expected(rows[part], seen[part]) for x in models), strict=True)
        labels[part] = np.argmax(likelihoods, axis=0)
        for label, fill in enumerate(fills):
            np.copyto(filled[part], fill, where=~seen[part] & (labels[part] == label)[:, None])
    return Fill(filled, labels)
