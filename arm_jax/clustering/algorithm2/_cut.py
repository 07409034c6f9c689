"""Step 5 of Algorithm 2: normalised spectral clustering, in NumPy or, if W is traced, in JAX."""

from typing import Any

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from arm_jax._core import as_count, as_key, divide, full_precision, is_traced, namespace, norm
from arm_jax.clustering._config import RESTARTS
from arm_jax.clustering.algorithm2._kmeans import Labels, in_order_of_appearance, kmeans
from arm_jax.clustering.algorithm2._representation import as_square
from arm_jax.clustering.algorithm2._spectrum import spectrum


def spectral_clustering(
    W: ArrayLike, n_clusters: int, *, key: ArrayLike = 0, restarts: int = RESTARTS
) -> Labels:
    """Labels from an affinity W: k-means on the unit rows of the top eigenvectors of D^-½ W D^-½.

    Returns:
        A cluster number for each sample, in order of appearance. A sample with no links joins
        cluster 0. Under `jit`, a non-finite W gives -1 for every sample.

    References:
        Ng, Jordan and Weiss, "On Spectral Clustering: Analysis and an Algorithm", NIPS 2001.

    >>> print(spectral_clustering([[1, 0, 1], [0, 1, 0], [1, 0, 1]], 2))
    [0 1 0]
    """
    graph = as_graph(W, "W")
    k = as_cluster_count(n_clusters, len(graph))
    return jax.device_put(cut_graph(graph, k, as_key(key), as_count(restarts, "restarts")))


def as_graph(W: Any, name: str, n: int | None = None) -> Any:
    """Check that W is square and not negative, and return it symmetrised; in NumPy if concrete."""
    graph = as_square(W, name, n)
    if not is_traced(graph) and graph.min() < 0:
        raise ValueError(f"{name} has negative entries, which an affinity cannot have. Use abs().")
    return graph / 2 + graph.T / 2


def as_cluster_count(n_clusters: Any, n_samples: int) -> int:
    """Check that `n_clusters` is an integer from 1 to the number of samples, and return it."""
    count = as_count(n_clusters, "n_clusters")
    if count > n_samples:
        raise ValueError(
            f"n_clusters is {count}, but there are only {n_samples} samples. Ask for fewer "
            "clusters, or transpose the data: samples are columns."
        )
    return count


def cut_graph(W: Any, k: int, key: PRNGKeyArray, restarts: int) -> Labels:
    """Do the work of `spectral_clustering`, for arguments that have already been checked."""
    xp = namespace(W)
    finite = xp.isfinite(W).all()
    _, vectors, linked = spectrum(xp.where(finite, W, 0), k)
    labels = label_rows(vectors, linked, k, key, restarts)
    return namespace(labels).where(finite, labels, -1)


@full_precision
def label_rows(vectors: Any, linked: Any, k: int, key: PRNGKeyArray, restarts: int) -> Any:
    """Run k-means on the rows of the first k eigenvectors, each scaled to unit length.

    Samples that are False in `linked` have no edges. They do not affect the fit, and get label 0.
    """
    points = vectors[:, :k] * divide(1, norm(vectors[:, :k], axis=1, keepdims=True))
    labels = kmeans(key, points, linked.astype(points.dtype), k, restarts)
    return in_order_of_appearance(labels, linked, k)
