"""A subspace for each cluster: probabilistic PCA through the origin, with one noise level.

It judges a labelling, finds outliers and assigns new samples. All of it runs on the host, on
samples of unit length, in rows.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Rows = Float[np.ndarray, "n m"]
HostLabels = Int[np.ndarray, " n"]

_BLOCK = 1024
_NOISE_LEVELS = np.logspace(-9, 0, 91)  # The share of a sample's energy that is noise.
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


class Subspaces(NamedTuple):
    bases: list[Float[np.ndarray, "m _"]]
    variances: list[Float[np.ndarray, " _"]]  # Along each basis vector.
    noise: float  # The variance in every other direction.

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


def log_likelihood(rows: Rows, labels: HostLabels) -> float:
    """How well one subspace a cluster explains the samples, less the price of its dimensions."""
    groups = [rows[labels == label] for label in np.unique(labels)]
    spectra = [np.linalg.eigvalsh(_smaller_gram(group))[::-1] for group in groups]
    return _select_dimensions(spectra, [len(group) for group in groups], rows.shape[1])[0]


def fit_subspaces(rows: Rows, labels: HostLabels, n_clusters: int) -> Subspaces:
    """Fit on the typical samples, then again on all that lie near the first fit."""
    present = rows.any(axis=1)
    novelty = np.zeros(len(rows))
    for label in range(n_clusters):
        members = present & (labels == label)
        novelty[members] = _novelty(rows[members])
    typical = present & (novelty <= np.quantile(novelty, 1 - _SUSPECTS))
    first = _fit(rows, labels, n_clusters, _at_least_half(typical, novelty, labels) & present)
    distances = first.distances(rows, labels)
    near = distances <= min(_OUTLYING * np.median(distances), (1 + np.median(distances)) / 2)
    return _fit(rows, labels, n_clusters, _at_least_half(near, distances, labels) & present)


def _fit(rows: Rows, labels: HostLabels, k: int, used: Bool[np.ndarray, " n"]) -> Subspaces:
    groups = [rows[used & (labels == label)] for label in range(k)]
    factors = [np.linalg.svd(group, full_matrices=False)[1:] for group in groups]
    spectra, sizes = [s * s for s, _ in factors], [len(group) for group in groups]
    _, dimensions, noise = _select_dimensions(spectra, sizes, rows.shape[1])
    return Subspaces(
        [Vt[:d].T for (_, Vt), d in zip(factors, dimensions, strict=True)],
        [
            np.maximum(e[:d] / max(size, 1), noise)
            for e, size, d in zip(spectra, sizes, dimensions, strict=True)
        ],
        noise,
    )


def _select_dimensions(
    spectra: list[np.ndarray], sizes: list[int], m: int
) -> tuple[float, list[int], float]:
    """The best Bayesian information criterion a sample, with its dimensions and noise variance."""
    n, noise = max(sum(sizes), 1), _NOISE_LEVELS[:, None] / m
    total, dimensions = np.zeros(len(noise)), []
    for spectrum, size in zip(spectra, sizes, strict=True):
        # Any d samples lie in d dimensions, so only half as many count as evidence.
        ratio = np.maximum(spectrum[: max(min(size // 2, m - 1), 1)] / (max(size, 1) * noise), 1)
        price = (m - np.arange(ratio.shape[1])) * np.log(max(size, 2))
        gain = size * (ratio - 1 - np.log(ratio)) - price
        kept = (gain > 0) | (np.arange(ratio.shape[1]) == 0)
        all_noise = size * m * np.log(noise[:, 0]) + spectrum.sum() / noise[:, 0]
        total += (np.sum(gain * kept, axis=1) - all_noise) / 2 + size * np.log(max(size, 1) / n)
        dimensions.append(kept.sum(axis=1))
    best = total.argmax()
    return float(total[best] / n), [int(d[best]) for d in dimensions], float(noise[best, 0])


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


def _smaller_gram(group: Rows) -> Float[np.ndarray, "a a"]:
    return group @ group.T if len(group) < group.shape[1] else group.T @ group
