"""Generated data sets with their true labels, features x samples, for the tests of clustering."""

import numpy as np
import scipy.sparse


def documents(n=300, words=2000, length=40, topical=0.29, k=3):
    """Sparse word counts, words x documents: a few common words swamp each topic's rare ones."""
    rng, truth = np.random.default_rng(0), np.arange(n) % k
    common = np.minimum(rng.zipf(1.4, (n, length)), words) - 1
    own = words - 1 - 100 * truth[:, None] - rng.integers(100, size=(n, length))
    drawn = np.where(rng.random((n, length)) < topical, own, common)
    places = drawn.ravel(), np.repeat(np.arange(n), length)
    return scipy.sparse.csc_array((np.ones(drawn.size), places), (words, n)), truth


def blobs(k=6, n=240, m=30, spread=1.1):
    rng, truth = np.random.default_rng(0), np.arange(n) % k
    return rng.normal(size=(m, k))[:, truth] + spread * rng.normal(size=(m, n)), truth


def union(dims, sizes, noise=0.01, m=30):
    rng = np.random.default_rng(0)
    bases = [np.linalg.qr(rng.normal(size=(m, dim)))[0] for dim in dims]
    parts = [b @ rng.normal(size=(b.shape[1], n)) for b, n in zip(bases, sizes, strict=True)]
    X = np.hstack(parts) + noise * rng.normal(size=(m, sum(sizes)))
    return X, np.repeat(range(len(dims)), sizes), bases
