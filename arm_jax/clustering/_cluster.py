"""Algorithm 2."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from arm_jax._checks import as_count, as_key, as_matrix, as_scalar, is_traced, warn
from arm_jax.clustering._affinity import ALPHA_RANGE, affinity, angular, directions
from arm_jax.clustering._kmeans import RESTARTS, Labels
from arm_jax.clustering._presets import with_preset
from arm_jax.clustering._spectral import as_cluster_count, cut_graph
from arm_jax.prox._scalar import Number, Scalar
from arm_jax.solver._solution import Solution
from arm_jax.solver._solve import solve


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Clustering:
    """The result of `cluster`: a pytree.

    Attributes:
        labels: A cluster number for each sample, in order of appearance; all -1 after a failure.
        solution: The `Solution` behind the labels, with its status and history.
        affinity: The n x n graph that was cut, formed when asked for.
    """

    labels: Int[Array, "*batch n"]
    solution: Solution
    alpha: Float[Array, "*batch"]

    @property
    def affinity(self) -> Float[Array, "n n"]:
        return affinity(self.solution, self.alpha)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.labels) != 1:
            return f"Clustering with labels of shape {np.shape(self.labels)}"
        sizes = np.unique(self.labels, return_counts=True)[1].tolist()
        return f"Clustering of {len(self.labels)} samples, sizes {sizes}\n{self.solution}"


def cluster(
    X: ArrayLike,
    n_clusters: int,
    *,
    preset: str | None = None,
    lam: Number | None = None,
    alpha: Number | None = None,
    key: ArrayLike = 0,
    restarts: int = RESTARTS,
    **options: Any,
) -> Clustering:
    """Cluster the columns of X by the subspaces in which they lie (the paper's Algorithm 2).

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces", the paper's parameters. Other arguments override them.
        lam: The weight of the error, as in `solve`.
        alpha: The sharpness of the affinity; 2 by default.
        key: A seed or a JAX random key, for k-means.
        restarts: The number of k-means runs.
        **options: Passed to `solve`: loss, mu0, rho, surrogate and so on.
    """
    data = as_matrix(X, "X")
    k = as_cluster_count(n_clusters, data.shape[1])
    options = with_preset(preset, lam=lam, alpha=alpha, **options)
    if "lam" not in options:
        raise ValueError("lam is missing. Pass lam, or a preset.")
    sharpness = as_scalar(options.pop("alpha"), "alpha", data.dtype, *ALPHA_RANGE)
    key, restarts = as_key(key), as_count(restarts, "restarts")
    solution = solve(data, **options)
    warn_if_empty(solution)
    labels = labels_of(solution, sharpness, np.int32(k), key, k, restarts)
    return Clustering(labels, solution, jnp.asarray(sharpness))


def labels_of(
    solution: Solution,
    alpha: Scalar,
    n_clusters: Int[Array, ""],
    key: PRNGKeyArray,
    capacity: int,
    restarts: int,
) -> Labels:
    """Steps 2 to 5 of Algorithm 2, for a traced number of clusters, at most `capacity`."""
    points = directions(solution.J_reduced, solution.basis)
    return cut_graph(angular(points, points, alpha), n_clusters, key, capacity, restarts)


def warn_if_empty(solution: Solution) -> None:
    if not is_traced(solution) and int(solution.rank) == 0 and np.isfinite(solution.objective):
        warn("lam is so small that J is zero, and the labels mean nothing. Raise lam.")
