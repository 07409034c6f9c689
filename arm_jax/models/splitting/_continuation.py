"""The iteration of `recover`: ADMM with continuation, that is, with thresholds that fall.

The model seeks the x that agrees with the data and has the least surrogate rank, summed over its
views. A view is a linear function that arranges x as a matrix or a stack of them. Each view gives
ADMM one term, whose penalty, view and weight are held in a `Part`.

A view's prox shrinks singular values by a threshold. The threshold starts at half of the view's
largest singular value, so that the strongest components enter first, and falls geometrically. As
in the paper, it is lowered by raising the penalty weight mu.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from arm_jax._core import (
    NON_NEGATIVE,
    Pytree,
    divide,
    length,
    norm,
    peak,
    power_of_two_near,
)
from arm_jax.models._recovery import RecoveryHistory
from arm_jax.models.splitting._admm import (
    State,
    admm_step,
    first_state,
    newton_step,
    values_and_ranks,
)
from arm_jax.models.splitting._affine import Affine, Image, random_like
from arm_jax.models.splitting._term import Part, PartsExecution
from arm_jax.prox import Penalty, Scalar, ball, spectral, stretched
from arm_jax.solver import Model, Result, Run, as_one_lane, unless_failed

# A view's first and last threshold, as shares of its largest singular value at the start.
_FIRST, _LAST = 0.5, 1e-4
_POWER_STEPS = 8  # This many power iterations estimate that singular value well enough.


class Recovery(Result, Pytree):
    """The result of `recover` and of `inpaint`: a pytree, with leading batch axes after `vmap`.

    Attributes:
        x: The estimate of every entry; NaN after a failure.
        sharpness: How far the surrogate departed from the nuclear norm, as given or chosen. Pass it
            to `recover` for similar data, to skip the search for it.
        n_iter: The number of steps taken.
        status: A `Status` code. On real data the run usually ends at MAX_ITER, which is normal.
        history: Arrays of length max_iter: `residual`, `change` and, from `recover`, `objective`
            and `rank`.
    """

    x: Inexact[Array, "..."]
    sharpness: Float[Array, "*batch"]
    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: Any

    def _figures(self) -> dict[str, Any]:
        return {"sharpness": self.sharpness} | super()._figures()


class _Problem(NamedTuple):
    y: Image  # Zero where it is not observed.
    observed: Bool[Array, "..."]
    noise: Float[Array, "..."]
    weights: Float[Array, " views"]  # A view's threshold is its weight divided by its mu.
    gains: Float[Array, " terms"]  # The factor by which each term's view typically lengthens x.

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return self.observed.any() & NON_NEGATIVE.holds(self.noise).all()


class Continuation(Model[Recovery]):
    # A spectral term for each view, weighted to be as steep near zero as the nuclear norm.
    parts: list[Part]
    measure: Part | None  # Its view maps x to the data y. None if y holds entries of x.
    bounds: Penalty | None
    sharpness: Scalar
    name = "recover"
    execution = property(PartsExecution)

    def measured(self, x: Image) -> Image:
        """The data y that x would give."""
        return x if self.measure is None else self.measure.view(x)

    @jax.numpy_dtype_promotion("standard")
    def start(self, scaled: dict[str, Any]) -> tuple[_Problem, State]:
        observed, x, noise = scaled["observed"], scaled["x"], scaled["noise"]
        y = jnp.where(observed, scaled["y"], 0)
        noise = jnp.where(observed, noise, 0) if noise.ndim else noise
        # The first thresholds come from the singular values of the start, which may be all zeros.
        # So first move x to a least-squares fit of the data.
        misfit = self._misfit(y, observed)
        # `as_one_lane` is a `vmap` over a batch of one, which turns the `cond` in conjugate
        # gradients into a select. JAX could otherwise not take `grad` of `vmap` of this.
        fit = as_one_lane(lambda slope: newton_step([misfit], [1], slope))
        x = x - fit(misfit.adjoint(misfit(x), x))

        views = [part.view for part in self.parts]
        gains = jnp.stack([view.gain(x) for view in views])
        # An offset would dwarf the other singular values, so the thresholds ignore it.
        sigma = jnp.stack([_largest_singular_value(view(x - x.mean())) for view in views])
        # For a constant x these are mere rounding errors, which would give useless thresholds.
        sigma = jnp.maximum(sigma, 1e3 * jnp.finfo(gains.dtype).eps * gains * length(x))
        sigma = jnp.where(sigma > 0, sigma, 1)
        # A term's weight is its threshold times its mu, and its gradient in x is about that weight
        # times its view's gain. Each mu is share / (gain^2 * size), with the shares chosen to make
        # those gradients equal, so that no view dominates because of its units.
        size = (sigma / gains).max()
        shares = size * gains / sigma
        shares = shares / shares.mean()

        # The terms for the data and for the bounds each get the views' mean share, which is 1.
        others = [misfit.gain(x)] + [1] * (self.bounds is not None)
        gains = jnp.append(gains, jnp.array(others))
        mu = jnp.append(shares, jnp.ones_like(gains, shape=len(others))) / gains**2 / size
        problem = _Problem(y, observed, noise, _FIRST * sigma * mu[: len(views)], gains)
        return problem, first_state(self._all_parts(problem, mu), x, mu)

    @jax.numpy_dtype_promotion("standard")
    def step(self, problem: _Problem, state: State) -> tuple[State, RecoveryHistory]:
        parts = self._all_parts(problem, state.mu)
        later, step = admm_step(parts, state)
        values, ranks = values_and_ranks(parts, later, step)
        misfits = jnp.stack([length(misfit) for misfit in step.misfits]) / problem.gains
        residual = divide(misfits.max(), length(later.x))
        change = jnp.maximum(residual, divide(length(later.x - state.x), length(later.x)))
        record = RecoveryHistory(values.sum(), residual, ranks.max(), change)
        return later._replace(mu=state.mu * (_FIRST / _LAST) ** (1 / self.max_iter)), record

    @jax.numpy_dtype_promotion("standard")
    def finish(self, problem: _Problem, run: Run) -> Recovery:
        """Put back the entries observed without noise, and clip to the bounds.

        ADMM meets these two constraints only in the limit.
        """
        x = run.state.x
        if self.measure is None:
            x = jnp.where(problem.observed & (problem.noise == 0), problem.y, x)
        if self.bounds is not None:
            x = self.bounds.prox(x, 1.0)
        return Recovery(unless_failed(run, x), self.sharpness, run.n_iter, run.status, run.history)

    def _misfit(self, y: Image, observed: Bool[Array, "..."]) -> Affine:
        """The function from x to its misfit on the observed data."""
        return Affine(lambda x: jnp.where(observed, self.measured(x) - y, 0))

    def _all_parts(self, problem: _Problem, mu: Float[Array, " terms"]) -> list[Part]:
        """Return this step's terms: one for each view, one for the data, and one for any bounds."""
        parts, one = [], jnp.ones_like(self.sharpness)
        for index, part in enumerate(self.parts):
            weight = problem.weights[index]
            # The surrogate f becomes c * f(sigma / c), with c in proportion to the threshold. So as
            # the threshold falls, the penalty moves from the nuclear norm towards the rank.
            c = weight / mu[index] / self.sharpness
            penalty = spectral(stretched(part.penalty.surrogate, c))  # type: ignore[attr-defined]
            parts.append(Part(penalty, part.view, weight * part.weight))
        # The misfits, each divided by its noise level, may have a root mean square of at most 1.
        noisy = jnp.sum(problem.observed & (problem.noise > 0), dtype=one.dtype)
        misfit = self._misfit(problem.y, problem.observed)
        parts.append(Part(ball(problem.noise * jnp.sqrt(noisy)), misfit, one))
        if self.bounds is not None:
            parts.append(Part(self.bounds, Affine(lambda x: x), one))
        return parts


def _largest_singular_value(stack: Inexact[Array, "*batch m n"]) -> Scalar:
    """Estimate a matrix's spectral norm, or for a stack the root mean square of those norms."""
    unit = power_of_two_near(peak(stack))
    stack = stack / unit

    def times(v: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch m"]:
        return jnp.einsum("...mn,...n->...m", stack, v)

    def power_step(_: int, v: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch n"]:
        v = jnp.einsum("...mn,...m->...n", stack.conj(), times(v))
        return divide(v, norm(v, axis=-1, keepdims=True))

    v = jax.lax.fori_loop(0, _POWER_STEPS, power_step, random_like(stack[..., 0, :]))
    return unit * norm(times(v)) / stack[..., 0, 0].size ** 0.5
