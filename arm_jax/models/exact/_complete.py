"""`complete(preset="exact")`: reading the entries, searching for the rank, and the derivative.

The iteration itself is in `_model.py`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from arm_jax._core import (
    adjoint,
    as_count,
    as_inexact,
    check_fits,
    full_precision,
    is_abstract,
    is_sparse,
    is_traced,
    nan_unless,
    on_host,
    one_blas_thread,
    tuned_jit,
    warn,
    without_derivative,
)
from arm_jax.models._entries import stored_entries
from arm_jax.models._observed import as_observed, warn_of_offset, with_gaps
from arm_jax.models.exact._model import Fit, Reweighting
from arm_jax.models.exact._sampling import Listed, Masked, Sampling, TangentSpace, Values, listed
from arm_jax.prox import Matrix, Number, Surrogate, as_surrogate
from arm_jax.solver import as_numbers, has_failed, run_model

# The factors have a fixed number of columns, their capacity, and a step's cost grows with it. If
# the user gives no rank, these capacities are tried in turn.
_CAPACITIES = (8, 24, 64)
# If more than this share of the matrix is observed, dense products are faster than a list of
# entries.
_DENSE_SHARE = 0.05
_SLOPE_POINTS = np.geomspace(1, 1e6, 49)  # Where a surrogate is checked for being concave.


def complete_exactly(
    M: Any,
    observed: Any,
    rank: Any,
    surrogate: Surrogate,
    noise: Number | str,
    tol: Number,
    max_iter: int,
    progress: bool | None,
) -> tuple[Matrix, Fit]:
    """Return the completed matrix, and the factors and the history of the last run."""
    if isinstance(noise, str):
        raise ValueError("preset='exact' cannot choose the noise. Pass its standard deviation.")
    sampling, y = _as_sampled(M, observed)
    prepared = as_surrogate(surrogate, y.dtype)
    _check_slope(surrogate)
    if rank is not None:
        highest = min(as_count(rank, "rank"), *sampling.shape)
        capacities = [highest]
    elif is_abstract(prepared, noise, tol, sampling, y):
        raise TypeError(
            "Under jit, vmap or grad, preset='exact' needs rank=, which fixes the factors' shapes. "
            "An upper bound will do."
        )
    else:
        highest = _highest_determined_rank(sampling)
        capacities = [min(capacity, *sampling.shape) for capacity in _CAPACITIES]

    for capacity in capacities:
        bound: Any = np.int32(min(capacity, highest))
        model = Reweighting(
            prepared,
            highest_rank=bound,
            capacity=capacity,
            **as_numbers(y.dtype, noise=noise, tol=tol),
            max_iter=as_count(max_iter, "max_iter"),
            min_iter=4,  # The fit can stall in the first steps, while the rank has yet to grow.
        )
        with one_blas_thread():
            # Derivatives do not go through the iteration. `_as_matrix` supplies them at its end.
            fit = run_model(*without_derivative((model, {"sampling": sampling, "y": y})), progress)
        # A larger capacity can help only if the rank has used up this one and the fit is inexact.
        if bound == highest or fit.agrees or np.count_nonzero(fit.sigma) < bound:
            break
    if not is_traced((fit, sampling)):
        _warn_if_unreliable(on_host(fit), on_host(sampling))
    matrix = _as_matrix(fit, sampling, y)
    warn_of_offset(y, sampling.observed, "M", matrix if isinstance(sampling, Masked) else y)
    return matrix, fit


def _as_sampled(M: Any, observed: Any) -> tuple[Sampling, Values]:
    """Return the positions of the observed entries, as a mask or a list, and their values."""
    if is_sparse(M) and observed is None:
        stored = stored_entries(M)
        y = as_inexact(stored.data, "M")
        cure = "Use arm_jax.factorize, which returns factors."
        check_fits("The completed matrix", M.shape, y.dtype, cure, copies=2, on_device=True)
        if M.ndim == 2 and 0 < len(y) <= _DENSE_SHARE * math.prod(M.shape) and np.isfinite(y).all():
            return listed(stored.row, stored.col, y, M.shape)
        M = with_gaps(M, warn_if_slow=False)  # Faulty input goes this way too, to get its error.
    matrix, mask = as_observed(M, observed)
    if is_traced(mask) or mask.mean() > _DENSE_SHARE:
        return Masked(mask), matrix
    rows, cols = np.nonzero(mask)
    return listed(rows, cols, matrix[rows, cols], mask.shape)


def _check_slope(surrogate: Surrogate) -> None:
    """Refuse a surrogate unless its slope, which gives the weights, is positive at 1.

    The slope must also not rise from there, nor depend on a singular value's position.
    """
    if surrogate.by_position:
        raise ValueError(
            f"surrogate is {surrogate!r}, which weighs singular values by their order, but "
            "preset='exact' needs a slope for each size. Pass another, such as log_det()."
        )
    if is_traced(slopes := on_host(surrogate.slope(_SLOPE_POINTS))):
        return
    if not (0 < slopes[0] < np.inf and (np.diff(slopes) <= 1e-5 * slopes[0]).all()):
        raise ValueError(
            f"surrogate is {surrogate!r}, but preset='exact' takes its weights from the slope, "
            "which must be positive at 1 and must not rise from there. Pass a concave one, such "
            "as log_det()."
        )


def _highest_determined_rank(sampling: Sampling) -> int:
    """The highest rank r whose r (m + n - r) degrees of freedom are fewer than the entries."""
    ranks = np.arange(1, min(sampling.shape) + 1)
    return max(int(np.sum(ranks * (sum(sampling.shape) - ranks) < np.sum(sampling.observed))), 1)


def _counts(sampling: Sampling) -> list[np.ndarray]:
    """The number of observed entries in each row, and in each column."""
    observed = np.asarray(sampling.observed)
    if isinstance(sampling, Listed):
        lines = zip((sampling.rows, sampling.cols), sampling.shape, strict=True)
        return [np.bincount(index[observed], minlength=side) for index, side in lines]
    return [observed.sum(axis=1), observed.sum(axis=0)]


def _warn_if_unreliable(fit: Fit, sampling: Sampling) -> None:
    """Warn if the fit misses the entries, or a row or a column has fewer of them than the rank."""
    if has_failed(fit.status):  # `run_model` has warned of that already.
        return
    rank = np.count_nonzero(fit.sigma)
    if not fit.agrees:
        misfit = fit.history.residual[fit.n_iter - 1]
        warn(
            f"No matrix of exactly low rank was found: after {fit.n_iter} steps, the one of rank "
            f"{rank} misses the observed entries by {misfit:.1e} of their norm. If M is noisy, "
            "pass noise=, or drop the preset. If not, it needs a higher rank= or more entries"
            + (", or more steps." if fit.n_iter == len(fit.history.residual) else ".")
        )
        return
    for line, count in zip(("row", "column"), _counts(sampling), strict=True):
        if count.min() < rank:
            warn(
                f"The result has rank {rank}, but {line} {count.argmin()} has only {count.min()} "
                f"of its entries observed, which cannot determine it. Ignore such {line}s "
                f"({np.sum(count < rank)} in all), observe more entries, or pass a lower rank."
            )


@tuned_jit
@full_precision
@jax.numpy_dtype_promotion("standard")
def _as_matrix(fit: Fit, sampling: Sampling, y: Values) -> Matrix:
    """Multiply the factors, and give the product the derivative of a least-squares fit to y.

    To first order, a change dy of the entries moves the matrix within its tangent space, by the
    least-squares fit to dy there. The expression y - stop_gradient(y) is zero but has the
    derivative dy, so the fit costs no iterations unless a derivative is taken. The fit must use
    JAX's `cg`, which differentiates the exact solution. A solver that differentiates its iterations
    would take none, and give the derivative zero.
    """
    succeeded = ~has_failed(fit.status)
    U, sigma, V = (jnp.where(succeeded, x, 0) for x in (fit.U, fit.sigma, fit.V))
    space = TangentSpace(U, V)
    y = jnp.where(sampling.observed & succeeded, y, 0)
    move, _ = cg(
        lambda g: space.project(sampling, space.sample(sampling, g)),
        space.project(sampling, y - jax.lax.stop_gradient(y)),
        tol=float(jnp.finfo(y.dtype).eps) ** 0.7,
        maxiter=2000,
    )
    A, B = space.factors(move)
    return nan_unless(succeeded, (U * sigma[None] + A) @ adjoint(V) + U @ adjoint(B))
