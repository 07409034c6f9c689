"""Probabilistic PCA of rows with gaps, on the host. The rows hold zeros in their gaps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Rows = Float[np.ndarray, "n m"]
Mask = Bool[np.ndarray, "n m"]

_MOST_STEPS = 60
_PROGRESS = 2e-3  # In the log-likelihood of an entry. Below it, the gaps' values have settled.
_LEAST_NOISE = 1e-9  # The share of a unit row's energy, so that exact data stays solvable.
_BLOCK = 2**23  # The most numbers in the covariances of the rows that are worked on at once.


class Gaussian(NamedTuple):
    """Rows are `mean + axes @ z` plus noise, for a standard normal z."""

    axes: Float[np.ndarray, "m d"]
    noise: Any  # Its variance: one number, or one for each feature.
    mean: Any = 0.0

    def expected(self, rows: Rows, seen: Mask) -> tuple[Rows, Float[np.ndarray, " n"]]:
        """Each row's expected value without noise, given its entries; and their log-likelihood."""
        parts = [(z, likelihoods) for _, z, _, likelihoods in self.posteriors(rows, seen)]
        z, likelihoods = map(np.concatenate, zip(*parts, strict=True))
        return self.mean + z @ self.axes.T, likelihoods

    def posteriors(self, rows: Rows, seen: Mask) -> Iterator[tuple[slice, Any, Any, Any]]:
        """For each block of rows: the mean and covariance of z, and the log-likelihood."""
        (m, d), deviation = self.axes.shape, np.sqrt(self.noise) * np.ones(len(self.axes))
        W, size = self.axes / deviation[:, None], max(_BLOCK // max(d * d, 1), 1)
        outer = (W[:, :, None] * W[:, None]).reshape(m, d * d)
        for part in (slice(start, start + size) for start in range(0, len(rows), size)):
            known = seen[part].astype(float)
            white = (rows[part] - self.mean) / deviation * known
            precisions = (known @ outer).reshape(len(known), d, d) + np.eye(d)
            covariances = np.linalg.inv(precisions)
            z = np.einsum("nij,nj->ni", covariances, white @ W)
            cost = np.sum((white - z @ W.T) ** 2 * known, axis=1) + np.sum(z * z, axis=1)
            cost += np.linalg.slogdet(precisions)[1] + known @ np.log(deviation**2)
            yield part, z, covariances, -cost / 2


def fit_gaussian(
    rows: Rows, seen: Mask, guess: Rows, dimension: int, units: bool = False
) -> Gaussian:
    """By expectation maximisation, from a `guess` at the whole rows.

    With `units`, each feature has a mean and a noise of its own, which is factor analysis.

    References:
        Tipping and Bishop, "Probabilistic Principal Component Analysis", 1999.
    """
    (n, m), counts = rows.shape, seen.sum(axis=0)
    mean = guess.mean(axis=0) if units else 0.0
    _, s, Vt = np.linalg.svd((guess - mean) / n**0.5, full_matrices=False)
    d, floor = min(max(min(dimension, n // 2), 1), m), _LEAST_NOISE / (1 if units else m)
    model, last = Gaussian(Vt[:d].T * s[:d], max(np.sum(s[d:] ** 2) / m, floor), mean), -np.inf
    k = d + units  # The mean is one more axis, whose coordinate is always 1.
    for _ in range(_MOST_STEPS):
        grams, products, spread, total = np.zeros((m, k * k)), np.zeros((m, k)), np.zeros((k, k)), 0
        for part, z, covariances, likelihoods in model.posteriors(rows, seen):
            z = np.pad(z, [(0, 0), (0, k - d)], constant_values=1)
            moments = z[:, :, None] * z[:, None]
            moments[:, :d, :d] += covariances
            grams += seen[part].T.astype(float) @ moments.reshape(len(z), -1)
            products += rows[part].T @ z
            spread, total = spread + moments.sum(axis=0) / n, total + likelihoods.sum()
        if total - last < _PROGRESS * max(counts.sum(), 1):
            break
        grams = grams.reshape(m, k, k) + floor * np.eye(k)
        fitted = np.linalg.solve(grams, products[..., None])[..., 0]
        misfits = np.sum(rows * rows, axis=0) - np.sum(fitted * products, axis=1)
        noise = misfits / np.maximum(counts, 1) if units else misfits.sum() / max(counts.sum(), 1)
        # Giving the axes z's actual mean and covariance saves most of the steps.
        axes, centre = fitted[:, :d], spread[:d, d] if units else np.zeros(d)
        root = np.linalg.cholesky(spread[:d, :d] - np.outer(centre, centre) + floor * np.eye(d))
        mean = fitted[:, d] + axes @ centre if units else 0.0
        model, last = Gaussian(axes @ root, np.maximum(noise, floor), mean), total
    return model
