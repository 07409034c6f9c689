"""A subspace for each cluster: probabilistic PCA through the origin, with one noise level.

It judges a labelling, finds outliers and assigns new samples. All of it runs on the host, on
samples of unit length, in rows.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from arm_jax.solver import pad

Rows = Float[np.ndarray, "n m"]
HostLabels = Int[np.ndarray, " n"]

_BLOCK = 1024  # So many samples are worked on at a time.

# These steer the fit of the subspaces.
_NOISE_LEVELS = np.logspace(-9, 0, 451)  # The share of a sample's energy that is noise.
_JUDGED_DIMENSIONS = 12  # With many more, any labels fit.
_SUSPECTS = 0.2  # The share of samples that a first fit leaves out, in case they are outliers.
_OUTLYING = 2.5  # Times the median distance, from which a sample stays out of the second fit.


def unit_rows(rows: Any) -> Rows:
    """Rows at length one in float64, whatever their scale. Zero rows stay zero."""
    rows = np.array(rows, float, order="C")
    rows /= np.maximum(abs(rows).max(axis=1, keepdims=True, initial=0), np.finfo(float).tiny)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)
    return rows


def unit_blocks(rows: Rows) -> Iterator[tuple[slice, Rows]]:
    """`unit_rows` piece by piece, so that large data is never copied whole."""
    for start in range(0, len(rows), _BLOCK):
        part = slice(start, start + _BLOCK)
        yield part, unit_rows(rows[part])


def distinct_directions(unit: Rows) -> tuple[Int[np.ndarray, " d"], Int[np.ndarray, " n"]]:
    """The first sample on each line through the origin, and which of those each sample is on.

    Copies would spend all their links on each other. Zero samples go with the first line.
    """
    probes = np.random.default_rng(0).normal(size=(unit.shape[1], 6))
    prints = unit @ probes
    prints = np.round(prints * np.sign(prints[:, :1]), 4)
    prints[~unit.any(axis=1)] = prints[unit.any(axis=1).argmax()]
    _, first, line = np.unique(prints, axis=0, return_index=True, return_inverse=True)
    first[first == 0] = unit.any(axis=1).argmax()
    return np.sort(first), np.argsort(np.argsort(first))[line.ravel()]


class Subspaces(NamedTuple):
    bases: list[Float[np.ndarray, "m _"]]
    variances: list[Float[np.ndarray, " _"]]  # There is one along each basis vector.
    noise: float  # The variance in every other direction.
    frame: Any = None  # The `Frame` whose coordinates these are; None for the features.

    def flats(self, dtype: Any) -> tuple[list[Float[np.ndarray, "m _"]], Float[np.ndarray, "k m"]]:
        """In terms of the features: a basis for each subspace, and a point of each."""
        frame = self.frame
        flats = [frame.flat(B) if frame else (B, np.zeros(len(B))) for B in self.bases]
        return [B.astype(dtype) for B, _ in flats], np.array([point for _, point in flats], dtype)

    def nearest(self, rows: Rows) -> HostLabels:
        """The likeliest subspace. Plain distance would favour those of high dimension."""
        labels = np.zeros(len(rows), np.int32)
        for part, block in unit_blocks(rows):
            costs = [
                (block @ basis) ** 2 @ (1 / variance - 1 / self.noise)
                + np.log(variance / self.noise).sum()
                for basis, variance in zip(self.bases, self.variances, strict=True)
            ]
            labels[part] = np.argmin(costs, axis=0)
        return labels

    def distances(self, rows: Rows, labels: HostLabels) -> Float[np.ndarray, " n"]:
        """The sine of the angle between each sample and its cluster's subspace; 1 if it is zero."""
        inside = np.zeros(len(rows))
        for part, block in unit_blocks(rows):
            for label, basis in enumerate(self.bases):
                members = labels[part] == label
                inside[part][members] = np.sum((block[members] @ basis) ** 2, axis=1)
        return np.sqrt(np.maximum(1 - inside, 0))


def log_likelihood(rows: Rows, labels: HostLabels, n_clusters: int) -> float:
    """How well subspaces of one low dimension explain the clusters, less that dimension's price."""
    n, m = rows.shape
    groups = [rows[labels == label] for label in np.unique(labels)]
    spectra = [np.linalg.eigvalsh(smaller_gram(group))[::-1] for group in groups]
    sizes = np.array([len(group) for group in groups])
    most = max(min(_JUDGED_DIMENSIONS, n // (3 * n_clusters), _most_dimensions(m)), 1)
    base, gains = _evidence(spectra, sizes, m, most)
    best = np.max(base[:, None] + gains.sum(axis=1).cumsum(axis=1))
    return float(best + sizes @ np.log(sizes / n)) / n


def fit_subspaces(samples: Rows, labels: HostLabels, n_clusters: int) -> Subspaces:
    """Fit on the typical samples, then again on all that lie near the first fit."""
    rows, present = unit_rows(samples), samples.any(axis=1)
    lengths, novelty = np.sum(samples * rows, axis=1), np.zeros(len(rows))
    for label in np.unique(labels[present]):
        members = present & (labels == label)
        novelty[members] = _novelty(rows[members])
        # At unit length, the noise of a short sample would pass for a further dimension.
        rows[members] *= np.minimum(lengths[members] / np.median(lengths[members]), 1)[:, None]
    typical = present & (novelty <= np.quantile(novelty, 1 - _SUSPECTS))
    first = _fit(rows, labels, n_clusters, _at_least_half(typical, novelty, labels) & present)
    distances = first.distances(rows, labels)
    near = distances <= min(_OUTLYING * np.median(distances), (1 + np.median(distances)) / 2)
    return _fit(rows, labels, n_clusters, _at_least_half(near, distances, labels) & present)


def _fit(rows: Rows, labels: HostLabels, k: int, used: Bool[np.ndarray, " n"]) -> Subspaces:
    m, groups = rows.shape[1], [rows[used & (labels == label)] for label in range(k)]
    values, vectors = zip(*(np.linalg.svd(group, False)[1:] for group in groups), strict=True)
    sizes = np.array([max(len(group), 1) for group in groups])
    most = np.clip(sizes // 2, 1, _most_dimensions(m))  # Any d samples lie in d dimensions.
    for i in range(k):  # A cluster that is noisier than the rest has no more dimensions for that.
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
    """What best explains these clusters' singular values, if they share a noise level."""
    base, gains = _evidence([s * s for s in values], sizes, m, most.max())
    kept = (gains > 0) & (np.arange(most.max()) < most[:, None])
    kept[..., 0] = True
    best = np.argmax(base + np.sum(gains * kept, axis=(1, 2)))
    return _NOISE_LEVELS[best] / m, kept[best].sum(axis=1)


def _evidence(
    spectra: list[np.ndarray], sizes: Int[np.ndarray, " k"], m: int, most: int
) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, "levels k most"]]:
    """At each noise level, the log-likelihood of pure noise, and what each dimension adds to it.

    A dimension pays for its parameters as in the Bayesian information criterion.
    """
    noise, count = _NOISE_LEVELS / m, sizes[:, None]
    base = -(sizes.sum() * m * np.log(noise) + sum(map(np.sum, spectra)) / noise) / 2
    leading = np.stack([pad(spectrum[:most], (most,)) for spectrum in spectra])
    ratio = np.maximum(leading / (count * noise[:, None, None]), 1)
    price = (m - np.arange(most)) * np.log(np.maximum(count, 2))
    return base, (count * (ratio - 1 - np.log(ratio)) - price) / 2


def _most_dimensions(m: int) -> int:
    """Near m, a feature that is constant in a cluster would pass for an absence of noise."""
    return max(2 * m // 3, min(m - 1, 4), 1)


def _novelty(group: Rows) -> Float[np.ndarray, " n"]:
    """Each sample's leverage in a ridge fit: large if the others cannot stand in for it."""
    U, s, _ = np.linalg.svd(group, full_matrices=False)
    return U**2 @ (s**2 / (s**2 + 1))


def _at_least_half(
    chosen: Bool[np.ndarray, " n"], cost: Float[np.ndarray, " n"], labels: HostLabels
) -> Bool[np.ndarray, " n"]:
    medians = np.zeros(labels.max() + 1)
    for label in np.unique(labels):
        medians[label] = np.median(cost[labels == label])
    return chosen | (cost <= medians[labels])


def smaller_gram(group: Rows) -> Float[np.ndarray, "a a"]:
    return group @ group.T if len(group) < group.shape[1] else group.T @ group
