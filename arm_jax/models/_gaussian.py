"""Probabilistic PCA and factor analysis of rows with gaps, in NumPy.

Every function takes `rows` with zeros in their gaps, and a mask `seen` of the known entries.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Rows = Float[np.ndarray, "n m"]
Mask = Bool[np.ndarray, "n m"]

_MOST_STEPS = 60
# The fit stops once a step raises the log-likelihood by less than this for each known entry.
_TOLERANCE = 2e-3
# A floor on the noise variance, relative to the rows' own. Without it, data of exactly low rank
# would lead to a division by zero.
_LEAST_NOISE = 1e-9
# Each row has a d x d posterior covariance. To bound memory, rows are processed in blocks whose
# covariances hold at most this many numbers.
_BLOCK = 2**23


class Gaussian(NamedTuple):
    """The distribution of rows `mean + axes @ z + noise`, for a standard normal z of length d."""

    axes: Float[np.ndarray, "m d"]
    noise: Any  # The variance of the noise: one number, or one for each column.
    mean: Any = 0.0

    def expected(self, rows: Rows, seen: Mask) -> tuple[Rows, Float[np.ndarray, " n"]]:
        """Return each row's mean given its known entries, and those entries' log-likelihood.

        The mean leaves out the noise, so it also smooths the known entries.
        """
        parts = [(z, likelihoods) for _, z, _, likelihoods in self.posteriors(rows, seen)]
        z, likelihoods = map(np.concatenate, zip(*parts, strict=True))
        return self.mean + z @ self.axes.T, likelihoods

    def variances(self, rows: Rows, seen: Mask) -> Rows:
        """Return the variance of each gap, noise included, given the known entries of its row."""
        blocks = (covariances for _, _, covariances, _ in self.posteriors(rows, seen))
        parts = [np.einsum("ji,nik,jk->nj", self.axes, C, self.axes, optimize=True) for C in blocks]
        return np.concatenate(parts) + self.noise

    def posteriors(self, rows: Rows, seen: Mask) -> Iterator[tuple[slice, Any, Any, Any]]:
        """Yield the posterior of z given each row's known entries, for one block of rows at a time.

        Each item holds the block's slice of `rows`, the means of z, the covariances of z, and the
        log-likelihoods of the known entries, up to a constant.
        """
        m, d = self.axes.shape
        deviation = np.sqrt(self.noise) * np.ones(m)
        W, size = self.axes / deviation[:, None], max(_BLOCK // max(d * d, 1), 1)
        outer = (W[:, :, None] * W[:, None]).reshape(m, d * d)
        for part in (slice(start, start + size) for start in range(0, len(rows), size)):
            known = seen[part].astype(float)
            whitened = (rows[part] - self.mean) / deviation * known
            precisions = (known @ outer).reshape(len(known), d, d) + np.eye(d)
            covariances = np.linalg.inv(precisions)
            z = np.einsum("nij,nj->ni", covariances, whitened @ W)
            cost = np.sum((whitened - z @ W.T) ** 2 * known, axis=1) + np.sum(z * z, axis=1)
            cost += np.linalg.slogdet(precisions)[1] + known @ np.log(deviation**2)
            yield part, z, covariances, -cost / 2


def fit_gaussian(
    rows: Rows, seen: Mask, guess: Rows, dimension: int, per_column: bool = False
) -> Gaussian:
    """Fit a `Gaussian` with at most `dimension` axes, but at least 1, by expectation maximisation.

    The fit starts from the principal axes of `guess`, which holds the rows with their gaps filled.
    By default the mean is zero, all columns share one noise variance, and the rows should have
    unit length. With `per_column`, each column has its own mean and noise variance, which is
    factor analysis, and the columns should have unit variance.

    References:
        Tipping and Bishop, "Probabilistic Principal Component Analysis", 1999.
    """
    (n, m), counts = rows.shape, seen.sum(axis=0)
    mean = guess.mean(axis=0) if per_column else 0.0
    _, s, Vt = np.linalg.svd((guess - mean) / n**0.5, full_matrices=False)
    d, floor = min(max(min(dimension, n // 2), 1), m), _LEAST_NOISE / (1 if per_column else m)
    model, last = Gaussian(Vt[:d].T * s[:d], max(np.sum(s[d:] ** 2) / m, floor), mean), -np.inf
    k = d + per_column  # The mean is fitted as one more axis, whose coordinate in z is always 1.
    for _ in range(_MOST_STEPS):
        # E-step: for each column, sum the moments of z over the rows in which it is known.
        grams, products, spread, total = np.zeros((m, k * k)), np.zeros((m, k)), np.zeros((k, k)), 0
        for part, z, covariances, likelihoods in model.posteriors(rows, seen):
            z = np.pad(z, [(0, 0), (0, k - d)], constant_values=1)
            moments = z[:, :, None] * z[:, None]
            moments[:, :d, :d] += covariances
            grams += seen[part].T.astype(float) @ moments.reshape(len(z), -1)
            products += rows[part].T @ z
            spread, total = spread + moments.sum(axis=0) / n, total + likelihoods.sum()
        if total - last < _TOLERANCE * max(counts.sum(), 1):
            break

        # M-step: regress each column on z.
        grams = grams.reshape(m, k, k) + floor * np.eye(k)
        fitted = np.linalg.solve(grams, products[..., None])[..., 0]
        misfits = np.sum(rows * rows, axis=0) - np.sum(fitted * products, axis=1)
        noise = (
            misfits / np.maximum(counts, 1) if per_column else misfits.sum() / max(counts.sum(), 1)
        )
        # Over all rows, the posteriors of z are not quite standard normal. Absorbing their mean and
        # covariance into the model (parameter-expanded EM) saves most of the steps.
        axes, centre = fitted[:, :d], spread[:d, d] if per_column else np.zeros(d)
        root = np.linalg.cholesky(spread[:d, :d] - np.outer(centre, centre) + floor * np.eye(d))
        mean = fitted[:, d] + axes @ centre if per_column else 0.0
        model, last = Gaussian(axes @ root, np.maximum(noise, floor), mean), total
    return model
