"""Sparse Subspace Clustering by ADMM (Elhamifar and Vidal, PAMI 2013).

All four variants are one problem: the sparsest C and F with D C + diag(e) F close to D. D is the
weighted data, over a row of ones if the subspaces are affine; diag(e) F is the sparse error. The
rows marked `exact` are constraints, and the others a least-squares penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from arm_jax._core import Range, as_count, as_scalar
from arm_jax.baselines import _common
from arm_jax.baselines._common import Data, Result, Square
from arm_jax.baselines._presets import PRESETS
from arm_jax.prox import l1
from arm_jax.solver import Execution, Model, Run, Sizes, Work, as_numbers, prepare, with_preset


class _Problem(NamedTuple):
    D: Float[Array, "p n"]
    e: Float[Array, " p"]
    exact: Bool[Array, " p"]
    U: Float[Array, "p r"]  # With s and Vt, the SVD of D / sqrt(1 + e^2).
    s: Float[Array, " r"]
    Vt: Float[Array, "r n"]
    threshold: Float[Array, ""]


class _State(NamedTuple):
    C: Float[Array, "n n"]
    F: Float[Array, "p n"]
    dual_C: Float[Array, "n n"]  # The multipliers, divided by the penalty weight.
    dual_F: Float[Array, "p n"]
    dual_D: Float[Array, "p n"]


class _Record(NamedTuple):
    change: Float[Array, ""]


def ssc(
    X: ArrayLike,
    n_clusters: int,
    *,
    preset: str = "motion",
    alpha: float | None = None,
    affine: bool | None = None,
    outliers: bool | None = None,
    keep: float | None = None,
    max_iter: int | None = None,
    tol: float = 2e-4,
    key: ArrayLike = 0,
) -> Result:
    """Minimise ||C||_1 plus a penalty on E = X - XC with diag(C) = 0, and cut |C| + |C|^T.

    The penalty is alpha / (2 mu) * ||E||_F^2, where mu = min_i max_(j != i) |x_i . x_j|.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces": the values for the arguments that are None.
        alpha: The weight of the error, above 1, and ADMM's penalty weight.
        affine: Make each column of C sum to 1.
        outliers: Penalise alpha * ||E||_1 / max_j ||x_j||_1 instead, for corrupted entries.
        keep: The fraction of each column's l1 norm that its links in the graph keep.
        max_iter, tol: Stop after so many steps, or once no residual or change exceeds tol.
        key: A seed or a JAX random key, for k-means.

    Returns:
        A `Result`, with `labels` and `affinity`.

    References:
        Elhamifar and Vidal, PAMI 2013.
    """
    data, k, key = _common.checked(X, n_clusters, key)
    given = {"alpha": alpha, "affine": affine, "outliers": outliers, "keep": keep}
    chosen = with_preset(PRESETS["ssc"], preset, max_iter=max_iter, **given)
    alpha = float(as_scalar(chosen["alpha"], "alpha", float, Range(1), "Try 20 to 800."))
    keep = float(as_scalar(chosen["keep"], "keep", float, Range(0, 1)))
    problem = _make_problem(data, alpha, chosen["affine"], chosen["outliers"])
    steps = as_count(chosen["max_iter"], "max_iter")
    model = _Admm(**as_numbers(data.dtype, tol=tol), max_iter=steps)
    run = prepare(model, problem._asdict()).run(model)
    _common.check_status(run.status, "SSC")
    C = run.state
    _common.check_links(C, "Raise alpha or max_iter.")
    W = _affinity(C, keep)
    return Result(_common.cut(W, k, key), W, C)


def _make_problem(data: Data, alpha: float, affine: bool, outliers: bool) -> _Problem:
    X = _common.unit_scaled(data)
    m, n = X.shape
    closest = np.where(np.eye(n, dtype=bool), 0, abs(X.T @ X)).max(axis=0)
    weight = closest[closest > 0].min() ** -0.5 if closest.any() else 1
    D, e, exact = weight * X, np.zeros((m, 1)), np.full((m, 1), bool(outliers))
    if outliers:
        e += weight * abs(X).sum(axis=0).max() / alpha
    if affine:
        D, e, exact = np.vstack([D, np.ones(n)]), np.vstack([e, 0]), np.vstack([exact, True])
    U, s, Vt = np.linalg.svd(D / np.hypot(1, e), full_matrices=False)
    arrays = D, e[:, 0], exact[:, 0], U, s, Vt, np.array(1 / alpha)
    return _Problem._make(x if x is exact else x.astype(data.dtype) for x in arrays)


class _AdmmExecution(Execution):
    axes = {"D": "pn", "e": "p", "exact": "p", "U": "pr", "s": "r", "Vt": "rn", "state": "nn"}

    def work(self, sizes: Sizes) -> Work:
        n = sizes["n"]
        return Work(self.model.max_iter, (sizes["p"] + sizes["r"]) * n * n, n * n / 2)


class _Admm(Model[Run]):
    name = "ssc"
    execution = property(_AdmmExecution)

    def start(self, scaled: dict[str, Array]) -> tuple[_Problem, _State]:
        F = jnp.zeros_like(scaled["D"])
        C = jnp.zeros((F.shape[1],) * 2, F.dtype)
        return _Problem(**scaled), _State(C, F, C, F, F)

    def step(self, problem: _Problem, state: _State) -> tuple[_State, _Record]:
        return _step(problem, state)

    def finish(self, problem: _Problem, run: Run) -> Run:
        return run._replace(state=run.state.C)


def _step(problem: _Problem, state: _State) -> tuple[_State, _Record]:
    D, e, exact, U, s, Vt, threshold = problem
    e, exact, s = e[:, None], exact[:, None], s[:, None]
    # Least squares for the copies of C and F, as a correction to where they are pulled.
    near_C, near_F = state.C - state.dual_C, state.F - state.dual_F
    scale = 1 / jnp.hypot(1, e)
    gap = scale * (D + state.dual_D - D @ near_C - e * near_F)
    along = s / (1 + s * s) * (U.T @ gap)
    left_over = scale * (gap - U @ (s * along))
    copy_C, copy_F = near_C + Vt.T @ along, near_F + e * left_over
    # Shrink, and update the multipliers.
    shrink = l1().prox
    C = jnp.where(jnp.eye(len(copy_C), dtype=bool), 0, shrink(copy_C + state.dual_C, threshold))
    F = shrink(copy_F + state.dual_F, threshold)
    new = _State(
        C, F, state.dual_C + copy_C - C, state.dual_F + copy_F - F, jnp.where(exact, left_over, 0)
    )
    changes = [abs(after - before).max() for after, before in zip(new, state, strict=True)]
    return new, _Record(jnp.stack(changes).max())


def _affinity(C: Square, keep: float) -> Square:
    """Each column's largest entries, up to `keep` of its sum, relative to the very largest."""
    links = abs(C)
    if keep < 1:
        ordered = np.sort(links, axis=0)[::-1]
        sums = ordered.cumsum(axis=0)
        last = np.argmax(sums >= keep * sums[-1], axis=0)
        links = np.where(links >= ordered[last, np.arange(len(C))], links, 0)
    largest = links.max(axis=0)
    links = links / np.where(largest > 0, largest, 1)
    return links + links.T
