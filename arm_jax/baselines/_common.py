"""What the five methods share: input checks, the result type, and the spectral clustering."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from arm_jax._core import as_key, as_samples, check_fits
from arm_jax.clustering import RESTARTS, as_cluster_count, cut_graph, warn_about_data
from arm_jax.solver import Status, as_data_sets, has_failed

Data = Float[np.ndarray, "m n"]
Square = Float[np.ndarray, "n n"]
Labels = Int[np.ndarray, " n"]

_SQUARE_COPIES = 8  # About how many n x n arrays a method holds in memory at once.


class Result(NamedTuple):
    """What every method in `arm_jax.baselines` returns, as NumPy arrays.

    Attributes:
        labels: The cluster of each sample. Clusters are numbered in order of first appearance.
        affinity: The n x n similarities to which spectral clustering was applied.
        coefficients: The n x n matrix C in X = XC + E. It is None for LSA and SCC, which compute
            no such matrix.
    """

    labels: Labels
    affinity: Square
    coefficients: Square | None = None

    def __repr__(self) -> str:
        return f"Result for {len(self.labels)} samples, sizes {np.bincount(self.labels).tolist()}"


def checked(
    X: ArrayLike, n_clusters: int, key: ArrayLike, scaled_for: str | None = None
) -> tuple[Data, int, PRNGKeyArray]:
    """Check and convert the three arguments that every method takes.

    Some settings, such as LRR's lam, suit only data of a certain scale. If the method takes one of
    those from a preset, `scaled_for` names that preset, so that data of another scale gets a
    warning.
    """
    data = np.asarray(as_data_sets([as_samples(X, "X")], "X")[0])
    n = data.shape[1]
    cure = "Use a subset of the samples, or arm_jax.cluster."
    check_fits("The affinity", (n, n), data.dtype, cure, copies=_SQUARE_COPIES)
    k = as_cluster_count(n_clusters, n)
    warn_about_data(data, k, scaled_for)
    return data, k, as_key(key)


def cut(W: Square, n_clusters: int, key: PRNGKeyArray) -> Labels:
    """Split the affinity W into clusters by spectral clustering, and return the labels."""
    if not np.isfinite(W).all():
        raise ValueError(f"The affinity is not finite. {Status.NONFINITE.message}")
    return np.asarray(cut_graph(W, n_clusters, key, RESTARTS))


def check_status(status: Any, method: str) -> None:
    """Raise an error if the method's iteration failed, for example by producing NaN."""
    if has_failed(np.asarray(status)):  # type: ignore[arg-type]
        raise ValueError(f"{method} failed on X. {Status(int(status)).message}")


def check_links(C: Square, cure: str) -> None:
    """Raise an error if the coefficients link no two samples. `cure` says what to change."""
    if not C.any():
        raise ValueError(f"Every coefficient is zero, so there is nothing to cluster. {cure}")


def unit_scaled(X: Data) -> Data:
    """Return X in float64, divided by its largest absolute entry.

    Methods whose result does not depend on the scale of X use this so that no square overflows.
    """
    return X.astype(np.float64) / (abs(X).max() or 1)
