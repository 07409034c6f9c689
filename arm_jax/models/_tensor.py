"""Tensor completion: the tensor whose unfoldings have a low rank and that agrees with the data.

The unfolding along an axis is the matrix with one row for each index of that axis.
"""

import dataclasses
import math
import string

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from arm_jax._core import (
    STATIC,
    Pytree,
    as_count,
    as_inexact,
    as_mask,
    check_fits,
    divide,
    is_sparse,
    namespace,
    norm,
)
from arm_jax.models._observed import warn_of_empty_slices, warn_of_offset, with_gaps
from arm_jax.models._recovery import LowRankModel, RecoveryHistory, Scaled, as_data, divide_by_peak
from arm_jax.models.splitting._admm import State, admm_step, first_state
from arm_jax.models.splitting._affine import Affine
from arm_jax.models.splitting._term import Part
from arm_jax.prox import ARCTAN, Number, Surrogate, as_graduated, spectral
from arm_jax.solver import (
    Execution,
    Result,
    Run,
    Sizes,
    Work,
    as_flat_mesh,
    as_numbers,
    grow,
    outcome,
    relative_change,
    run_model,
    unless_failed,
)
from arm_jax.views import unfolding

Tensor = Inexact[Array, "..."]

_NORM = 100.0  # The tensor is scaled so that, minus its mean, it has about this Frobenius norm.
_SCHEDULE = {"start": 100.0, "rate": 0.93}  # The arguments of `surrogates.graduated`.
_LIVE_TENSORS = 5  # For each axis, a run holds about this many arrays of the tensor's size.


class TensorCompletion(Result, Pytree):
    """The result of `complete_tensor`: a pytree, with leading batch axes after `vmap`.

    Attributes:
        low_rank: The estimate of every entry; NaN after a failure.
        ranks: The rank found for the unfolding along each axis.
        rank: The largest of those ranks.
        n_iter: The number of steps taken.
        status: A `Status` code.
        history: Arrays `objective`, `residual`, `rank` and `change`, of length max_iter.
    """

    low_rank: Tensor
    ranks: Int[Array, "*batch axes"]
    rank: Int[Array, "*batch"]
    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: RecoveryHistory

    def _subject(self) -> str:
        return f" of {' x '.join(map(str, self.low_rank.shape[-self.ranks.shape[-1] :]))}"


def complete_tensor(
    T: ArrayLike,
    observed: ArrayLike | None = None,
    *,
    surrogate: Surrogate = ARCTAN,
    noise: Number = 0.0,
    mu0: Number = 0.03,
    rho: Number = 1.05,
    tol: Number = 1e-5,
    max_iter: int = 200,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> TensorCompletion:
    """Minimise the mean, over the axes, of a surrogate of the unfolding's rank.

    The unfolding along an axis is the matrix with one row for each index of that axis. The result
    agrees with T where observed, and does not depend on T's units. Works under `jit`, `vmap` and
    `grad`.

    Args:
        T: An array with three or more axes, real or complex. Without a mask, the entries that a
            sparse array does not store are unobserved.
        observed: A Boolean mask of T's shape. By default, the entries that are not NaN.
        surrogate: The penalty on singular values. Unless it is graduated already, it is wrapped in
            `surrogates.graduated(start=100, rate=0.93)`. It is applied after T has been scaled so
            that T minus its mean has a Frobenius norm of 100.
        noise: The root mean square by which the result may differ from the observed entries.
        mu0, rho: The first penalty weight, and its growth factor per step.
        tol: Stop once the relative change and the relative misfit are both below this, and the
            graduated surrogate has finished its schedule.
        max_iter: The most steps to take.
        mesh: Devices over which to shard the longest axis. By default, those that hold T.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `TensorCompletion`, whose `low_rank` estimates every entry.

    References:
        Liu, Musialski, Wonka and Ye, "Tensor Completion for Estimating Missing Values in Visual
        Data", 2013.

    >>> T = np.einsum("i,j,k->ijk", np.arange(12.0), np.arange(10.0), np.arange(10.0))
    >>> T[2, 3, 4] = np.nan
    >>> print(complete_tensor(T).low_rank[2, 3, 4].round())
    24.0
    """
    tensor = as_inexact(with_gaps(T, "T") if is_sparse(T) and observed is None else T, "T")
    if tensor.ndim < 3 or not tensor.size:
        raise ValueError(
            f"T has shape {tensor.shape}. Pass three or more axes, none of them empty; for a "
            "matrix, use complete."
        )
    cure = "Complete a part of it at a time."
    check_fits(
        "The run", tensor.shape, tensor.dtype, cure, _LIVE_TENSORS * tensor.ndim, on_device=True
    )
    mask = as_mask(observed, T, tensor, "T")
    warn_of_empty_slices(mask, range(mask.ndim))
    model = _TensorCompleter(
        spectral(as_graduated(surrogate, **_SCHEDULE)).prepare(tensor.shape[-2:], tensor.dtype),
        **as_numbers(tensor.dtype, noise=noise, mu0=mu0, rho=rho, tol=tol),
        axes=string.ascii_letters[: tensor.ndim],
        max_iter=as_count(max_iter, "max_iter"),
        mesh=as_flat_mesh(mesh, tensor),
    )
    result = run_model(model, as_data(tensor, mask), progress)
    warn_of_offset(tensor, mask, "T", result.low_rank, starts_at_mean=True)
    return result


class _TensorExecution(Execution):
    @property
    def axes(self) -> dict[str, str]:
        return dict.fromkeys(("M", "observed", "x", "low_rank"), self.model.axes)

    def may_pad(self, sizes: Sizes) -> bool:
        # A tensor is padded only to divide evenly among devices. Padding every axis, so that more
        # shapes share a compiled program, would multiply the wasted work.
        return self.model.mesh is not None

    def work(self, sizes: Sizes) -> Work:
        size = math.prod(sizes.values())
        each = [Work.of_spectral_prox(1, length, size / length) for length in sizes.values()]
        products, order = sum(x.multiplications for x in each), max(x.factorised for x in each)
        return Work(self.model.max_iter, products, size * len(sizes), order)


class _TensorCompleter(LowRankModel[TensorCompletion]):
    """ADMM with one term for each unfolding, and the constraint that x agrees with the data."""

    axes: str = dataclasses.field(metadata=STATIC)  # A letter for each axis, such as "abc".
    name = "complete_tensor"
    execution = property(_TensorExecution)

    def scale(self, M: Tensor, observed: Bool[Array, "..."], shape: Array) -> Scaled:  # type: ignore[override]
        xp, count = namespace(M), observed.sum().astype(shape.dtype)
        M, peak = divide_by_peak(M, observed)
        mean = divide(M.sum(), count.astype(M.dtype))
        variation = norm(xp.where(observed, M - mean, 0))
        # A constant tensor varies only by rounding errors, which must not be scaled up to _NORM.
        variation = xp.maximum(variation, 1e3 * np.finfo(shape.dtype).eps * norm(M))
        size = variation * xp.sqrt(divide(shape.prod(), count)) / _NORM
        radius = divide(divide(self.noise, peak) * xp.sqrt(count), size)
        return Scaled(divide(M, size), observed, shape, size * peak, radius, divide(mean, size))

    def start(self, scaled: Scaled) -> tuple[Scaled, State]:
        J = jnp.where(scaled.observed, scaled.M, scaled.constant_start())
        return scaled, first_state(self._parts(J), J, jnp.full(J.ndim, self.mu0))

    def step(self, problem: Scaled, state: State) -> tuple[State, RecoveryHistory]:
        later, step = admm_step(self._parts(state.x), state, problem.project)
        values, ranks = self._values_and_ranks(problem, later)
        residual = divide(jnp.stack(list(map(norm, step.misfits))).max(), norm(later.x))
        return later._replace(mu=grow(state.mu, self.rho)), RecoveryHistory(
            objective=values.mean(),
            residual=residual,
            rank=ranks.max(),
            change=jnp.maximum(relative_change(later.x, state.x), residual),
        )

    def finish(self, problem: Scaled, run: Run) -> TensorCompletion:
        ranks = jnp.nan_to_num(unless_failed(run, self._values_and_ranks(problem, run.state)[1]))
        return TensorCompletion(
            unless_failed(run, run.state.x * problem.unit), ranks.astype(jnp.int32), **outcome(run)
        )

    def _parts(self, like: Tensor) -> list[Part]:
        weight = jnp.asarray(1 / like.ndim, self.mu0.dtype)
        return [Part(self.penalty, Affine(unfolding(axis)), weight) for axis in range(like.ndim)]

    def _values_and_ranks(self, problem: Scaled, state: State) -> Float[Array, "2 axes"]:
        """The penalty and the rank of each unfolding after its last prox, not counting padding."""
        sides = jnp.minimum(problem.shape, problem.shape.prod() / problem.shape).astype(jnp.int32)
        # A spectral penalty finds the singular values in its warm start, and uses only the shape of
        # the matrix. So the multipliers Y can stand in for the prox's results, which are not kept.
        figures = map(self.penalty.value_and_rank, state.Y, state.warm, sides)
        return jnp.array(list(figures)).T
