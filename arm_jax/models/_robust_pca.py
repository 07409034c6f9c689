"""Robust PCA: a matrix as the sum of a low-rank part, a sparse part and bounded noise.

The code writes this as M = J + S + E. The docstring of `robust_pca` calls the low-rank part L.
"""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from arm_jax._core import Pytree, as_count, divide, namespace, norm, on_host, warn
from arm_jax.models._observed import as_observed
from arm_jax.models._recovery import (
    LowRankExecution,
    LowRankModel,
    RecoveryHistory,
    Scaled,
    as_data,
)
from arm_jax.models._spread import centre_and_spread
from arm_jax.prox import (
    ARCTAN,
    Matrix,
    Number,
    Penalty,
    Scalar,
    Surrogate,
    as_graduated,
    as_penalty,
    at_first_step,
    entrywise,
    graduated,
    mcp,
    spectral,
)
from arm_jax.solver import (
    Result,
    Run,
    Sizes,
    as_flat_mesh,
    as_numbers,
    grow,
    outcome,
    run_model,
    takes_preset,
    unless_failed,
)

# The default lam is multiplied by the surrogate's mean slope between 0 and this value, which is
# 0.62 for arctan. With a larger factor, a video's foreground leaks into its background. With a
# smaller one, fewer matrices of known rank are recovered.
_TYPICAL_SIGMA = 1.65
# Once a step moves J by less than _SETTLED times the residual, more steps at a similar mu gain
# little. So mu then grows by rho ** _SPEEDUP, which halves the steps and recovers as many matrices.
_SETTLED, _SPEEDUP = 0.3, 6
_ROUNDING = 10  # The relative rounding error of the prox, as a multiple of the machine epsilon.

# For the warning that a row or a column was taken for gross errors. _WHOLE is the share of its
# entries that counts as all of them. A number is clearly above the noise, or above chance, if it
# exceeds _CLEARLY times the noise level or the standard deviation.
_WHOLE, _CLEARLY = 0.75, 5.0
# If the errors of a row or a column correlate with its low-rank part by more than this, they are
# probably signal that the fit has left out, and not true errors.
_CORRELATED = 0.5

# preset="graduated": the arguments of `surrogates.graduated`, and the options that the preset sets.
# For the loss, several surrogates do equally well, and of those MCP has the cheapest prox.
_SCHEDULE = {"start": 20.0, "rate": 0.93}
_GRADUATED = {
    "loss": entrywise(graduated(mcp(), **_SCHEDULE)),
    "mu0": 0.15,
    "rho": 1.05,
    "tol": 1e-4,
}


class Separation(Result, Pytree):
    """The result of `robust_pca`: a pytree, with leading batch axes after `vmap`.

    Attributes:
        low_rank: The low-rank part, which also fills the gaps; NaN after a failure.
        sparse: The gross errors, zero in the gaps; NaN after a failure.
        lam: The weight of the loss, as given or by default.
        rank: The rank of `low_rank`.
        n_iter: The number of steps taken.
        status: A `Status` code.
        history: Arrays `objective`, `residual`, `rank` and `change`, of length max_iter.
    """

    low_rank: Float[Array, "*batch m n"]
    sparse: Float[Array, "*batch m n"]
    lam: Float[Array, "*batch"]
    rank: Int[Array, "*batch"]
    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: RecoveryHistory

    def _subject(self) -> str:
        return " of {} x {}".format(*self.low_rank.shape[-2:])


@takes_preset({"graduated": _GRADUATED})
def robust_pca(
    M: ArrayLike,
    lam: Number | None = None,
    loss: str | Penalty = "l1",
    *,
    observed: ArrayLike | None = None,
    preset: Literal["graduated"] | None = None,
    surrogate: Surrogate = ARCTAN,
    noise: Number = 0.0,
    mu0: Number = 0.35,
    rho: Number = 1.09,
    tol: Number = 3e-4,
    max_iter: int = 200,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Separation:
    """Minimise sum(surrogate(sigma(L))) + lam * loss(S) subject to M = L + S where observed.

    M is measured in units of its spread, a robust standard deviation of its entries, so the result
    does not depend on M's units. Works under `jit`, `vmap` and `grad`.

    A row or a column that the others cannot predict, such as a 0/1 indicator or a feature in other
    units, is cheaper to put into S than into L, wholly or in part. Outside `jit`, a warning names
    it. No warning is possible if what it loses looks like the errors elsewhere: a few large
    entries, an indicator whose ones are about as rare as the gross errors, or a continuous feature
    that varies no more than the others do. With a loss that looks for corrupted columns, such as
    "l21", only rows get the warning.

    Args:
        M: The matrix. NaN marks a gap.
        lam: The weight of the loss; a smaller one moves more into S. The default suits the shape,
            the gaps, the loss and the surrogate. For l1 and the nuclear norm, without gaps, it is
            1 / sqrt(max(m, n)).
        loss: The norm of S: "l1" (corrupted entries), "l21" (corrupted columns), or any of
            `arm_jax.penalties`. It is applied to S divided by the spread, and its value is divided
            by sqrt(max(m, n)), as L's singular values are.
        observed: A Boolean mask of M's shape. By default, the entries that are not NaN.
        preset: "graduated" recovers more matrices, in about twice the time. It moves the surrogate
            gradually from the nuclear norm to its own shape (see `surrogates.graduated`), and sets
            `loss`, `mu0`, `rho` and `tol` unless you pass them.
        surrogate: The penalty on the singular values of L / (spread * sqrt(max(m, n))).
        noise: The root mean square by which L + S may differ from M, in M's units.
        mu0, rho: The first penalty weight, and its growth factor per step until L has settled. A
            rho closer to 1, with a larger max_iter, is slower and recovers more matrices.
        tol: Stop once the root mean squares of L's change and of the misfit are both below this
            multiple of the spread. A graduated surrogate must also have finished its schedule.
        max_iter: The most steps to take.
        mesh: Devices over which to shard the longer side. By default, those that hold M.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `Separation`, with `low_rank`, `sparse`, a status and the history.

    References:
        Candès, Li, Ma and Wright, "Robust Principal Component Analysis?", 2011.
        Xu, Caramanis and Sanghavi, "Robust PCA via Outlier Pursuit", 2010.
        Zhou, Li, Wright, Candès and Ma, "Stable Principal Component Pursuit", 2010.

    >>> M = np.outer(np.arange(10.0, 22.0), np.arange(10.0, 22.0))
    >>> M[0, 0] += 900
    >>> parts = robust_pca(M)
    >>> print(parts.rank, parts.low_rank[0, 0].round(), parts.sparse[0, 0].round())
    1 100.0 900.0
    """
    matrix, mask = as_observed(M, observed)
    if isinstance(noise, str):
        raise ValueError(f"noise is {noise!r}, but only complete can choose it. Pass a number.")
    shape, dtype, weight = matrix.shape, matrix.dtype, 1.0 if lam is None else lam
    surrogate = as_graduated(surrogate, **_SCHEDULE) if preset else surrogate
    model = _Separator(
        penalty=spectral(surrogate).prepare(shape, dtype),
        loss=as_penalty(loss, "loss").prepare(shape, dtype),
        lam_by_default=np.bool_(lam is None),
        **as_numbers(dtype, lam=weight, noise=noise, mu0=mu0, rho=rho, tol=tol),
        max_iter=as_count(max_iter, "max_iter"),
        mesh=as_flat_mesh(mesh, matrix),
    )
    result = run_model(model, as_data(matrix, mask), progress)
    M, mask, S = on_host((matrix, mask, result.sparse))
    if isinstance(S, np.ndarray):  # Traced arrays cannot be inspected.
        _warn_of_lost_lines(M, mask, S, float(tol), columns=not model.loss.traits.columnwise)
    return result


class _State(NamedTuple):
    J: Matrix  # The low-rank part, which the docstring of `robust_pca` calls L.
    S: Matrix  # The gross errors. Like E and Y, they are zero where M is not observed.
    E: Matrix  # The dense noise.
    Y: Matrix  # The multiplier of the constraint M = J + S + E.
    mu: Scalar
    lam: Scalar
    warm: Any  # The warm start of the penalty's prox.
    loss_warm: Any  # The warm start of the loss's prox.


class _SeparatorExecution(LowRankExecution):
    def may_pad(self, sizes: Sizes) -> bool:
        return self.model.loss.traits.ignores_padding


class _Separator(LowRankModel[Separation]):
    """The augmented Lagrangian method of `robust_pca`."""

    loss: Penalty
    lam: Scalar
    # If True, `lam` is ignored. The flag is traced, so that passing lam compiles no new program.
    lam_by_default: Bool[ArrayLike, ""]
    name = "robust_pca"
    execution = property(_SeparatorExecution)

    def scale(self, M: Matrix, observed: Bool[Array, "m n"], shape: Array) -> Scaled:  # type: ignore[override]
        xp = namespace(M)
        M = xp.where(observed, M, 0)
        centre, spread = centre_and_spread(M, observed)
        radius = self.noise / spread * xp.sqrt(observed.sum().astype(shape.dtype))
        return Scaled(M / spread, observed, shape, spread, radius, centre / spread)

    def start(self, scaled: Scaled) -> tuple[Scaled, _State]:
        # A step moves an entry by only about lam * sqrt(max(m, n)) / mu, so from zero J would be
        # slow to reach a large offset. J starts at the median instead.
        J, zero = scaled.constant_start(), 0 * scaled.M
        lam = jnp.where(self.lam_by_default, self._default_lam(scaled), self.lam)
        warms = self.penalty.warm_start(J), self.loss.warm_start(J)
        return scaled, _State(J, zero, zero, zero, self.mu0, lam, *warms)

    def step(self, problem: Scaled, state: _State) -> tuple[_State, RecoveryHistory]:
        """One step for M = J + S + E on the observed entries, with ||E|| bounded by the noise.

        The step minimises the augmented Lagrangian over S, E and J in turn, and then updates Y. S
        comes first, so that the prox of J sees only the small remainder that S leaves, and never a
        gross error itself. The shared `admm_step` alternates between two blocks, and takes all its
        proxes from the same point, so it cannot express this order.
        """
        J, _, E, Y, mu, lam, warm, loss_warm = state
        unit = jnp.sqrt(problem.shape.max())  # Singular values are divided by this for the prox.
        misfit = jnp.where(problem.observed, problem.M - J - E + Y / mu, 0)
        S, loss_warm = self.loss.warm_prox(misfit, lam * unit / mu, loss_warm)
        S = jnp.where(problem.observed, S, 0)
        rest = (misfit - S) + E  # This is M - J - S + Y / mu, which E and then J must absorb.
        E = problem.within_noise(rest)
        target = J + rest - E
        scaled, warm = self.penalty.warm_prox(target / unit, 1 / mu, warm)
        J = scaled * unit
        Y = jnp.where(problem.observed, mu * (target - J), 0)

        value, rank = self.value_and_rank(problem, scaled, warm)
        moved, residual, size = (
            norm(x) / jnp.sqrt(problem.shape.prod()) for x in (J - state.J, (Y - state.Y) / mu, J)
        )
        mu = grow(mu, jnp.where(moved > _SETTLED * residual, self.rho, self.rho**_SPEEDUP))
        # Beside a large offset, rounding errors alone could keep the change above tol for ever.
        rounding = _ROUNDING * jnp.finfo(J.dtype).eps * size
        return _State(J, S, E, Y, mu, lam, warm, loss_warm), RecoveryHistory(
            objective=value + lam * self.loss.value_and_rank(S, loss_warm)[0] / unit,
            residual=residual,
            rank=rank,
            change=jnp.maximum(jnp.maximum(moved, residual) - rounding, 0),
        )

    def finish(self, problem: Scaled, run: Run) -> Separation:
        L, S = (unless_failed(run, part * problem.unit) for part in (run.state.J, run.state.S))
        return Separation(L, S, lam=run.state.lam, **outcome(run))

    def _default_lam(self, problem: Scaled) -> Scalar:
        """A weight small enough that gross errors cost less in S than as singular values of J."""
        (m, n), dtype = problem.shape, problem.shape.dtype
        if self.loss.traits.columnwise:
            # This is 1 over the spectral norm of a matrix of n / 4 random columns of unit length.
            lam = 1 / (1 + jnp.sqrt(n / m) / 2)
        else:
            share = jnp.maximum(problem.observed.sum().astype(dtype), 1) / (m * n)
            lam = 1 / jnp.sqrt(share * jnp.maximum(m, n))  # As in Candès and others, 2011.
        # That lam suits the nuclear norm, whose slope is 1, so multiply it by the surrogate's
        # slope. If that depends on a singular value's position, take it for the smallest one.
        # Likewise divide by the loss's `steepness`, its slope relative to that of the l1 norm.
        ones = jnp.ones(min(problem.M.shape), dtype)
        surrogate = at_first_step(self.penalty.surrogate)  # type: ignore[attr-defined]
        rise = surrogate(_TYPICAL_SIGMA * ones) - surrogate(0 * ones)
        slope = rise[problem.shape.min().astype(jnp.int32) - 1] / _TYPICAL_SIGMA
        return lam * slope / jnp.asarray(self.loss.steepness, dtype)


def _warn_of_lost_lines(M: Any, observed: Any, S: Any, tol: float, columns: bool) -> None:
    """Name the rows, and with `columns` the columns, whose content went into the errors S.

    A line (a row or a column) is lost if its gross errors hold nearly all of its variation. Either
    they cover most of its entries, or the entries that they leave all have one value, as the zeros
    of a 0/1 column do. A line is partly lost if its errors are frequent, and rise and fall with its
    low-rank part. Frequent errors alone are no sign, since a video has them wherever things move.
    """
    errors = abs(S)
    step = observed.sum() // 2**14 | 1  # A sample of the entries gives the medians well enough.
    values, noise = M[observed][::step], np.median(errors[observed][::step])
    distances = abs(values - np.median(values))
    variation = np.median(distances[distances > 0]) if distances.any() else np.inf
    rounding = _ROUNDING * np.finfo(M.dtype).eps * np.median(abs(values))
    negligible = _CLEARLY * max(noise, rounding, tol * variation)
    error_rate = np.sum(errors > negligible) / observed.sum()
    for axis, kind in [(1, "features"), (0, "samples")][: 1 + columns]:
        # An error is gross if it exceeds the variation of a typical entry. A line that mostly takes
        # two values may vary far less than that, so there any error that is not negligible counts.
        low, high = _extremes(M, observed, axis)
        counts = observed.sum(axis)
        two_valued = np.sum(observed & ((low == M) | (high == M)), axis) > counts / 2
        limit = np.where(two_valued, negligible, max(negligible, variation))
        gross = errors > np.expand_dims(limit, axis)
        found = gross.sum(axis)
        # A truly constant line with gross errors also leaves one value, and is rightly separated.
        # So a line that leaves one value counts as lost only if it has far more errors than the
        # matrix's error rate explains. And none counts if half of the lines or more are constant,
        # as the pixels of a still background are.
        constant = np.equal(*_extremes(M, observed & ~gross, axis)).ravel()
        expected = counts * error_rate
        frequent = found > expected + _CLEARLY * expected**0.5
        flattened = constant & frequent & (constant.mean() < 0.5)
        suspect = flattened | (found >= _WHOLE * counts)
        lines = (np.moveaxis(x, axis, 1)[frequent] for x in (M, observed, S))
        suspect[frequent] |= _are_shrunk(variation, *lines)
        if (lost := np.flatnonzero(suspect & (found > 2))).size:
            listed = ", ".join(map(str, lost[:8])) + ", ..." * (len(lost) > 8)
            warn(
                f"Whole {kind}, or much of them, were taken for gross errors: {listed}, counting "
                "from 0. Unless they are corrupt, the low-rank part is wrong there. Bring them to "
                "the offset and the scale of the others first, or raise lam. Leave out any that "
                "the others cannot predict, such as a 0/1 indicator. (Features are rows for "
                "robust_pca, and columns for the estimator and in files.)"
            )


def _are_shrunk(variation: float, M: Any, observed: Any, S: Any) -> np.ndarray:
    """Mark the rows in which S correlates with the fit M - S strongly, and clearly above chance.

    Only a row whose fit varies by more than `variation` is large enough to be shrunk. In a smaller
    one, such as a video's pixel, a correlation means that some of the errors leaked into the fit.
    """
    parts = (np.where(observed, x, 0).astype(complex) for x in (M - S, S))
    fit, errors = (observed * (x - x.mean(1, where=observed, keepdims=True)) for x in parts)
    length, root_count = norm(fit, axis=1), observed.sum(axis=1) ** 0.5
    correlation = divide(np.sum(fit.conj() * errors, axis=1).real, length * norm(errors, axis=1))
    # By chance, the artanh of a correlation has a standard deviation of about 1 / sqrt(count).
    least = np.maximum(_CORRELATED, np.tanh(_CLEARLY / root_count))
    return (correlation > least) & (length > variation * root_count)


def _extremes(M: Any, among: Any, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The smallest and the largest of the entries that `among` marks, along an axis."""
    low = M.min(axis, where=among, initial=np.inf, keepdims=True)
    return low, M.max(axis, where=among, initial=-np.inf, keepdims=True)
