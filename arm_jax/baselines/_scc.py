"""Spectral Curvature Clustering (Chen and Lerman, IJCV 2009)."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from arm_jax._core import as_count
from arm_jax.baselines import _common
from arm_jax.baselines._common import Data, Labels, Result, Square
from arm_jax.baselines._presets import PRESETS
from arm_jax.solver import with_preset

_SUBSETS_PER_CLUSTER = 100
_PROGRESS = 0.99  # Past the first `dim` rounds, each must cut the fitting error to this fraction.
_MOST_ROUNDS = 50


def scc(
    X: ArrayLike,
    n_clusters: int,
    *,
    preset: str = "motion",
    dim: int | None = None,
    project: bool | None = None,
    key: ArrayLike = 0,
) -> Result:
    """Link samples that lie flat with the same random subsets of dim + 1 samples.

    Each round draws its subsets from within the best clusters so far and tries several scales of
    curvature. The clusters that affine subspaces fit best are returned.

    Args:
        X: The data, features x samples.
        n_clusters: The number of affine subspaces.
        preset: "motion" or "faces": the values for the arguments that are None.
        dim: Their dimension.
        project: Work on the leading dim * n_clusters principal directions, not on X itself.
        key: A seed or a JAX random key, for the subsets and for k-means.

    Returns:
        A `Result`, with `labels` and `affinity`.

    References:
        Chen and Lerman, IJCV 2009.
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
    for turn in range(_MOST_ROUNDS):
        before = lowest
        subsets = _draw(random, best.labels, dim + 1, _SUBSETS_PER_CLUSTER * k)
        curvatures = squared_curvatures(gram, subsets)
        for scale in _scales(curvatures, k, dim):
            flatness = np.exp(-curvatures / (2 * scale)).astype(data.dtype)
            flatness[flatness < np.finfo(data.dtype).tiny ** 0.5] = 0  # Subnormals are slow.
            W = flatness @ flatness.T
            labels = _common.cut(W, k, key)
            if (error := _fitting_error(points, gram, labels, dim)) < lowest:
                best, lowest = Result(labels, W), error
        if turn + 1 >= dim and lowest >= _PROGRESS * before:
            break
    return best


def squared_curvatures(
    gram: Square, subsets: Int[np.ndarray, "c size"]
) -> Float[np.ndarray, "n c"]:
    """The squared polar curvature of each sample with each subset; inf for the subset's own.

    It is the squared diameter of their simplex times the sum of its squared polar sines. The
    sine at a vertex is the volume spanned by the edges there, over the product of their lengths.
    """
    lengths = np.diag(gram)
    distances = np.maximum(lengths[:, None] + lengths - 2 * gram, 0)  # Squared, as all below.
    curvatures = np.empty((len(gram), len(subsets)))
    for column, subset in zip(curvatures.T, subsets, strict=True):
        outer = distances[subset]
        inner = outer[:, subset]
        # Inner products of the edges from the subset's first vertex to its others and to all.
        products = (inner[1:, :1] + outer[0] - outer[1:]) / 2
        values, vectors = np.linalg.eigh(products[:, subset[1:]])
        with np.errstate(all="ignore"):
            height = outer[0] - (1 / values) @ (vectors.T @ products) ** 2
            edges = (inner + np.eye(len(subset))).prod(axis=1)
            sines = (1 / edges) @ (1 / outer) + 1 / outer.prod(axis=0)
            sines *= abs(values.prod() * height)
        # A simplex with a repeated vertex is flat.
        column[:] = np.maximum(outer.max(axis=0), inner.max()) * np.nan_to_num(sines, posinf=0)
        column[subset] = np.inf
    return curvatures


def _draw(
    random: np.random.Generator, labels: Labels, size: int, count: int
) -> Int[np.ndarray, "count size"]:
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    groups = [group for group in groups if len(group) >= size] or [np.arange(len(labels))]
    return np.stack(
        [random.choice(groups[i % len(groups)], size, replace=False) for i in range(count)]
    )


def _scales(curvatures: Float[np.ndarray, "n c"], k: int, dim: int) -> Float[np.ndarray, " _"]:
    """The quantiles 1/k, 1/k^2, ...: the share of simplices that may lie within one cluster."""
    quantiles = np.quantile(curvatures[np.isfinite(curvatures)], float(k) ** -np.arange(1, dim + 2))
    return np.unique(np.maximum(quantiles, np.finfo(float).eps ** 2))


def _fitting_error(points: Data, gram: Square, labels: Labels, dim: int) -> float:
    """The root of the summed squared distances to each cluster's best affine subspace."""
    total = 0.0
    for label in np.unique(labels):
        members = labels == label
        if members.sum() > len(points):
            scatter = np.cov(points[:, members], bias=True) * members.sum()
        else:
            block = gram[np.ix_(members, members)]
            scatter = block - block.mean(axis=0) - block.mean(axis=1)[:, None] + block.mean()
        total += np.linalg.eigvalsh(scatter)[:-dim].sum()
    return max(total, 0) ** 0.5
