"""Spectral Curvature Clustering (Chen and Lerman, IJCV 2009)."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from arm_jax._core import as_count
from arm_jax.baselines import _common
from arm_jax.baselines._common import Data, Labels, Result, Square
from arm_jax.baselines._presets import PRESETS
from arm_jax.solver import with_preset

# A round draws this many subsets of samples for each cluster, as the authors' code does.
_SUBSETS_PER_CLUSTER = 100
# SCC takes at least as many rounds as its subspaces have dimensions. After that, it stops unless a
# round cuts the fitting error to this fraction.
_PROGRESS = 0.99
_MAX_ROUNDS = 50


def scc(
    X: ArrayLike,
    n_clusters: int,
    *,
    preset: str = "motion",
    dim: int | None = None,
    project: bool | None = None,
    key: ArrayLike = 0,
) -> Result:
    """Cluster by Spectral Curvature Clustering (SCC).

    SCC draws random subsets of dim + 1 samples, each of which spans an affine subspace. The polar
    curvature of a further sample with a subset is zero if the sample lies in that subspace. Two
    samples have a high affinity if they have a low curvature with the same subsets.

    The first round draws its subsets from all samples, and later rounds from within the best
    clusters so far. Each round tries several scales for the curvature. The result is the clustering
    that affine subspaces fit best.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces". It supplies the settings that are left at None; see `PRESETS`.
        dim: The dimension of the affine subspaces.
        project: Whether to project X first onto its leading dim * n_clusters singular directions.
        key: A seed or a JAX random key, for the subsets and for k-means.

    Returns:
        A `Result` with the `labels` and the `affinity`.

    References:
        Chen and Lerman, IJCV 2009.

    >>> rng = np.random.default_rng(0)
    >>> X = np.hstack([rng.normal(size=(15, 3)) @ rng.normal(size=(3, 20)) for _ in range(3)])
    >>> scc(X, 3, dim=3)
    Result for 60 samples, sizes [20, 20, 20]
    """
    data, k, key = _common.checked(X, n_clusters, key)
    chosen = with_preset(PRESETS["scc"], preset, dim=dim, project=project)
    dim = as_count(chosen["dim"], "dim")
    m, n = data.shape
    if dim >= m or dim + 2 > n:
        raise ValueError(
            f"dim is {dim}, which needs {dim + 1} features and {dim + 2} samples, but X has shape "
            f"{data.shape}. Pass a smaller dim."
        )
    points = _common.unit_scaled(data)
    if chosen["project"]:
        _, s, Vt = np.linalg.svd(points, full_matrices=False)
        points = (s[:, None] * Vt)[: max(dim * k, dim + 1)]
    points -= points.mean(axis=1, keepdims=True)
    gram = points.T @ points
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    best, lowest = Result(np.zeros(n, np.int32), gram), np.inf
    for round_index in range(_MAX_ROUNDS):
        before = lowest
        subsets = _draw(random, best.labels, dim + 1, _SUBSETS_PER_CLUSTER * k)
        curvatures = squared_curvatures(gram, subsets)
        for scale in _scales(curvatures, k, dim):
            flatness = np.exp(-curvatures / (2 * scale)).astype(data.dtype)
            # Products of these tiny entries would be subnormal, and slow down the next line.
            flatness[flatness < np.finfo(data.dtype).tiny ** 0.5] = 0
            W = flatness @ flatness.T
            labels = _common.cut(W, k, key)
            if (error := _fitting_error(points, labels, dim)) < lowest:
                best, lowest = Result(labels, W), error
        if round_index + 1 >= dim and lowest >= _PROGRESS * before:
            break
    return best


def squared_curvatures(
    gram: Square, subsets: Int[np.ndarray, "c size"]
) -> Float[np.ndarray, "n c"]:
    """Return the squared polar curvature of each sample with each subset, from the Gram matrix.

    A sample and a subset together are the vertices of a simplex. Its squared curvature is its
    squared diameter times the sum of the squared polar sines at its vertices. The polar sine at a
    vertex is the volume that the edges there span, divided by the product of their lengths. A
    sample that belongs to the subset gets inf.
    """
    lengths = np.diag(gram)
    # All the distances, heights, volumes and sines in this function are squared.
    distances = np.maximum(lengths[:, None] + lengths - 2 * gram, 0)
    curvatures = np.empty((len(gram), len(subsets)))
    for column, subset in zip(curvatures.T, subsets, strict=True):
        outer = distances[subset]
        inner = outer[:, subset]
        # With the subset's first sample as the origin, these are the inner products of the subset's
        # other samples with all samples.
        products = (inner[1:, :1] + outer[0] - outer[1:]) / 2
        values, vectors = np.linalg.eigh(products[:, subset[1:]])
        with np.errstate(all="ignore"):
            # The edges at any vertex span the same volume: that of the subset's own edges, which is
            # `values.prod()`, times the sample's height above the subset's affine subspace.
            height = outer[0] - (1 / values) @ (vectors.T @ products) ** 2
            edges = (inner + np.eye(len(subset))).prod(axis=1)
            sines = (1 / edges) @ (1 / outer) + 1 / outer.prod(axis=0)
            sines *= abs(values.prod() * height)
        # A repeated vertex gives NaN or inf above. Such a simplex is flat, so its curvature is 0.
        column[:] = np.maximum(outer.max(axis=0), inner.max()) * np.nan_to_num(sines, posinf=0)
        column[subset] = np.inf
    return curvatures


def _draw(
    random: np.random.Generator, labels: Labels, size: int, count: int
) -> Int[np.ndarray, "count size"]:
    """Draw `count` subsets of `size` samples, each from within one cluster, taking turns."""
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    groups = [group for group in groups if len(group) >= size] or [np.arange(len(labels))]
    return np.stack(
        [random.choice(groups[i % len(groups)], size, replace=False) for i in range(count)]
    )


def _scales(curvatures: Float[np.ndarray, "n c"], k: int, dim: int) -> Float[np.ndarray, " _"]:
    """Return the scales to try: the quantiles 1/k, 1/k^2, ..., 1/k^(dim + 1) of the curvatures.

    A scale should separate the flat simplices, which lie within one cluster, from the others. Their
    share is about 1/k^(dim + 1) for subsets drawn at random, and 1/k for subsets within clusters.
    """
    quantiles = np.quantile(curvatures[np.isfinite(curvatures)], float(k) ** -np.arange(1, dim + 2))
    return np.unique(np.maximum(quantiles, np.finfo(float).eps ** 2))


def _fitting_error(points: Data, labels: Labels, dim: int) -> float:
    """Return the root of the summed squared distances to each cluster's best affine subspace."""
    total = 0.0
    for label in np.unique(labels):
        members = points[:, labels == label]
        s = np.linalg.svd(members - members.mean(axis=1, keepdims=True), compute_uv=False)
        total += np.sum(s[dim:] ** 2)
    return total**0.5
