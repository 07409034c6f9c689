"""`complete(preset="exact")`: the entries, the search for a rank, and the derivative."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from arm_jax._core import (
    adjoint,
    as_count,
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
from arm_jax.models._entries import as_entries
from arm_jax.models._observed import as_observed
from arm_jax.models.exact._model import Fit, Reweighting
from arm_jax.models.exact._sampling import Listed, Masked, Sampling, TangentSpace, Values, listed
from arm_jax.prox import Matrix, Surrogate, spectral
from arm_jax.solver import as_numbers, has_failed, run_model

# Without a rank, these bounds on it are tried in turn, since a step's cost grows with the bound.
_CAPACITIES = (8, 24, 64)
_DENSE_SHARE = 0.05  # With more of the matrix observed, dense products are the faster.
_CHECKED = np.geomspace(1, 1e6, 49)  # A surrogate's slope must not rise along these.


def complete_exactly(
    M: Any,
    observed: Any,
    rank: Any,
    surrogate: Surrogate,
    progress: bool | None,
    max_iter: int,
    **numbers: Any,
) -> tuple[Matrix, Fit]:
    """The completed matrix, and the last run. `numbers` are the noise and the tolerance."""
    if isinstance(numbers["noise"], str):
        raise ValueError("preset='exact' cannot choose the noise. Pass its standard deviation.")
    sampling, y = _as_sampled(M, observed)
    model = Reweighting(
        spectral(surrogate).prepare(sampling.shape, y.dtype),
        **as_numbers(y.dtype, **numbers),
        highest_rank=np.int32(1),  # type: ignore[arg-type]
        capacity=1,
        max_iter=as_count(max_iter, "max_iter"),
        min_iter=4,  # The iterate can rest in the first steps, while the rank has yet to grow.
    )
    _check_slope(surrogate)
    if rank is not None:
        highest = min(as_count(rank, "rank"), *sampling.shape)
        capacities = [highest]
    elif is_abstract(model, sampling, y):
        raise TypeError(
            "Under jit, vmap or grad, preset='exact' needs rank=, which fixes the factors' shapes. "
            "An upper bound will do."
        )
    else:
        highest = _highest_determined_rank(sampling)
        capacities = [min(capacity, *sampling.shape) for capacity in _CAPACITIES]

    for capacity in capacities:
        bound: Any = np.int32(min(capacity, highest))
        model = dataclasses.replace(model, capacity=capacity, highest_rank=bound)
        with one_blas_thread():
            fixed, data = without_derivative((model, {"sampling": sampling, "y": y}))
            fit = run_model(fixed, data, progress)
        if bound == highest or fit.agrees or np.count_nonzero(fit.sigma) < bound:
            break
    if not is_traced((fit, sampling)):
        _warn_if_doubtful(on_host(fit), on_host(sampling))
    return _as_matrix(fit, sampling, y), fit


def _as_sampled(M: Any, observed: Any) -> tuple[Sampling, Values]:
    if is_sparse(M) and observed is None:
        rows, cols, y, shape = as_entries(M.real)
        y = y + 1j * as_entries(M.imag).values if M.dtype.kind == "c" else y
        cure = "Use arm_jax.factorize, which returns factors."
        check_fits("The completed matrix", shape, y.dtype, cure, copies=2, on_device=True)
        if len(y) <= _DENSE_SHARE * math.prod(shape):
            return listed(rows, cols, y, shape)
        M = np.full(shape, np.nan, y.dtype)
        M[rows, cols] = y
    matrix, mask = as_observed(M, observed)
    if is_traced(mask) or mask.mean() > _DENSE_SHARE:
        return Masked(mask), matrix
    rows, cols = np.nonzero(mask)
    return listed(rows, cols, matrix[rows, cols], mask.shape)


def _check_slope(surrogate: Surrogate) -> None:
    if surrogate.by_position:
        raise ValueError(
            f"surrogate is {surrogate!r}, which weighs singular values by their order, but "
            "preset='exact' needs a slope for each size. Pass another, such as log_det()."
        )
    if is_traced(slopes := on_host(surrogate.slope(_CHECKED))):
        return
    if not (0 < slopes[0] < np.inf and (np.diff(slopes) <= 1e-5 * slopes[0]).all()):
        raise ValueError(
            f"surrogate is {surrogate!r}, but preset='exact' takes its weights from the slope, "
            "which must be positive at 1 and must not rise from there. Pass a concave one, such "
            "as log_det()."
        )


def _highest_determined_rank(sampling: Sampling) -> int:
    """A matrix of rank r has r (m + n - r) degrees of freedom, and needs more entries than that."""
    ranks = np.arange(1, min(sampling.shape) + 1)
    return max(int(np.sum(ranks * (sum(sampling.shape) - ranks) < np.sum(sampling.observed))), 1)


def _counts(sampling: Sampling) -> list[np.ndarray]:
    """The number of observed entries in each row, and in each column."""
    observed = np.asarray(sampling.observed)
    if isinstance(sampling, Listed):
        lines = zip((sampling.rows, sampling.cols), sampling.shape, strict=True)
        return [np.bincount(index[observed], minlength=side) for index, side in lines]
    return [observed.sum(axis=1), observed.sum(axis=0)]


def _warn_if_doubtful(fit: Fit, sampling: Sampling) -> None:
    if has_failed(fit.status):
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
    """The product of the factors, with the derivative that it has as a least-squares fit to y.

    A change in y moves the matrix along its tangent space, by the least-squares solution there.
    Here that change is zero in value, so the solve costs nothing until a derivative is asked for.
    """
    sound = ~has_failed(fit.status)
    U, sigma, V = (jnp.where(sound, x, 0) for x in (fit.U, fit.sigma, fit.V))
    space = TangentSpace(U, V)
    y = jnp.where(sampling.observed & sound, y, 0)
    move, _ = cg(
        lambda g: space.project(sampling, space.sample(sampling, g)),
        space.project(sampling, y - jax.lax.stop_gradient(y)),
        tol=float(jnp.finfo(y.dtype).eps) ** 0.7,
        maxiter=2000,
    )
    A, B = space.halves(move)
    return nan_unless(sound, (U * sigma[None] + A) @ adjoint(V) + U @ adjoint(B))
