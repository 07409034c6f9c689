"""Local Subspace Affinity (Yan and Pollefeys, ECCV 2006)."""

import numpy as np
from jaxtyping import ArrayLike, Float

from arm_jax._core import as_count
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
    """Fit a subspace around each sample, and cut exp(-sum of sin^2 of their principal angles).

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces": the values for the arguments that are None.
        dim: The dimension of the local subspaces.
        neighbours: The number of other samples, nearest in angle, to which each is fitted.
        project: Work on the leading dim * n_clusters right singular vectors, not on X itself.
        key: A seed or a JAX random key, for k-means.

    Returns:
        A `Result`, with `labels` and `affinity`.

    References:
        Yan and Pollefeys, ECCV 2006.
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
    # The squared cosines of the principal angles sum to those between the bases' vectors.
    cosines = sum((first @ second.T) ** 2 for first in bases for second in bases)
    W = np.exp(cosines - dim).astype(data.dtype)
    return Result(_common.cut(W, k, key), W)


def _on_sphere(X: Data, rank: int | None) -> Float[np.ndarray, "n rank"]:
    _, s, Vt = np.linalg.svd(X, full_matrices=False)
    points = Vt.T * s if rank is None else Vt[:rank].T * (s[:rank] > 1e-6 * s[0])
    points[~X.any(axis=0)] = 0
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.where(lengths > 0, lengths, 1)


def _local_bases(
    points: Float[np.ndarray, "n rank"], dim: int, neighbours: int
) -> Float[np.ndarray, "n dim rank"]:
    nearest = np.argsort(-abs(points @ points.T), axis=1, kind="stable")[:, : neighbours + 1]
    return np.linalg.svd(points[nearest], full_matrices=False)[2][:, :dim]
