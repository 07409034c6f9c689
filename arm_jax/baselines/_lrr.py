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

_MU0 = 1e-6  # LRR's authors start here.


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
    """Minimise ||C||_* + lam * ||E||_2,1 subject to X = XC + E, and cut the angular affinity.

    This is ARM's solver with the nuclear norm, on the schedule of LRR's authors. A smaller
    `rho` with more steps ends closer to the convex optimum.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces": the values for the arguments that are None.
        lam: The weight of the error.
        rho, max_iter: The penalty's growth factor, and the number of steps.
        key: A seed or a JAX random key, for k-means.

    Returns:
        A `Result`, with `labels` and `affinity`.

    References:
        Liu, Lin, Yan, Sun, Yu and Ma, PAMI 2013.
    """
    data, k, key = _common.checked(X, n_clusters, key, preset if lam is None else None)
    # Z rests while mu is small, so a test on its change would stop too soon.
    options: dict[str, Any] = {"mu0": _MU0, "rho": rho, "tol": 0, "max_iter": max_iter}
    options |= with_preset(PRESETS["lrr"], preset, lam=lam)
    chosen = make_settings(data.dtype, surrogate=nuclear(), **options)
    solution = prepare(chosen, {"X": data}).run(chosen)
    _common.check_status(solution.status, "LRR")
    C, W = np.asarray(solution.basis @ solution.J_reduced), np.asarray(affinity(solution))
    _common.check_links(C, "Raise lam.")
    return Result(_common.cut(W, k, key), W, C)
