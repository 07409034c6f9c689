"""Local Subspace Affinity (Yan and Pollefeys, ECCV 2006)."""

import numpy as np
from jaxtyping import ArrayLike, Float

from arm_jax._core import as_count, divide
from arm_jax.baselines import _common
from arm_jax.baselines._common import Data, Result
from arm_jax.baselines._presets import PRESETS
from arm_jax.solver import with_preset


def lsa(
    X: ArrayLike,
    n_clusters: int,
    *,
    preset: str = "motion",
    dim: int | None = None,
    neighbours: int | None = None,
    project: bool = True,
    key: ArrayLike = 0,
) -> Result:
    """Cluster by Local Subspace Affinity (LSA).

    LSA scales the samples to unit length, and fits a subspace to each sample and its nearest
    neighbours. The affinity of two samples is

        exp(-sum_i sin(theta_i)^2),

    where the theta_i are the principal angles between their two local subspaces.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces". It supplies the settings that are left at None; see `PRESETS`.
        dim: The dimension of the local subspaces.
        neighbours: The number of other samples, nearest in angle, to which each subspace is fitted.
        project: Whether to replace X first by its leading dim * n_clusters right singular vectors.
        key: A seed or a JAX random key, for k-means.

    Returns:
        A `Result` with the `labels` and the `affinity`.

    References:
        Yan and Pollefeys, ECCV 2006.

    >>> rng = np.random.default_rng(0)
    >>> X = np.hstack([rng.normal(size=(15, 3)) @ rng.normal(size=(3, 20)) for _ in range(3)])
    >>> lsa(X, 3, dim=3)
    Result for 60 samples, sizes [20, 20, 20]
    """
    data, k, key = _common.checked(X, n_clusters, key)
    chosen = with_preset(PRESETS["lsa"], preset, dim=dim, neighbours=neighbours)
    dim = as_count(chosen["dim"], "dim")
    neighbours = as_count(chosen["neighbours"], "neighbours", minimum=max(1, dim - 1))
    if dim >= min(data.shape):
        raise ValueError(
            f"dim is {dim}, so each local subspace would hold all of X, of shape {data.shape}. "
            "Pass a smaller dim."
        )
    points = _on_sphere(_common.unit_scaled(data), dim * k if project else None)
    bases = _local_bases(points, dim, neighbours).swapaxes(0, 1)
    # For orthonormal bases P and Q, the squared cosines of the principal angles sum to
    # ||P^T Q||_F^2, so no angle needs to be computed. The squared sines sum to dim minus that.
    cosines = sum((first @ second.T) ** 2 for first in bases for second in bases)
    W = np.exp(cosines - dim).astype(data.dtype)
    return Result(_common.cut(W, k, key), W)


def _on_sphere(X: Data, rank: int | None) -> Float[np.ndarray, "n rank"]:
    """Return the samples as rows of unit length. Samples that are zero stay zero.

    With a `rank`, a sample's coordinates are its entries in that many right singular vectors of X.
    """
    _, s, Vt = np.linalg.svd(X, full_matrices=False)
    points = Vt.T * s if rank is None else Vt[:rank].T * (s[:rank] > 1e-6 * s[0])
    points[~X.any(axis=0)] = 0
    return divide(points, np.linalg.norm(points, axis=1, keepdims=True))


def _local_bases(
    points: Float[np.ndarray, "n rank"], dim: int, neighbours: int
) -> Float[np.ndarray, "n dim rank"]:
    """Fit `dim` orthonormal vectors to each point and its neighbours, the nearest in angle."""
    nearest = np.argsort(-abs(points @ points.T), axis=1, kind="stable")[:, : neighbours + 1]
    return np.linalg.svd(points[nearest], full_matrices=False)[2][:, :dim]
