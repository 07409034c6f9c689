"""Low-Rank Representation (Liu, Lin, Yan, Sun, Yu and Ma, PAMI 2013)."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from arm_jax.baselines import _common
from arm_jax.baselines._common import Result
from arm_jax.baselines._presets import PRESETS
from arm_jax.clustering import affinity
from arm_jax.models import make_settings
from arm_jax.prox import nuclear
from arm_jax.solver import prepare, with_preset

_MU0 = 1e-6  # The first penalty weight mu in the code of LRR's authors.


def lrr(
    X: ArrayLike,
    n_clusters: int,
    *,
    preset: str = "motion",
    lam: float | None = None,
    rho: float = 1.1,
    max_iter: int = 300,
    key: ArrayLike = 0,
) -> Result:
    """Cluster by Low-Rank Representation (LRR).

    LRR expresses the samples in terms of each other by solving the convex problem

        minimise  ||C||_* + lam * ||E||_2,1  subject to  X = XC + E.

    This function runs ARM's solver with the nuclear norm in place of arctan, on the schedule for mu
    of LRR's authors, and builds the same affinity as ARM. That schedule stops a little short of the
    optimum; a smaller `rho` with more steps gets closer.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces". It supplies the settings that are left at None; see `PRESETS`.
        lam: The weight of the error E.
        rho: The factor by which the penalty weight mu grows at each step.
        max_iter: The number of steps.
        key: A seed or a JAX random key, for k-means.

    Returns:
        A `Result` with the `labels`, the `affinity` and the `coefficients` C.

    References:
        Liu, Lin, Yan, Sun, Yu and Ma, PAMI 2013.

    >>> rng = np.random.default_rng(0)
    >>> X = np.hstack([rng.normal(size=(15, 3)) @ rng.normal(size=(3, 20)) for _ in range(3)])
    >>> lrr(X, 3, lam=4.0)
    Result for 60 samples, sizes [20, 20, 20]
    """
    data, k, key = _common.checked(X, n_clusters, key, preset if lam is None else None)
    # While mu is tiny the coefficients hardly move, which any tol > 0 would take for convergence.
    options: dict[str, Any] = {"mu0": _MU0, "rho": rho, "tol": 0, "max_iter": max_iter}
    options |= with_preset(PRESETS["lrr"], preset, lam=lam)
    chosen = make_settings(data.dtype, surrogate=nuclear(), **options)
    solution = prepare(chosen, {"X": data}).run(chosen)
    _common.check_status(solution.status, "LRR")
    C, W = np.asarray(solution.basis @ solution.J_reduced), np.asarray(affinity(solution))
    _common.check_links(C, "Raise lam.")
    return Result(_common.cut(W, k, key), W, C)
