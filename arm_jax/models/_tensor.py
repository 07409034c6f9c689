"""Tensor completion: every unfolding of the tensor is asked to have a low rank."""

import dataclasses
import math
import string

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from arm_jax._core import (
    Pytree,
    as_count,
    as_inexact,
    check_fits,
    divide,
    in_order_of,
    is_sparse,
    namespace,
    norm,
)
from arm_jax.models._observed import as_mask, warn_of_empty_slices, with_gaps
from arm_jax.models._recovery import LowRankModel, RecoveryHistory, Scaled, as_data, in_peaks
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

_NORM = 100.0  # To which the entries' variation about their mean is scaled.
_SCHEDULE = {"start": 100.0, "rate": 0.93}
_LIVE_TENSORS = 5  # A run holds so many copies for each axis.


class TensorCompletion(Result, Pytree):
    """The result of `complete_tensor`: a pytree, with leading batch axes after `vmap`.

    Attributes:
        low_rank: The estimate of every entry; NaN after a failure.
        ranks: The rank found for the unfolding along each axis.
        rank: The largest of them.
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

    The result agrees with T where observed, and does not depend on T's units. Works under `jit`,
    `vmap` and `grad`.

    Args:
        T: An array with three or more axes, real or complex. Without a mask, the entries that a
            sparse array does not store are unobserved.
        observed: A Boolean mask of T's shape. By default, the entries that are not NaN.
        surrogate: The penalty on singular values. It is graduated from 100 by 0.93 a step, unless
            it has a schedule already, and sees T scaled until its variation has a norm of 100.
        noise: The root mean square by which the result may differ from the observed entries.
        mu0, rho: The first penalty weight, and its growth factor per step.
        tol: Stop once the relative change and the relative misfit are both below this.
        max_iter: The most steps to take.
        mesh: Devices over which to shard the longest axis. By default, those that hold T.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `TensorCompletion`, whose `low_rank` estimates every entry.

    References:
        Liu, Musialski, Wonka and Ye, "Tensor Completion for Estimating Missing Values in Visual
        Data", 2013.

    >>> T = np.einsum("i,j,k->ijk", *[[1.0, 2.0, 3.0]] * 3)
    >>> print(complete_tensor(T, T != 8).low_rank[1, 1, 1].round(2))
    8.0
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
    mask = as_mask(tensor, in_order_of(observed, "observed", T, "T"), "T")
    warn_of_empty_slices(mask, range(mask.ndim))
    model = _TensorCompleter(
        spectral(as_graduated(surrogate, **_SCHEDULE)).prepare(tensor.shape[-2:], tensor.dtype),
        **as_numbers(tensor.dtype, noise=noise, mu0=mu0, rho=rho, tol=tol),
        axes=string.ascii_letters[: tensor.ndim],
        max_iter=as_count(max_iter, "max_iter"),
        mesh=as_flat_mesh(mesh, tensor),
    )
    return run_model(model, as_data(tensor, mask), progress)


class _TensorExecution(Execution):
    @property
    def axes(self) -> dict[str, str]:
        return dict.fromkeys(("M", "observed", "x", "low_rank"), self.model.axes)

    def may_pad(self, sizes: Sizes) -> bool:
        # Only a mesh needs padding. For sharing programs, the waste would multiply over the axes.
        return self.model.mesh is not None

    def work(self, sizes: Sizes) -> Work:
        size = math.prod(sizes.values())
        each = [Work.of_spectral_prox(1, length, size / length) for length in sizes.values()]
        products, order = sum(x.multiplications for x in each), max(x.factorised for x in each)
        return Work(self.model.max_iter, products, size * len(sizes), order)


class _TensorCompleter(LowRankModel[TensorCompletion]):
    axes: str = dataclasses.field(metadata={"static": True})  # It has a letter for each axis.
    name = "complete_tensor"
    execution = property(_TensorExecution)

    def scale(self, M: Tensor, observed: Bool[Array, "..."], shape: Array) -> Scaled:  # type: ignore[override]
        xp, count = namespace(M), observed.sum().astype(shape.dtype)
        M, peak = in_peaks(M, observed)
        mean = divide(M.sum(), count.astype(M.dtype))
        variation = norm(xp.where(observed, M - mean, 0))
        # Variation at the level of rounding is none, and would set no usable unit.
        variation = xp.maximum(variation, 1e3 * np.finfo(shape.dtype).eps * norm(M))
        size = variation * xp.sqrt(divide(shape.prod(), count)) / _NORM
        radius = divide(divide(self.noise, peak) * xp.sqrt(count), size)
        return Scaled(divide(M, size), observed, shape, size * peak, radius, divide(mean, size))

    def start(self, scaled: Scaled) -> tuple[Scaled, State]:
        """The gaps start at the mean, but stay zero in slices that are padding or hold nothing."""
        observed, axes = scaled.observed, range(scaled.M.ndim)
        centre = scaled.centre + 0 * scaled.M
        for axis in axes:
            centre = jnp.where(
                observed.any([k for k in axes if k != axis], keepdims=True), centre, 0
            )
        J = jnp.where(observed, scaled.M, centre)
        return scaled, first_state(self._parts(J), J, jnp.full(J.ndim, self.mu0))

    def step(self, problem: Scaled, state: State) -> tuple[State, RecoveryHistory]:
        def update_x(state: State, slope: Tensor) -> Tensor:
            """Unfoldings only reorder entries, so the exact step is a projection onto the data."""
            mean = state.x - slope / state.mu.sum()
            E = problem.within_noise(jnp.where(problem.observed, problem.M - mean, 0))
            return jnp.where(problem.observed, problem.M - E, mean)

        later, step = admm_step(self._parts(state.x), state, update_x)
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
        """Of each unfolding's last prox. Singular values of the padding do not count."""
        sides = jnp.minimum(problem.shape, problem.shape.prod() / problem.shape).astype(jnp.int32)
        # A spectral penalty reads both from its warm start, and takes only the shape from Y.
        figures = map(self.penalty.value_and_rank, state.Y, state.warm, sides)
        return jnp.array(list(figures)).T
