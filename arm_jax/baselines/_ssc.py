"""Sparse Subspace Clustering by ADMM (Elhamifar and Vidal, PAMI 2013).

The options `affine` and `outliers` give four variants, which are solved here as one problem:

    minimise ||C||_1 + ||F||_1, with diag(C) = 0, such that D C + diag(e) F is close to D.

D is the scaled data. For affine subspaces it has an extra row of ones, which makes the columns of C
sum to 1. diag(e) F is the sparse error, and e is zero without `outliers`. The rows marked `exact`
must hold as equations, while the other rows pay a least-squares penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from arm_jax._core import Range, as_count, as_scalar, divide
from arm_jax.baselines import _common
from arm_jax.baselines._common import Data, Result, Square
from arm_jax.baselines._presets import PRESETS
from arm_jax.prox import prox_l1
from arm_jax.solver import Execution, Model, Run, Sizes, Work, as_numbers, prepare, with_preset


class _Problem(NamedTuple):
    D: Float[Array, "p n"]
    e: Float[Array, " p"]
    exact: Bool[Array, " p"]
    U: Float[Array, "p r"]  # U, s and Vt are the SVD of D, with its rows divided by sqrt(1 + e^2).
    s: Float[Array, " r"]
    Vt: Float[Array, "r n"]
    threshold: Float[Array, ""]  # The soft threshold of C and F, which is 1 / alpha.


class _State(NamedTuple):
    C: Float[Array, "n n"]
    F: Float[Array, "p n"]
    # ADMM's scaled multipliers: for C and F to equal their auxiliary copies, and for the rows of D
    # that must hold exactly.
    dual_C: Float[Array, "n n"]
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
    """Cluster by Sparse Subspace Clustering (SSC).

    SSC expresses each sample as a combination of a few others, by solving

        minimise  ||C||_1 + alpha / (2 * mu) * ||X - XC||_F^2  subject to  diag(C) = 0,

    where mu = min_i max_(j != i) |x_i . x_j|. The affinity is |C| + |C|^T, after each column of C
    has been divided by its largest absolute entry.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces". It supplies the settings that are left at None; see `PRESETS`.
        alpha: The weight of the error, which must be above 1. It is also ADMM's penalty weight.
        affine: Whether each column of C must sum to 1, as suits affine subspaces.
        outliers: Whether to replace the squared error by alpha * ||X - XC||_1 / max_j ||x_j||_1,
            which suits corrupted entries.
        keep: Only the largest entries of each column of C enter the affinity, as many as make up
            this fraction of the column's l1 norm.
        max_iter: The largest number of ADMM steps.
        tol: ADMM stops once no entry of a residual, or of the change in a step, exceeds this.
        key: A seed or a JAX random key, for k-means.

    Returns:
        A `Result` with the `labels`, the `affinity` and the `coefficients` C.

    References:
        Elhamifar and Vidal, PAMI 2013.

    >>> rng = np.random.default_rng(0)
    >>> X = np.hstack([rng.normal(size=(15, 3)) @ rng.normal(size=(3, 20)) for _ in range(3)])
    >>> ssc(X, 3, affine=False, keep=1.0)
    Result for 60 samples, sizes [20, 20, 20]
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
    """Write one of SSC's four variants in the common form of this module's docstring."""
    X = _common.unit_scaled(data)
    m, n = X.shape
    closest = np.where(np.eye(n, dtype=bool), 0, abs(X.T @ X)).max(axis=0)
    # This is 1 / sqrt(mu), for the mu in the docstring of `ssc`. Samples that are orthogonal to all
    # others would make mu zero, so they are left out.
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
    """Tells the solver which axes it may pad with zeros, and what a run costs."""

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
        """Take one ADMM step: fit auxiliary copies of C and F to the data, then threshold them."""
        D, e, exact, U, s, Vt, threshold = problem
        e, exact, s = e[:, None], exact[:, None], s[:, None]
        # The copies solve a least-squares problem: fit D, and stay near `near_C` and `near_F`. The
        # stored SVD gives the solution as a correction to those two, without a linear solve.
        near_C, near_F = state.C - state.dual_C, state.F - state.dual_F
        scale = 1 / jnp.hypot(1, e)
        gap = scale * (D + state.dual_D - D @ near_C - e * near_F)
        along = s / (1 + s * s) * (U.T @ gap)
        left_over = scale * (gap - U @ (s * along))
        copy_C, copy_F = near_C + Vt.T @ along, near_F + e * left_over
        # Soft-threshold the copies, keep the diagonal of C at zero, and update the multipliers.
        diagonal = jnp.eye(len(copy_C), dtype=bool)
        C = jnp.where(diagonal, 0, prox_l1(copy_C + state.dual_C, threshold))
        F = prox_l1(copy_F + state.dual_F, threshold)
        dual_D = jnp.where(exact, left_over, 0)
        new = _State(C, F, state.dual_C + copy_C - C, state.dual_F + copy_F - F, dual_D)
        changes = [abs(after - before).max() for after, before in zip(new, state, strict=True)]
        return new, _Record(jnp.stack(changes).max())

    def finish(self, problem: _Problem, run: Run) -> Run:
        return run._replace(state=run.state.C)


def _affinity(C: Square, keep: float) -> Square:
    """Turn the coefficients into a symmetric affinity.

    Each column of |C| keeps its largest entries, as many as make up the fraction `keep` of its sum,
    and is then divided by its largest entry.
    """
    links = abs(C)
    if keep < 1:
        ordered = np.sort(links, axis=0)[::-1]
        sums = ordered.cumsum(axis=0)
        last = np.argmax(sums >= keep * sums[-1], axis=0)
        links = np.where(links >= ordered[last, np.arange(len(C))], links, 0)
    links = divide(links, links.max(axis=0))
    return links + links.T
