"""Matrix completion: the same augmented Lagrangian scheme, with observed entries as constraints."""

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
from arm_jax.models._recovery import LowRankModel, RecoveryHistory, Scaled, as_data, in_peaks
from arm_jax.models.exact._complete import complete_exactly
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

_NORM = 10.0  # The Frobenius norm to which the whole matrix is scaled, as far as it is known.
_TRIAL_HASTE = 3  # Trial fits grow mu by rho to this power: they only have to rank noise levels.
_TRIAL_TOL = 1e-4  # For the same reason they stop here at the latest.

_SCHEDULE = {"start": 100.0, "rate": 0.98}
_GRADUATED = {"mu0": 0.01, "rho": 1.03}
_GRADUATED_NORM = 100.0  # A surrogate is then ten times sharper, which only graduation can afford.

# At this scale log_det is log(sigma) wherever the exact preset reads its slope.
_EXACT = {"surrogate": log_det(1e-3), "tol": 1e-13}

CompletionHistory = RecoveryHistory  # The name in the pickles of version 0.1.


class Completion(Result, Pytree):
    """The result of `complete`: a pytree, with leading batch axes after `vmap`.

    Attributes:
        matrix: The low-rank estimate of every entry; NaN after a failure.
        low_rank: The same, under the name that it has in the other models' results.
        rank: Its rank.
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

    def __repr__(self) -> str:
        text, ordinary = super().__repr__(), Status.MAX_ITER.message
        return text.replace(ordinary, self._if_unconverged()) if ordinary in text else text

    def _if_unconverged(self) -> str:
        advice = " For an exactly low rank and few entries, try preset='exact'."
        return Status.MAX_ITER.message + ("" if self.noise else advice)


class ExactCompletion(Completion):
    """A `Completion` for which MAX_ITER means that no low-rank matrix agrees with the entries."""

    def _if_unconverged(self) -> str:
        return "No matrix of exactly low rank was found that agrees with the observed entries."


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
        preset: "graduated" recovers matrices from fewer entries. It graduates the surrogate,
            scales M to a norm of 100, and sets `mu0` and `rho` unless you pass them. "exact" is for
            matrices of exactly low rank, which it recovers to rounding, from still fewer entries
            and far faster. It is reweighted least squares, has no use for `mu0` and `rho`, and
            takes log-det and a `tol` of 1e-13 unless you pass others.
        rank: For preset="exact": an upper bound on the rank, needed under `jit`, `vmap` and
            `grad`. Without it, ranks up to 64 are tried.
        surrogate: The penalty on singular values, from `arm_jax.surrogates`.
        noise: The root mean square by which J may differ from the observed entries, in M's units.
            "auto" takes the level that best predicts held-out entries; derivatives hold it fixed.
        mu0, rho: The first penalty weight, and its growth factor per step. A rho closer to 1,
            with a larger max_iter, is slower and recovers more matrices.
        tol: Stop once J's relative change and its relative misfit are both below this.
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
        matrix, fit = complete_exactly(
            M, observed, rank, surrogate, progress, max_iter, noise=noise, tol=tol
        )
        found = jnp.sum(fit.sigma > 0, dtype=jnp.int32)
        stated = jnp.asarray(noise, fit.sigma.dtype)
        return ExactCompletion(matrix, found, fit.n_iter, fit.status, fit.history, stated)
    if rank is not None:
        raise ValueError("rank is a bound for preset='exact'. Pass that too, or drop rank.")
    if is_sparse(M) and observed is None:
        M = with_gaps(M)
    matrix, mask = as_observed(M, observed)
    warn_of_offset(matrix, mask, "M")
    if isinstance(noise, str) and noise != "auto":
        raise ValueError(f"noise is {noise!r}. Pass 'auto', or the noise's standard deviation.")
    level: Any = 0.0 if isinstance(noise, str) else noise
    surrogate = as_graduated(surrogate, **_SCHEDULE) if preset else surrogate
    model = Completer(
        spectral(surrogate).prepare(matrix.shape, matrix.dtype),
        **as_numbers(matrix.dtype, noise=level, mu0=mu0, rho=rho, tol=tol),
        norm=np.asarray(_GRADUATED_NORM if preset else _NORM, real_dtype(matrix.dtype)),  # type: ignore[arg-type]
        max_iter=as_count(max_iter, "max_iter"),
        mesh=as_flat_mesh(mesh, matrix),
    )
    data, runs = as_data(matrix, mask), 1
    if isinstance(noise, str):
        runs += count_fits(matrix.shape) // _TRIAL_HASTE
        level = _best_level(model, data, progress=progress, runs=runs)
        model = dataclasses.replace(model, noise=level)
    return run_model(model, data, progress, runs)


class _State(NamedTuple):
    J: Matrix
    E: Matrix  # Like Y, zero where unobserved.
    Y: Matrix
    mu: Scalar
    warm: Any


class Completer(LowRankModel[Completion]):
    norm: Scalar
    name = "complete"

    def scale(self, M: Matrix, observed: Bool[Array, "m n"], shape: Array) -> Scaled:  # type: ignore[override]
        xp, count = namespace(M), observed.sum().astype(shape.dtype)
        M, peak = in_peaks(M, observed)
        size = norm(M) * xp.sqrt(divide(shape.prod(), count)) / self.norm
        radius = divide(divide(self.noise, peak) * xp.sqrt(count), size)
        return Scaled(divide(M, size), observed, shape, size * peak, radius)

    def start(self, scaled: Scaled) -> tuple[Scaled, _State]:
        zero = 0 * scaled.M  # NaN if M is not finite, which the loop reports.
        return scaled, _State(zero, zero, zero, self.mu0, self.penalty.warm_start(zero))

    def step(self, problem: Scaled, state: _State) -> tuple[_State, RecoveryHistory]:
        """One step for M = J + E on the observed entries, with ||E|| at most the radius."""
        M, observed, (J, E, Y, mu, warm) = problem.M, problem.observed, state
        J, warm = self.penalty.warm_prox(jnp.where(observed, M - E + Y / mu, J), 1 / mu, warm)
        misfit = jnp.where(observed, M - J, 0)
        E = problem.within_noise(misfit + Y / mu)
        Y += mu * (misfit - E)

        objective, rank = self.value_and_rank(problem, J, warm)
        residual = divide(norm(misfit - E), norm(M))
        change = jnp.maximum(relative_change(J, state.J), residual)
        # The rounding of long sums, which in a large matrix can exceed the default tol.
        rounding = jnp.finfo(J.dtype).eps * jnp.sqrt(problem.shape.max()) / 3
        return _State(J, E, Y, grow(mu, self.rho), warm), RecoveryHistory(
            objective=objective,
            residual=residual,
            rank=rank,
            change=jnp.where(change < rounding, 0, change),
        )

    def finish(self, problem: Scaled, run: Run) -> Completion:
        matrix = unless_failed(run, run.state.J * problem.unit)
        return Completion(matrix, **outcome(run), noise=self.noise)


@on_host_or_compiled
def _best_level(model: Completer, data: Data, progress: bool | None, runs: int) -> Scalar:
    model, data = without_derivative((model, data))
    M, peak = in_peaks(data["M"], data["observed"])
    tol = namespace(M).maximum(model.tol, _TRIAL_TOL)
    hasty = dataclasses.replace(model, rho=model.rho**_TRIAL_HASTE, tol=tol)
    show = False if is_traced(M) else progress
    with progress_bar(count_fits(M.shape), "noise level", "fit", show) as bar:

        def fit(mask: Array, level: Scalar) -> Matrix:
            trial = dataclasses.replace(hasty, noise=level)
            result = run_model(trial, as_data(M, mask), False, runs)
            bar.update()
            return on_host(result.matrix)

        return choose_noise(fit, M, data["observed"]) * peak
