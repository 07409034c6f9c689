"""Matrix completion: the matrix of least surrogate rank that agrees with the observed entries."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from arm_jax._core import (
    Pytree,
    as_count,
    divide,
    is_sparse,
    is_traced,
    namespace,
    norm,
    on_host,
    progress_bar,
    real_dtype,
    without_derivative,
)
from arm_jax.models._noise import choose_noise, count_fits
from arm_jax.models._observed import as_observed, warn_of_offset, with_gaps
from arm_jax.models._recovery import LowRankModel, RecoveryHistory, Scaled, as_data, divide_by_peak
from arm_jax.models.exact._complete import complete_exactly
from arm_jax.models.splitting._admm import State, admm_step, first_state
from arm_jax.models.splitting._affine import Affine
from arm_jax.models.splitting._term import Part
from arm_jax.prox import ARCTAN, Matrix, Number, Scalar, Surrogate, as_graduated, log_det, spectral
from arm_jax.solver import (
    Data,
    Result,
    Run,
    Status,
    as_flat_mesh,
    as_numbers,
    grow,
    on_host_or_compiled,
    outcome,
    relative_change,
    run_model,
    takes_preset,
    unless_failed,
)

_NORM = 10.0  # M is scaled to this Frobenius norm, as estimated from its observed entries.

# The trial fits of noise="auto" only have to rank the noise levels, so they may be rough. Their mu
# grows by rho ** _TRIAL_SPEEDUP, so they take that many times fewer steps, and their tol is at
# least _TRIAL_TOL.
_TRIAL_SPEEDUP, _TRIAL_TOL = 3, 1e-4

# preset="graduated": the arguments of `surrogates.graduated`, and the options that the preset sets.
_SCHEDULE = {"start": 100.0, "rate": 0.98}
_GRADUATED = {"mu0": 0.01, "rho": 1.03}
# preset="graduated" scales M to this norm instead of _NORM. On larger singular values the surrogate
# is closer to the rank itself. Without graduation, such a run would end in a poor local minimum.
_GRADUATED_NORM = 100.0

# preset="exact" evaluates the surrogate's slope only at 1 and above. There, log_det with this small
# scale is practically log(sigma).
_EXACT = {"surrogate": log_det(1e-3), "tol": 1e-13}

CompletionHistory = RecoveryHistory  # Pickles of version 0.1 look for it under this name.


class Completion(Result, Pytree):
    """The result of `complete`: a pytree, with leading batch axes after `vmap`.

    Attributes:
        matrix: The low-rank estimate of every entry; NaN after a failure.
        low_rank: The same matrix, under the name that it has in the other models' results.
        rank: The rank of that matrix.
        n_iter: The number of steps taken.
        status: A `Status` code.
        history: Arrays `objective`, `residual`, `rank` and `change`, of length max_iter.
        noise: The noise level, as given or as chosen, in M's units.
    """

    matrix: Float[Array, "*batch m n"]
    rank: Int[Array, "*batch"]
    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: RecoveryHistory
    noise: Float[Array, "*batch"] | float = 0.0

    @property
    def low_rank(self) -> Float[Array, "*batch m n"]:
        return self.matrix

    def _subject(self) -> str:
        return " of {} x {}".format(*self.matrix.shape[-2:])

    def _status_message(self, status: Status) -> str:
        if status == Status.MAX_ITER and not self.noise:
            return f"{status.message} For an exactly low rank and few entries, try preset='exact'."
        return status.message


class ExactCompletion(Completion):
    """The result of preset="exact". Its message for MAX_ITER says that no exact fit was found."""

    def _status_message(self, status: Status) -> str:
        not_found = "No matrix of exactly low rank was found that agrees with the observed entries."
        return not_found if status == Status.MAX_ITER else status.message


@takes_preset({"graduated": _GRADUATED, "exact": _EXACT})
def complete(
    M: ArrayLike,
    observed: ArrayLike | None = None,
    *,
    preset: Literal["graduated", "exact"] | None = None,
    rank: int | None = None,
    surrogate: Surrogate = ARCTAN,
    noise: Number | Literal["auto"] = 0.0,
    mu0: Number = 0.1,
    rho: Number = 1.02,
    tol: Number = 1e-6,
    max_iter: int = 500,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Completion:
    """Minimise sum(surrogate(sigma(J))) over the matrices J that agree with M where observed.

    M is scaled to a Frobenius norm of about 10 first, and the surrogate sees the scaled singular
    values, so the result does not depend on M's units. Works under `jit`, `vmap` and `grad`.

    Args:
        M: The matrix. Unobserved entries may hold anything. Without a mask, those that a sparse
            matrix does not store are unobserved.
        observed: A Boolean mask of M's shape. By default, the entries that are not NaN.
        preset: "graduated" recovers matrices from fewer entries. It moves the surrogate gradually
            from the nuclear norm to its own shape (see `surrogates.graduated`), scales M to a norm
            of 100, and sets `mu0` and `rho` unless you pass them. "exact" is for matrices of
            exactly low rank, which it recovers to rounding error, from still fewer entries and far
            faster. Its method is iteratively reweighted least squares, which ignores `mu0` and
            `rho`. Its default surrogate is log-det, and its default `tol` is 1e-13.
        rank: For preset="exact": an upper bound on the rank, needed under `jit`, `vmap` and
            `grad`. Without it, ranks up to 64 are tried.
        surrogate: The penalty on singular values, from `arm_jax.surrogates`.
        noise: The root mean square by which J may differ from the observed entries, in M's units.
            Except with preset="exact", "auto" chooses the level by cross-validation. Derivatives
            treat that chosen level as a constant.
        mu0, rho: The first penalty weight, and its growth factor per step. A rho closer to 1,
            with a larger max_iter, is slower and recovers more matrices.
        tol: Stop once J's relative change and its relative misfit are both below this.
            A graduated surrogate must also have finished its schedule.
        max_iter: The most steps to take.
        mesh: Devices over which to shard the longer side. By default, those that hold M.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `Completion`, whose `matrix`, or `low_rank`, estimates every entry.

    References:
        Candès and Recht, "Exact Matrix Completion via Convex Optimization", 2009.

    >>> print(complete([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [3.0, 6.0, jnp.nan]]).matrix[2].round(2))
    [3. 6. 9.]
    """
    if preset == "exact":
        if mesh is not None:
            raise ValueError("preset='exact' runs on one device. Drop mesh.")
        matrix, fit = complete_exactly(M, observed, rank, surrogate, noise, tol, max_iter, progress)
        found = jnp.sum(fit.sigma > 0, dtype=jnp.int32)
        stated = jnp.asarray(noise, fit.sigma.dtype)
        return ExactCompletion(matrix, found, fit.n_iter, fit.status, fit.history, stated)
    if rank is not None:
        raise ValueError("rank is a bound for preset='exact'. Pass that too, or drop rank.")
    if is_sparse(M) and observed is None:
        M = with_gaps(M)
    matrix, mask = as_observed(M, observed)
    if isinstance(noise, str) and noise != "auto":
        raise ValueError(f"noise is {noise!r}. Pass 'auto', or the noise's standard deviation.")
    level: Any = 0.0 if isinstance(noise, str) else noise
    surrogate = as_graduated(surrogate, **_SCHEDULE) if preset else surrogate
    model = _Completer(
        spectral(surrogate).prepare(matrix.shape, matrix.dtype),
        **as_numbers(matrix.dtype, noise=level, mu0=mu0, rho=rho, tol=tol),
        norm=np.asarray(_GRADUATED_NORM if preset else _NORM, real_dtype(matrix.dtype)),  # type: ignore[arg-type]
        max_iter=as_count(max_iter, "max_iter"),
        mesh=as_flat_mesh(mesh, matrix),
    )
    # `runs` counts the work in full-length runs. `run_model` pads the matrix to share a compiled
    # program with similar shapes, and pads less if the wasted work will be repeated many times.
    data, runs = as_data(matrix, mask), 1
    if isinstance(noise, str):
        runs += count_fits(matrix.shape) // _TRIAL_SPEEDUP
        level = _best_level(model, data, progress=progress, runs=runs)
        model = dataclasses.replace(model, noise=level)
    result = run_model(model, data, progress, runs)
    warn_of_offset(matrix, mask, "M", result.matrix)
    return result


class _State(NamedTuple):
    J: Matrix  # The low-rank estimate, which is the last result of the prox.
    admm: State  # `admm.x` is J with the observed entries put back, up to the noise.


class _Completer(LowRankModel[Completion]):
    """ADMM for one term, penalty(J), with the constraint that J agrees with the data."""

    norm: Scalar  # The Frobenius norm to which M is scaled.
    name = "complete"

    def scale(self, M: Matrix, observed: Bool[Array, "m n"], shape: Array) -> Scaled:  # type: ignore[override]
        xp, count = namespace(M), observed.sum().astype(shape.dtype)
        M, peak = divide_by_peak(M, observed)
        size = norm(M) * xp.sqrt(divide(shape.prod(), count)) / self.norm
        radius = divide(divide(self.noise, peak) * xp.sqrt(count), size)
        return Scaled(divide(M, size), observed, shape, size * peak, radius)

    def start(self, scaled: Scaled) -> tuple[Scaled, _State]:
        admm = first_state(self._parts(), scaled.M, self.mu0[None])
        return scaled, _State(0 * scaled.M, admm)

    def step(self, problem: Scaled, state: _State) -> tuple[_State, RecoveryHistory]:
        admm, step = admm_step(self._parts(), state.admm, problem.project)
        J = step.Z[0]
        objective, rank = self.value_and_rank(problem, J, admm.warm[0])
        residual = divide(norm(step.misfits[0]), norm(problem.M))
        change = jnp.maximum(relative_change(J, state.J), residual)
        # A change within rounding error counts as zero. For a large matrix in float32, that error
        # can exceed the default tol, and the run would otherwise never converge.
        rounding = jnp.finfo(J.dtype).eps * jnp.sqrt(problem.shape.max()) / 3
        return _State(J, admm._replace(mu=grow(admm.mu, self.rho))), RecoveryHistory(
            objective=objective,
            residual=residual,
            rank=rank,
            change=jnp.where(change < rounding, 0, change),
        )

    def finish(self, problem: Scaled, run: Run) -> Completion:
        matrix = unless_failed(run, run.state.J * problem.unit)
        return Completion(matrix, **outcome(run), noise=self.noise)

    def _parts(self) -> list[Part]:
        return [Part(self.penalty, Affine(lambda J: J), jnp.ones_like(self.mu0))]


@on_host_or_compiled
def _best_level(model: _Completer, data: Data, progress: bool | None, runs: int) -> Scalar:
    """Choose the noise level by cross-validation. No derivative passes through the choice."""
    model, data = without_derivative((model, data))
    M, peak = divide_by_peak(data["M"], data["observed"])
    tol = namespace(M).maximum(model.tol, _TRIAL_TOL)
    rough = dataclasses.replace(model, rho=model.rho**_TRIAL_SPEEDUP, tol=tol)
    show = False if is_traced(M) else progress
    with progress_bar(count_fits(M.shape), "noise level", "fit", show) as bar:

        def fit(mask: Array, level: Scalar) -> Matrix:
            trial = dataclasses.replace(rough, noise=level)
            result = run_model(trial, as_data(M, mask), False, runs)
            bar.update()
            return on_host(result.matrix)

        return choose_noise(fit, M, data["observed"]) * peak
