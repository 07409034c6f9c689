"""Completion by iteratively reweighted least squares, with weights from a surrogate's slope.

Each step finds the matrix of least weighted norm that agrees with the observed entries. The weights
are small along the iterate's leading singular vectors, and 1 elsewhere. For log-det this is
MatrixIRLS (Kümmerle and Mayrink Verdun, "A Scalable Second Order Method for Ill-Conditioned Matrix
Completion from Few Samples", 2021), which near the solution converges like Newton's method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Int

from arm_jax._core import STATIC, adjoint, divide, norm, plus, svd
from arm_jax.models._recovery import RecoveryHistory, in_peaks
from arm_jax.models.exact._sampling import Factor, Sampling, Tangent, TangentSpace, Values
from arm_jax.prox import Penalty, Scalar
from arm_jax.solver import Model, Run, Status

_CG_REDUCTION, _CG_STEPS = 1e-2, 200  # Conjugate gradients stop at this residual, or this count.
_POWER_STEPS, _SPARE_VECTORS = 4, 2  # Of the subspace iteration for the singular triplets.
_STALLED = 0.995  # If neither the smoothing nor the misfit falls to this share, the rank is raised.
_SETTLED = 1e-3  # The residual's relative change at which a fit that is not exact is final.
_ROUNDING = 16  # In eps: the relative residual that counts as zero.


class Fit(NamedTuple):
    """The low-rank estimate U diag(sigma) V^H, and how the run ended."""

    U: Factor
    sigma: Float[Array, " capacity"]  # Zero beyond the rank.
    V: Factor
    agrees: Bool[Array, ""]  # With the observed entries, up to the noise.
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    history: RecoveryHistory


class _Problem(NamedTuple):
    sampling: Sampling
    y: Values  # The observed entries over `unit`.
    unit: Scalar
    radius: Scalar  # The norm of the noise.

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return jnp.any(self.sampling.observed)


class _State(NamedTuple):
    """The iterate's leading singular triplets. The rest of it is not needed again."""

    U: Factor
    sigma: Float[Array, " block"]
    V: Factor
    rank: Int[Array, ""]
    # The smoothing parameter of IRLS: singular values below it get the weight 1. It is the least
    # value that the first singular value beyond the rank has had in any step.
    smoothing: Scalar
    misfit: Values  # The observed entries minus those of the iterate, truncated to `rank`.


class Reweighting(Model[Fit]):
    penalty: Penalty  # A spectral one.
    noise: Scalar
    highest_rank: Int[Array, ""]
    capacity: int = dataclasses.field(metadata=STATIC)  # Factors have room for this rank.
    name = "complete"

    @jax.numpy_dtype_promotion("standard")
    def start(self, scaled: dict[str, Any]) -> tuple[_Problem, _State]:
        sampling = scaled["sampling"]
        y, unit = in_peaks(scaled["y"], sampling.observed)
        radius = divide(self.noise, unit) * jnp.sqrt(sampling.observed.sum(dtype=unit.dtype))
        (m, n), block = sampling.shape, min(self.capacity + _SPARE_VECTORS, *sampling.shape)
        V = jax.random.normal(jax.random.key(0), (n, block), y.dtype)
        U, sigma, V = _leading_triplets(sampling, (jnp.zeros_like(y, shape=(m, 1)), V[:, :1]), y, V)
        rank = jnp.int32(1)
        return _Problem(sampling, y, unit, radius), _State(
            U, sigma, V, rank, _after(rank, sigma), y
        )

    @jax.numpy_dtype_promotion("standard")
    def step(self, problem: _Problem, state: _State) -> tuple[_State, RecoveryHistory]:
        sampling, y = problem.sampling, problem.y
        space, sigma = self._truncated(state)
        factors = _least_weighted_norm(problem, space, sigma, self._weights(sigma, state.smoothing))
        U, values, V = _leading_triplets(sampling, factors, y - sampling.sample(*factors), state.V)
        later = state._replace(U=U, sigma=values, V=V)
        space, sigma = self._truncated(later)
        misfit = y - sampling.sample(space.U * sigma[None], space.V)

        size, before = norm(misfit), norm(state.misfit)
        relative = divide(size, norm(y))
        residual = divide(jnp.maximum(size - problem.radius, 0), norm(y))
        stalled = (_after(state.rank, values) > _STALLED * state.smoothing) & (
            size > _STALLED * before
        )
        may_grow = (residual > self._negligible) & (state.rank < self.highest_rank)
        rank = state.rank + (stalled & may_grow)
        smoothing = jnp.minimum(state.smoothing, _after(rank, values))

        settled = ~may_grow & (norm(misfit - state.misfit) <= _SETTLED * size)
        at_rounding = (relative <= self._negligible) & (size > _STALLED * before)
        record = RecoveryHistory(
            objective=self.penalty.surrogate(divide(sigma, smoothing)).sum(),  # type: ignore[attr-defined]
            residual=residual,
            rank=jnp.sum(sigma > 0, dtype=sigma.dtype),
            # The loop stops once `change` is below tol, so zero ends the run.
            change=jnp.where(settled | at_rounding, 0, relative),
        )
        return _State(U, values, V, rank, smoothing, misfit), record

    @jax.numpy_dtype_promotion("standard")
    def finish(self, problem: _Problem, run: Run) -> Fit:
        (U, V), sigma = self._truncated(run.state)
        agrees = run.history.residual[run.n_iter - 1] <= self._negligible
        # Coming to rest at a matrix that misses the entries is not convergence.
        in_vain = (run.status == Status.CONVERGED.value) & ~agrees
        status = jnp.where(in_vain, Status.MAX_ITER.value, run.status)
        return Fit(U, sigma * problem.unit, V, agrees, run.n_iter, status, run.history)

    @property
    def _negligible(self) -> Scalar:
        return jnp.maximum(self.tol, _ROUNDING * jnp.finfo(self.tol.dtype).eps)

    def _truncated(self, state: _State) -> tuple[TangentSpace, Float[Array, " capacity"]]:
        U, sigma, V = (x[..., : self.capacity] for x in (state.U, state.sigma, state.V))
        kept = (jnp.arange(self.capacity) < state.rank) & (sigma > self._negligible * sigma[0])
        return TangentSpace(U * kept[None], V * kept[None]), sigma * kept

    def _weights(self, sigma: Float[Array, " rank"], smoothing: Scalar) -> Float[Array, " rank"]:
        """A weight for each singular vector, which is 1 where sigma is down to the smoothing.

        The quadratic that touches the surrogate f at s has the curvature f'(s) / s. A left and a
        right vector share that, so each gets its square root.
        """
        slope = self.penalty.surrogate.slope  # type: ignore[attr-defined]
        s = jnp.maximum(divide(sigma, jnp.maximum(smoothing, self._negligible * sigma[0])), 1)
        return jnp.sqrt(slope(s) / slope(jnp.ones_like(s)) / s)


def _after(rank: Int[Array, ""], sigma: Float[Array, " block"]) -> Scalar:
    """The largest singular value beyond that rank."""
    return jnp.append(sigma, jnp.zeros_like(sigma[:1]))[rank]


def _least_weighted_norm(
    problem: _Problem, space: TangentSpace, sigma: Float[Array, " rank"], w: Float[Array, " rank"]
) -> tuple[Factor, Factor]:
    """The low-rank part of the next iterate. Its misfit on the observed entries is the rest.

    With the weights W on the tangent space P and the sampling S, Woodbury's identity leaves
    (W / (1 - W) + P^H S^H S P) g = P^H S^H y. It is solved for a correction to the present iterate.
    """
    sampling = problem.sampling
    weights = Tangent(w[:, None] * w[None], w[None], w[None])
    # For a random mask, P^H S^H S P is near `share` times the identity. Substitute g = scales * h
    # and multiply the system by `scales`: its diagonal is then near 1, W / (1 - W) becomes the
    # finite `damping`, and g is zero where W is 1.
    share = sampling.observed.sum(dtype=w.dtype) / (len(space.U) * float(len(space.V)))
    damping = jax.tree.map(lambda W: W / (W + share * (1 - W)), weights)
    scales = jax.tree.map(lambda d: jnp.sqrt((1 - d) / share), damping)

    def sampled(h: Tangent) -> Values:
        return space.sample(sampling, _times(scales, h))

    def projected(values: Values) -> Tangent:
        return _times(scales, space.project(sampling, values))

    # The present iterate, diag(sigma) in the core, corresponds to g = (1 - W) diag(sigma).
    core = divide((1 - weights.core) * jnp.diag(sigma), scales.core)
    first = Tangent(core.astype(space.U.dtype), 0 * space.U, 0 * space.V)
    correction, _ = cg(
        lambda h: plus(_times(damping, h), 1, projected(sampled(h))),
        plus(projected(problem.y - sampled(first)), -1, _times(damping, first)),
        tol=_CG_REDUCTION,
        maxiter=_CG_STEPS,
    )
    A, B = space.halves(_times(scales, plus(first, 1, correction)))
    return jnp.hstack([A, space.U]), jnp.hstack([space.V, B])


def _times(factors: Tangent, g: Tangent) -> Tangent:
    return jax.tree.map(jnp.multiply, factors, g)


def _leading_triplets(
    sampling: Sampling, factors: tuple[Factor, Factor], sparse: Values, V: Factor
) -> tuple[Factor, Float[Array, " block"], Factor]:
    """The leading singular triplets of left @ right^H + sparse, by subspace iteration from V."""
    left, right = factors

    def power_step(
        step: int, carry: tuple[Factor, Factor, Factor]
    ) -> tuple[Factor, Factor, Factor]:
        V = carry[-1]
        U, _ = jnp.linalg.qr(left @ (adjoint(right) @ V) + sampling.times(sparse, V))
        V, triangle = jnp.linalg.qr(right @ (adjoint(left) @ U) + sampling.adjoint_times(sparse, U))
        return U, adjoint(triangle), V

    first = jnp.zeros_like(V, shape=(len(left), V.shape[1])), 0 * V[: V.shape[1]], V
    U, core, V = jax.lax.fori_loop(0, _POWER_STEPS, power_step, first)
    turn_left, sigma, turn_right = svd(core)
    return U @ turn_left, sigma, V @ adjoint(turn_right)
