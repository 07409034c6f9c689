"""ADMM's relative residuals, for the stopping test and for balancing the penalty weights mu.

The objective is a sum of terms, each a penalty on an affine function of x, called the term's view.
For each term ADMM has a copy Z of view(x), a misfit view(x) - Z, and a subgradient of the penalty
at Z. The views may have very different units. So that the terms can be compared, each norm is
converted to the units of x by the view's gain, the factor by which the view typically lengthens x.
Copies and misfits are divided by the gain, and subgradients are multiplied by it. A term's "slope"
is the norm of its subgradient, in those units.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from arm_jax._core import divide, inner, scaled
from arm_jax.models.splitting._admm import State, Step
from arm_jax.prox import Scalar

PerTerm = Float[Array, " terms"]

# A residual counts as zero if it is below this many machine epsilons of the numbers it came from.
_ROUNDING = 2
# If the subgradients' rounding error exceeds this share of their size, they are treated as unknown.
_MOST_ROUNDING = 0.03


def residuals(
    state: State, step: Step, gains: PerTerm, mu: PerTerm, size: Scalar, typical_slope: Scalar
) -> tuple[Scalar, Scalar, PerTerm, Scalar]:
    """Measure how far the state after a step is from a solution.

    Args:
        state, step: The results of `admm_step`.
        gains: The gain of each term's view.
        mu: The penalty weights at which to allow for rounding in the dual residual. A subgradient
            is mu times a difference of iterates, so its rounding error grows with mu.
        size: About the norm of the iterates. Arrays are divided by it before their norms are
            taken, so that no square overflows or underflows.
        typical_slope: About the slope of the objective, away from a solution.

    Returns:
        primal: How far the copies Z are from the views of x, as a share from 0 to 1.
        dual: How far the terms' subgradients are from cancelling, as a share from 0 to 1.
        imbalance: Each term's own primal residual over its own dual residual. A value above 1
            calls for a larger mu, and one below 1 for a smaller mu.
        size: The largest norm among x and the copies, to pass to the next call.
    """
    state, step, gains, mu, size = jax.lax.stop_gradient((state, step, gains, mu, size))
    typical_slope = jax.lax.stop_gradient(typical_slope)
    # A term's subgradient would have this norm if its prox moved the iterate by `size`.
    largest_slopes = state.mu * gains * (gains * size)
    unit = largest_slopes.max()  # Slopes are measured in this unit, as iterates are in `size`.
    misfits = _norms(step.misfits, size * gains)
    sizes = jnp.maximum(_norms(step.Z, size * gains), _norm(state.x, size))
    slopes, total_slope = _norms(step.subgradients, unit / gains), _norm(step.slope, unit)
    rounding = _ROUNDING * jnp.finfo(gains.dtype).eps

    # A misfit must be small beside its copy. If the data has a large offset, that test is too lax.
    # So the misfit times its term's slope must also be small beside the objective. The sum of
    # |<subgradient, Z>| stands for the objective here, since it ignores added constants.
    pairs = zip(step.subgradients, step.Z, strict=True)
    objective = sum(abs(inner(G / unit, Z / size)) for G, Z in pairs)
    references = jnp.minimum(sizes, divide(objective, slopes, jnp.inf))
    primal = _share(misfits - rounding * sizes.max(), references).max()

    slope_errors = rounding * largest_slopes / unit * sizes
    dual = _share(total_slope - jnp.sum(slope_errors * (mu / state.mu)), slopes.max())
    # If mu is too large, a prox moves its argument by less than rounding error. The subgradients
    # then come out as zero, which must not pass for convergence. An imbalance of zero lowers mu.
    unknown = slope_errors.sum() > _MOST_ROUNDING * jnp.maximum(slopes.max(), typical_slope / unit)
    dual = jnp.where(unknown, 1, dual)

    own_primal = _share(misfits, references)
    own_dual = divide(_norms(map(jnp.subtract, step.subgradients, state.Y), unit / gains), slopes)
    # A term whose subgradient is zero, such as an inactive constraint, has no imbalance of its own.
    # It gets that of the whole problem.
    overall = divide(own_primal.max(), divide(total_slope, slopes.max()), 1)
    imbalance = jnp.where(unknown, 0, divide(own_primal, own_dual, overall))
    return primal, dual, imbalance, size * jnp.where(sizes.max() > 0, sizes.max(), 1)


def _norm(tree: Any, unit: Scalar) -> Scalar:
    in_units = scaled(1 / unit, tree)
    return jnp.sqrt(inner(in_units, in_units))


def _norms(arrays: Any, units: PerTerm) -> PerTerm:
    return jnp.stack(list(map(_norm, arrays, units)))


def _share(part: Array, whole: Array) -> Array:
    """Return part / whole, clipped to the range from 0 to 1, and finite even if `whole` is zero."""
    return divide(jnp.maximum(part, 0), jnp.maximum(whole, part))
