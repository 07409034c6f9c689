"""Completion by iteratively reweighted least squares (IRLS), with a surrogate's slope as weights.

Each step finds the matrix of least weighted norm that agrees with the observed entries. The weights
are small along the iterate's leading singular vectors, and 1 elsewhere. For log-det this is
MatrixIRLS (Kümmerle and Mayrink Verdun, "A Scalable Second Order Method for Ill-Conditioned Matrix
Completion from Few Samples", 2021), which near the solution converges like Newton's method.

The iterate is never formed. It is a product of thin factors plus a matrix that is zero outside the
observed entries. The factors have a fixed number of columns, the `capacity`, which bounds the rank.
A `sampling` holds the positions of the observed entries, and y holds their values.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Int

from arm_jax._core import STATIC, adjoint, divide, norm, plus, svd
from arm_jax.models._recovery import RecoveryHistory, divide_by_peak
from arm_jax.models.exact._sampling import Factor, Sampling, Tangent, TangentSpace, Values
from arm_jax.prox import Scalar, Surrogate
from arm_jax.solver import Model, Run, Status, last

# Conjugate gradients stop once the residual has fallen to this share, or after this many steps.
_CG_REDUCTION, _CG_STEPS = 1e-2, 200
# The subspace iteration for the singular triplets takes this many steps, and carries this many
# vectors beyond the capacity.
_POWER_STEPS, _SPARE_VECTORS = 4, 2
# The rank is raised if a step leaves both the misfit and the smoothing parameter (see `_State`)
# above this share of their previous values.
_STALLED = 0.995
# Once the rank cannot be raised, the run stops when the misfit changes by less than this share.
_SETTLED = 1e-3
_ROUNDING = 16  # A relative misfit below this multiple of the machine epsilon counts as zero.


class Fit(NamedTuple):
    """The low-rank estimate U diag(sigma) V^H, and how the run ended."""

    U: Factor
    sigma: Float[Array, " capacity"]  # The entries beyond the rank that was found are zero.
    V: Factor
    agrees: Bool[Array, ""]  # Whether it matches the observed entries, up to the noise.
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    history: RecoveryHistory


class _Problem(NamedTuple):
    sampling: Sampling
    y: Values  # The observed entries, divided by `unit`.
    unit: Scalar
    radius: Scalar  # The largest norm that the noise in y may have.

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return jnp.any(self.sampling.observed)


class _State(NamedTuple):
    """The iterate's leading singular triplets, which are all that the next step needs of it."""

    U: Factor
    sigma: Float[Array, " block"]
    V: Factor
    rank: Int[Array, ""]
    # The smoothing parameter of IRLS: singular values below it get the weight 1. Each step lowers
    # it to the first singular value beyond the rank, if that is smaller.
    smoothing: Scalar
    misfit: Values  # The observed entries minus those of the iterate, truncated to `rank`.


class Reweighting(Model[Fit]):
    """IRLS that starts at rank 1, and raises the rank by one whenever progress stalls."""

    surrogate: Surrogate
    noise: Scalar
    highest_rank: Int[Array, ""]
    capacity: int = dataclasses.field(metadata=STATIC)  # The number of columns of each factor.
    name = "complete"

    @jax.numpy_dtype_promotion("standard")
    def start(self, scaled: dict[str, Any]) -> tuple[_Problem, _State]:
        sampling = scaled["sampling"]
        y, unit = divide_by_peak(scaled["y"], sampling.observed)
        radius = divide(self.noise, unit) * jnp.sqrt(sampling.observed.sum(dtype=unit.dtype))
        (m, n), block = sampling.shape, min(self.capacity + _SPARE_VECTORS, *sampling.shape)
        V = jax.random.normal(jax.random.key(0), (n, block), y.dtype)
        # The first iterate is y itself, with zeros in the gaps, so its low-rank part is zero.
        zero_factors = jnp.zeros_like(y, shape=(m, 1)), V[:, :1]
        U, sigma, V = _leading_triplets(sampling, zero_factors, y, V)
        state = _State(U, sigma, V, jnp.int32(1), smoothing=_next_sigma(1, sigma), misfit=y)
        return _Problem(sampling, y, unit, radius), state

    @jax.numpy_dtype_promotion("standard")
    def step(self, problem: _Problem, state: _State) -> tuple[_State, RecoveryHistory]:
        sampling, y = problem.sampling, problem.y
        space, sigma = self._truncated(state)
        factors = _least_weighted_norm(problem, space, sigma, self._weights(sigma, state.smoothing))
        U, values, V = _leading_triplets(sampling, factors, y - sampling.sample(*factors), state.V)
        later = state._replace(U=U, sigma=values, V=V)
        space, sigma = self._truncated(later)
        misfit = y - sampling.sample(space.U * sigma[None], space.V)

        # Raise the rank if the fit has stalled while it still misses the entries.
        size = norm(misfit)
        relative = divide(size, norm(y))
        residual = divide(jnp.maximum(size - problem.radius, 0), norm(y))
        no_better_fit = size > _STALLED * norm(state.misfit)
        stalled = no_better_fit & (_next_sigma(state.rank, values) > _STALLED * state.smoothing)
        may_grow = (residual > self._negligible) & (state.rank < self.highest_rank)
        rank = state.rank + (stalled & may_grow)
        smoothing = jnp.minimum(state.smoothing, _next_sigma(rank, values))

        # Stop if the misfit no longer changes and the rank cannot grow, or if the misfit is down to
        # rounding error.
        settled = ~may_grow & (norm(misfit - state.misfit) <= _SETTLED * size)
        at_rounding = (relative <= self._negligible) & no_better_fit
        record = RecoveryHistory(
            objective=self.surrogate(divide(sigma, smoothing)).sum(),
            residual=residual,
            rank=jnp.sum(sigma > 0, dtype=sigma.dtype),
            # The loop stops once `change` is below tol, so zero ends the run.
            change=jnp.where(settled | at_rounding, 0, relative),
        )
        return _State(U, values, V, rank, smoothing, misfit), record

    @jax.numpy_dtype_promotion("standard")
    def finish(self, problem: _Problem, run: Run) -> Fit:
        (U, V), sigma = self._truncated(run.state)
        agrees = last(run, "residual") <= self._negligible
        # A run that stopped at a matrix which misses the entries must not report CONVERGED.
        stuck = (run.status == Status.CONVERGED.value) & ~agrees
        status = jnp.where(stuck, Status.MAX_ITER.value, run.status)
        return Fit(U, sigma * problem.unit, V, agrees, run.n_iter, status, run.history)

    @property
    def _negligible(self) -> Scalar:
        """The relative size below which a misfit or a singular value counts as zero."""
        return jnp.maximum(self.tol, _ROUNDING * jnp.finfo(self.tol.dtype).eps)

    def _truncated(self, state: _State) -> tuple[TangentSpace, Float[Array, " capacity"]]:
        """The state's singular vectors and values, with zeros for those beyond its rank."""
        U, sigma, V = (x[..., : self.capacity] for x in (state.U, state.sigma, state.V))
        kept = (jnp.arange(self.capacity) < state.rank) & (sigma > self._negligible * sigma[0])
        return TangentSpace(U * kept[None], V * kept[None]), sigma * kept

    def _weights(self, sigma: Float[Array, " rank"], smoothing: Scalar) -> Float[Array, " rank"]:
        """Return a weight for each singular vector: 1 up to the smoothing, and smaller above it.

        IRLS replaces the surrogate f by the quadratic that touches it at s = sigma / smoothing.
        That has the curvature f'(s) / s, taken here relative to its value at s = 1. The weight
        applies on the left and on the right, so each side gets the square root.
        """
        s = jnp.maximum(divide(sigma, jnp.maximum(smoothing, self._negligible * sigma[0])), 1)
        return jnp.sqrt(self.surrogate.slope(s) / self.surrogate.slope(jnp.ones_like(s)) / s)


def _next_sigma(rank: Int[Array, ""] | int, sigma: Float[Array, " block"]) -> Scalar:
    """The singular value that follows the first `rank` ones, or zero if there is none."""
    return jnp.append(sigma, jnp.zeros_like(sigma[:1]))[rank]


def _least_weighted_norm(
    problem: _Problem, space: TangentSpace, sigma: Float[Array, " rank"], w: Float[Array, " rank"]
) -> tuple[Factor, Factor]:
    """Solve the weighted least-squares problem, and return the factors of its low-rank part.

    The next iterate is that part, plus its misfit on the observed entries. Let P turn coordinates g
    in the tangent space into a matrix, let S pick the observed entries, and let W be the weights,
    which differ from 1 only in the tangent space. By Woodbury's identity, the problem reduces to
    (W / (1 - W) + P^H S^H S P) g = P^H S^H y. Conjugate gradients start from the present iterate.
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

    # The coordinates g stand for the matrix U core V^H + left V^H + U right^H. The present iterate
    # has diag(sigma) as its core, and corresponds to g = (1 - W) diag(sigma).
    core = divide((1 - weights.core) * jnp.diag(sigma), scales.core)
    first = Tangent(core.astype(space.U.dtype), 0 * space.U, 0 * space.V)
    # No derivative passes through this solve, so it can use JAX's `cg`, which leaves its loop
    # early. The library's own `conjugate_gradients` would idle through all of its steps.
    correction, _ = cg(
        lambda h: plus(_times(damping, h), 1, projected(sampled(h))),
        plus(projected(problem.y - sampled(first)), -1, _times(damping, first)),
        tol=_CG_REDUCTION,
        maxiter=_CG_STEPS,
    )
    A, B = space.factors(_times(scales, plus(first, 1, correction)))
    return jnp.hstack([A, space.U]), jnp.hstack([space.V, B])


def _times(factors: Tangent, g: Tangent) -> Tangent:
    return jax.tree.map(jnp.multiply, factors, g)


def _leading_triplets(
    sampling: Sampling, factors: tuple[Factor, Factor], sparse: Values, V: Factor
) -> tuple[Factor, Float[Array, " block"], Factor]:
    """The leading singular triplets of left @ right^H + sparse, by subspace iteration from V."""
    left, right = factors

    def power_step(_step: int, carry: tuple[Factor, ...]) -> tuple[Factor, ...]:
        V = carry[-1]
        U, _ = jnp.linalg.qr(left @ (adjoint(right) @ V) + sampling.times(sparse, V))
        V, triangle = jnp.linalg.qr(right @ (adjoint(left) @ U) + sampling.adjoint_times(sparse, U))
        return U, adjoint(triangle), V

    # After a step the matrix is about U @ core @ V^H. The first U and core only fix the shapes.
    first = jnp.zeros_like(V, shape=(len(left), V.shape[1])), 0 * V[: V.shape[1]], V
    U, core, V = jax.lax.fori_loop(0, _POWER_STEPS, power_step, first)
    core_U, sigma, core_Vh = svd(core)
    return U @ core_U, sigma, V @ adjoint(core_Vh)
