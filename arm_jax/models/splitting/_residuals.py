"""ADMM's residuals, free of units: for the stopping test, and for balancing the penalty weights.

Every size is taken back to the space of x through its view's gain, so that terms can be compared.
A term's force is the size of its subgradient there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from arm_jax._core import divide, inner, scaled
from arm_jax.models.splitting._admm import State, Step
from arm_jax.prox import Scalar

PerTerm = Float[Array, " terms"]

_ROUNDING = 2  # In eps. A residual this small, beside the numbers it came from, counts as zero.
_MOST_NOISE = 0.03  # The share of the subgradients that their rounding may reach.


class Residuals(NamedTuple):
    primal: Scalar  # How far the copies Z are from the views of x.
    dual: Scalar  # How far the terms' subgradients are from cancelling.
    imbalance: PerTerm  # Each term's own primal residual over its own dual residual.
    size: Scalar  # The largest of x and the copies.


def residuals(
    state: State, step: Step, gains: PerTerm, mu: PerTerm, size: Scalar, usual_force: Scalar
) -> Residuals:
    """The relative residuals after a step. Each lies between 0 and 1.

    A subgradient is mu times a difference of iterates, so `mu` says how large its rounding may be.
    Norms are taken in units of the last step's `size`, so that no square overflows or vanishes.
    `usual_force` is about the objective's slope away from a solution.
    """
    state, step, gains, mu, size = jax.lax.stop_gradient((state, step, gains, mu, size))
    usual_force = jax.lax.stop_gradient(usual_force)
    force = jnp.max(state.mu * gains * (gains * size))
    misfits = _norms(step.misfits, size * gains)
    sizes = jnp.maximum(_norms(step.Z, size * gains), _norm(state.x, size))
    forces, slope = _norms(step.subgradients, force / gains), _norm(step.slope, force)
    rounding = _ROUNDING * jnp.finfo(gains.dtype).eps

    # A misfit must be small beside its copy. Where the data has a large offset that is too lax,
    # so it must also be small beside the distance over which its force would use up the objective.
    # The sum of |<subgradient, Z>| stands for the objective, since it ignores added constants.
    objective = sum(
        abs(inner(G / force, Z / size)) for G, Z in zip(step.subgradients, step.Z, strict=True)
    )
    reach = jnp.minimum(sizes, divide(objective, forces, jnp.inf))
    primal = _share(misfits - rounding * sizes.max(), reach).max()
    noise = rounding * jnp.sum(mu * gains * (gains * size) / force * sizes)
    dual = _share(slope - noise, forces.max())
    # With too large a mu, a prox moves its argument by less than rounding. The subgradients are
    # then unknown, which must not pass for their cancelling.
    present_noise = rounding * jnp.sum(state.mu * gains * (gains * size) / force * sizes)
    is_blind = present_noise > _MOST_NOISE * jnp.maximum(forces.max(), usual_force / force)
    dual = jnp.where(is_blind, 1, dual)

    own_primal = _share(misfits, reach)
    own_dual = divide(_norms(map(jnp.subtract, step.subgradients, state.Y), force / gains), forces)
    # A term that exerts no force, such as an inactive constraint, follows the others.
    overall = divide(own_primal.max(), divide(slope, forces.max()), 1)
    imbalance = jnp.where(is_blind, 0, divide(own_primal, own_dual, overall))
    return Residuals(primal, dual, imbalance, size * jnp.where(sizes.max() > 0, sizes.max(), 1))


def _norm(tree: Any, unit: Scalar) -> Scalar:
    in_units = scaled(1 / unit, tree)
    return jnp.sqrt(inner(in_units, in_units))


def _norms(arrays: Any, units: PerTerm) -> PerTerm:
    return jnp.stack(list(map(_norm, arrays, units)))


def _share(part: Array, whole: Array) -> Array:
    """part / whole, held between 0 and 1, also where the whole is zero."""
    return divide(jnp.maximum(part, 0), jnp.maximum(whole, part))
