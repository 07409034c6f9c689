"""One step of the alternating direction method of multipliers (ADMM), for any sum of terms.

The problem is to minimise sum_i w_i f_i(Z_i) subject to Z_i = A_i x + b_i. Here f_i is a
term's penalty, w_i its weight, x -> A_i x + b_i its view, and Z_i a copy of that view's value. The
augmented Lagrangian

    sum_i  w_i f_i(Z_i) + <Y_i, A_i x + b_i - Z_i> + mu_i / 2 ||A_i x + b_i - Z_i||^2

is minimised over the copies Z_i and then over x, and the multipliers Y_i take a step of ascent. See
Boyd and others, "Distributed Optimization and Statistical Learning via the Alternating Direction
Method of Multipliers", 2011, Section 3.

In the code, a `Part` holds one term: its penalty, view and weight.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from arm_jax._core import conjugate_gradients, plus
from arm_jax.models.splitting._affine import Affine
from arm_jax.models.splitting._term import Part

# Conjugate gradients for x stop after this many steps, or once the residual has fallen to this
# share of its first size.
_CG_STEPS, _CG_REDUCTION = 10, 1e-2


class State(NamedTuple):
    x: Any
    Y: list[Array]  # The multipliers. Like `mu` and `warm`, this has one entry for each term.
    mu: Float[Array, " terms"]
    warm: list[Any]  # The warm start of each prox, such as its last singular vectors.


class Step(NamedTuple):
    """The intermediate results of a step, from which a model measures its progress."""

    Z: list[Array]
    subgradients: list[Array]  # A subgradient of w_i f_i at Z_i, which the prox yields for free.
    slope: Any  # sum_i A_i^H subgradient_i, which is zero at a solution: the dual residual.
    misfits: list[Array]  # A_i x + b_i - Z_i at the new x: the primal residuals.


def first_state(parts: Sequence[Part], x: Any, mu: Float[Array, " terms"]) -> State:
    """Return the state at x with zero multipliers. They are NaN where a view of x is not finite."""
    images = [part.view(x) for part in parts]
    warm = [part.penalty.warm_start(image) for part, image in zip(parts, images, strict=True)]
    return State(x, [0 * image for image in images], mu, warm)


@jax.numpy_dtype_promotion("standard")
def admm_step(
    parts: Sequence[Part], state: State, project: Callable[[Any], Any] | None = None
) -> tuple[State, Step]:
    """Take one step, and return the next state with the step's intermediate results.

    By default x is free, and conjugate gradients minimise the Lagrangian over it. If every view
    only reorders the entries of x, that minimum has a closed form, even with x confined to a set. A
    model asks for this by passing `project`, the projection onto the set.
    """
    views = [part.view for part in parts]
    Zs, warms, subgradients = [], [], []
    for part, Y, mu, warm in zip(parts, state.Y, state.mu, state.warm, strict=True):
        target = part.view(state.x) + Y / mu
        Z, warm = part.penalty.warm_prox(target, part.weight / mu, warm)
        Zs.append(Z)
        warms.append(warm)
        subgradients.append(mu * (target - Z))
    slope = _sum_of_adjoints(views, subgradients, state.x)

    # `slope` is the Lagrangian's gradient in x, and the Lagrangian is quadratic in x.
    if project is None:
        x = plus(state.x, -1, newton_step(views, state.mu, slope))
    else:
        x = project(state.x - slope / state.mu.sum())

    misfits = [part.view(x) - Z for part, Z in zip(parts, Zs, strict=True)]
    Ys = [Y + mu * misfit for Y, mu, misfit in zip(state.Y, state.mu, misfits, strict=True)]
    return State(x, Ys, state.mu, warms), Step(Zs, subgradients, slope, misfits)


def newton_step(views: Sequence[Affine], mu: Any, slope: Any) -> Any:
    """Solve H d = slope by conjugate gradients, for the Hessian H = sum_i mu_i A_i^H A_i."""

    def hessian(v: Any) -> Any:
        images = [weight * view.linear(v) for view, weight in zip(views, mu, strict=True)]
        return _sum_of_adjoints(views, images, v)

    return conjugate_gradients(hessian, slope, _CG_STEPS, _CG_REDUCTION)


def values_and_ranks(parts: Sequence[Part], state: State, step: Step) -> Float[Array, "2 terms"]:
    """Return each term's weighted value at its copy Z, and the rank of Z (-1 unless spectral).

    This costs no SVD, since the warm starts hold the singular values. A term of weight zero has the
    value zero, even if its penalty is infinite.
    """
    columns = []
    for part, Z, warm in zip(parts, step.Z, state.warm, strict=True):
        value, rank = part.penalty.value_and_rank(Z, warm)
        columns.append(jnp.stack([part.weight * jnp.where(part.weight == 0, 0, value), rank]))
    return jnp.stack(columns, axis=1)


def _sum_of_adjoints(views: Sequence[Affine], images: Sequence[Array], like: Any) -> Any:
    """Return sum_i A_i^H image_i, with the pytree structure of `like`."""
    each = [view.adjoint(image, like) for view, image in zip(views, images, strict=True)]
    return functools.reduce(lambda total, term: jax.tree.map(jnp.add, total, term), each)
