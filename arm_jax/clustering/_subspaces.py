"""Fits a subspace to each cluster, by probabilistic PCA without a mean.

In that model a cluster is a Gaussian with large variances along a few basis vectors, and a small
noise variance in every other direction. All clusters share the noise variance. The model serves to
score labels, to find outliers and to assign new samples. Everything here runs in NumPy, with a
sample in each row.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from arm_jax.clustering._rows import HostLabels, Rows, smaller_gram, unit_blocks, unit_rows
from arm_jax.solver import pad

# The noise levels among which the best is picked, each as a share of a sample's squared length.
_NOISE_LEVELS = np.logspace(-9, 0, 451)

# The largest dimension of a subspace when labels are scored. With many more, any labels fit well.
_MOST_SCORED_DIMENSIONS = 12

# Subspaces are fitted twice, to keep outliers out; both fits keep the better half of each cluster.
# The first fit leaves out up to this share of the samples.
_TRIMMED_SHARE = 0.2
# The second fit leaves out the samples whose distance from the first one exceeds this many times
# the median distance, or lies more than halfway from that median to 1, the largest distance.
_OUTLIER_FACTOR = 2.5


class Subspaces(NamedTuple):
    """The fitted model. `bases` and `variances` have one entry for each cluster."""

    bases: list[Float[np.ndarray, "m _"]]  # Each has orthonormal columns.
    variances: list[Float[np.ndarray, " _"]]  # The variance along each basis vector.
    noise: float  # The variance in every other direction.
    # The map from the user's features to the coordinates of `bases`: a `Lift` for affine subspaces,
    # or a `Reduction` for sparse data. None if `bases` are in the user's features.
    frame: Any = None

    def flats(self, dtype: Any) -> tuple[list[Float[np.ndarray, "m _"]], Float[np.ndarray, "k m"]]:
        """Return a basis of each subspace, and a point on each, in terms of the user's features."""
        flats = [self.frame.flat(B) if self.frame else (B, np.zeros(len(B))) for B in self.bases]
        return [B.astype(dtype) for B, _ in flats], np.array([point for _, point in flats], dtype)

    def nearest(self, rows: Rows) -> HostLabels:
        """Return the cluster under which each row, scaled to unit length, is most likely.

        Choosing by Euclidean distance would favour the subspaces of high dimension.
        """
        labels = np.zeros(len(rows), np.int32)
        for part, block in unit_blocks(rows):
            # Twice the negative log-likelihood, without the terms that all clusters share.
            costs = [
                (block @ basis) ** 2 @ (1 / variance - 1 / self.noise)
                + np.log(variance / self.noise).sum()
                for basis, variance in zip(self.bases, self.variances, strict=True)
            ]
            labels[part] = np.argmin(costs, axis=0)
        return labels

    def distances(self, rows: Rows, labels: HostLabels) -> Float[np.ndarray, " n"]:
        """Return the sine of each row's angle to its cluster's subspace. A zero row gets 1."""
        inside = np.zeros(len(rows))
        for part, block in unit_blocks(rows):
            for label, basis in enumerate(self.bases):
                members = labels[part] == label
                inside[part][members] = np.sum((block[members] @ basis) ** 2, axis=1)
        return np.sqrt(np.maximum(1 - inside, 0))


def log_likelihood(rows: Rows, labels: HostLabels, n_clusters: int) -> float:
    """Return the log-likelihood per sample of these labels, less the BIC penalty for dimensions.

    All subspaces get the same dimension. That dimension and the noise level are chosen to maximise
    the result.
    """
    n, m = rows.shape
    groups = [rows[labels == label] for label in np.unique(labels)]
    spectra = [np.linalg.eigvalsh(smaller_gram(group))[::-1] for group in groups]
    sizes = np.array([len(group) for group in groups])
    most = max(min(_MOST_SCORED_DIMENSIONS, n // (3 * n_clusters), _most_dimensions(m)), 1)
    base, gains = _likelihood_terms(spectra, sizes, m, most)
    best = np.max(base[:, None] + gains.sum(axis=1).cumsum(axis=1))
    return float(best + sizes @ np.log(sizes / n)) / n  # The last term is for the mixing weights.


def fit_subspaces(samples: Rows, labels: HostLabels, n_clusters: int) -> Subspaces:
    """Fit a subspace of estimated dimension to each cluster, ignoring outliers and zero samples.

    A first fit leaves out the samples of the highest leverage, which may be outliers. The final fit
    uses all samples that lie near the first one.
    """
    rows, nonzero = unit_rows(samples), samples.any(axis=1)
    lengths, leverage = np.sum(samples * rows, axis=1), np.zeros(len(rows))
    for label in np.unique(labels[nonzero]):
        members = nonzero & (labels == label)
        # The leverage in a ridge regression is high for a sample that the others do not span.
        U, s, _ = np.linalg.svd(rows[members], full_matrices=False)
        leverage[members] = U**2 @ (s**2 / (s**2 + 1))
        # Samples shorter than the median stay short. At unit length their noise would be magnified,
        # and be mistaken for a further dimension.
        rows[members] *= np.minimum(lengths[members] / np.median(lengths[members]), 1)[:, None]
    typical = leverage <= np.quantile(leverage, 1 - _TRIMMED_SHARE)
    first = _fit(rows, labels, n_clusters, (typical | _lower_half(leverage, labels)) & nonzero)
    distances = first.distances(rows, labels)
    near = distances <= min(_OUTLIER_FACTOR * np.median(distances), (1 + np.median(distances)) / 2)
    return _fit(rows, labels, n_clusters, (near | _lower_half(distances, labels)) & nonzero)


def _lower_half(values: Float[np.ndarray, " n"], labels: HostLabels) -> Bool[np.ndarray, " n"]:
    """Mark the values up to their own cluster's median, so that a fit keeps half of any cluster."""
    medians = np.zeros(labels.max() + 1)
    for label in np.unique(labels):
        medians[label] = np.median(values[labels == label])
    return values <= medians[labels]


def _fit(rows: Rows, labels: HostLabels, k: int, used: Bool[np.ndarray, " n"]) -> Subspaces:
    """Fit the model to the rows that are marked in `used`."""
    m, groups = rows.shape[1], [rows[used & (labels == label)] for label in range(k)]
    values, vectors = zip(*(np.linalg.svd(group, False)[1:] for group in groups), strict=True)
    sizes = np.array([max(len(group), 1) for group in groups])
    # Any d samples lie exactly in d dimensions, so require two samples for each dimension.
    most = np.clip(sizes // 2, 1, _most_dimensions(m))
    # Under the shared noise level, a cluster that is noisier than the others would get spurious
    # dimensions. So limit each cluster to the dimension that it has under its own noise level.
    for i in range(k):
        most[i] = _noise_and_dimensions([values[i]], sizes[[i]], most[[i]], m)[1][0]
    noise, dimensions = _noise_and_dimensions(values, sizes, most, m)
    return Subspaces(
        [Vt[:d].T for Vt, d in zip(vectors, dimensions, strict=True)],
        [np.maximum(values[i][:d] ** 2 / sizes[i], noise) for i, d in enumerate(dimensions)],
        noise,
    )


def _noise_and_dimensions(
    values: Sequence[np.ndarray], sizes: Int[np.ndarray, " k"], most: Int[np.ndarray, " k"], m: int
) -> tuple[float, Int[np.ndarray, " k"]]:
    """Return the shared noise variance, and each cluster's dimension, that have the best BIC.

    Cluster i has the singular values `values[i]`, and `sizes[i]` samples of m features. Its
    dimension is at least 1 and at most `most[i]`.
    """
    base, gains = _likelihood_terms([s * s for s in values], sizes, m, most.max())
    kept = (gains > 0) & (np.arange(most.max()) < most[:, None])
    kept[..., 0] = True
    best = np.argmax(base + np.sum(gains * kept, axis=(1, 2)))
    return _NOISE_LEVELS[best] / m, kept[best].sum(axis=1)


def _likelihood_terms(
    spectra: list[np.ndarray], sizes: Int[np.ndarray, " k"], m: int, most: int
) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, "levels k most"]]:
    """Split the penalised log-likelihood into terms, at each of the noise levels on the grid.

    `spectra` holds each cluster's squared singular values, in descending order.

    Returns:
        The log-likelihood if all samples are pure noise; and what each of a cluster's first `most`
        dimensions adds to it, less the Bayesian information criterion's penalty for its parameters.
    """
    noise, count = _NOISE_LEVELS / m, sizes[:, None]
    base = -(sizes.sum() * m * np.log(noise) + sum(map(np.sum, spectra)) / noise) / 2
    leading = np.stack([pad(spectrum[:most], (most,)) for spectrum in spectra])
    ratio = np.maximum(leading / (count * noise[:, None, None]), 1)
    penalty = (m - np.arange(most)) * np.log(np.maximum(count, 2))
    return base, (count * (ratio - 1 - np.log(ratio)) - penalty) / 2


def _most_dimensions(m: int) -> int:
    """Return the largest dimension that a subspace may have among m features.

    With nearly m dimensions, the noise would be estimated from very few directions. One feature
    that is constant within a cluster would then make the data look free of noise.
    """
    return max(2 * m // 3, min(m - 1, 4), 1)
