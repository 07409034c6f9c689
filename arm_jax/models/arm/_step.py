"""One step of Algorithm 1, and the point where it starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from arm_jax._core import divide, full_precision, norm
from arm_jax.models.arm._problem import Problem, joined
from arm_jax.solver import grow, relative_change


class State(NamedTuple):
    """The iterates of Algorithm 1, in the coordinates that `Problem` describes.

    Attributes:
        Z, J, E: The coefficients, their low-rank copy, and the error.
        Y1, Y2: The multipliers of X = XZ + E and of J = Z.
        mu: The penalty weight for the next step.
        warm: Opaque: what the next proxes reuse from these.
    """

    Z: Float[Array, "r n"]
    J: Float[Array, "r n"]
    E: Float[Array, "p n"]
    Y1: Float[Array, "p n"]
    Y2: Float[Array, "r n"]
    mu: Float[Array, ""]
    warm: Any


class History(NamedTuple):
    """Measurements after a step: scalars from `alm_step`, one entry a step from `solve`.

    Attributes:
        objective: penalty(J) + lam * loss(X - XZ).
        data_residual, split_residual: ||X - XZ - E||_F and ||J - Z||_F.
        rank: The rank of J; -1 unless the penalty is spectral.
        mu: The value that the step used.
        change: ||Z - Z_prev||_F / ||Z_prev||_F, which is tested against tol.
    """

    objective: Float[Array, "..."]
    data_residual: Float[Array, "..."]
    split_residual: Float[Array, "..."]
    rank: Float[Array, "..."]
    mu: Float[Array, "..."]
    change: Float[Array, "..."]


@jax.jit
@full_precision
def alm_step(problem: Problem, state: State) -> tuple[State, History]:
    """One step of the paper's Algorithm 1. `solve` loops over exactly this function.

    Returns:
        The next `State`, and a `History` of scalars: the record for `iterate`.

    References:
        Kang, Peng and Cheng, CIKM 2015, Algorithm 1.
    """
    X, (_, J, E, Y1, Y2, mu, warm) = problem.X, state
    tau = 1 / mu

    # 1. Z = (I + X^T X)^-1 (X^T (X - E + Y1 / mu) + J + Y2 / mu)
    Z = problem.least_squares(X - E + tau * Y1, J + tau * Y2)
    misfit = X - problem.reconstruct(Z)
    # 2. J minimises sum(arctan(sigma(J))) + mu / 2 * ||J - (Z - Y2 / mu)||^2
    J, warm = problem.shrink(Z - tau * Y2, tau, warm)
    # 3. E minimises lam * ||E|| + mu / 2 * ||E - (X - XZ + Y1 / mu)||^2
    E, warm = problem.shrink_error(misfit + tau * Y1, tau * problem.lam, warm)
    # 4. The multipliers
    Y1 = Y1 + mu * (misfit - E)
    Y2 = Y2 + mu * (J - Z)
    # 5. The penalty weight
    new_state = State(Z, J, E, Y1, Y2, grow(mu, problem.rho), warm)

    return new_state, _record(problem, state, new_state, misfit)


def _record(problem: Problem, old: State, new: State, misfit: Float[Array, "p n"]) -> History:
    penalty, rank = problem.penalty_and_rank(new.J, new.warm)
    return History(
        objective=penalty + problem.lam * problem.loss(misfit),
        data_residual=norm(misfit - new.E),
        split_residual=norm(new.J - new.Z),
        rank=rank,
        mu=old.mu,
        change=relative_change(new.Z, old.Z),
    )


def initial_state(problem: Problem, mu0: Float[Array, ""]) -> State:
    """J = I, E = 0 and Y1 = Y2 = 0. In the row space, the identity is V^T."""
    # Times zero, so that data which is not finite gives a state which the loop refuses.
    J, E = problem.basis.T, 0 * problem.X
    warm = joined(problem.penalty.warm_start(J), problem.loss.warm_start(E))
    return State(J, J, E, E, 0 * J, mu0, warm)


def kkt_residual(problem: Problem, state: State) -> Float[Array, ""]:
    """The largest relative violation of X = XZ + E, Z = J and X^T Y1 + Y2 = 0.

    The conditions on J and E need no test: an exact prox establishes them at every step.
    """
    problem, (Z, J, E, Y1, Y2, _, _) = jax.lax.stop_gradient((problem, state))
    X, [pull] = problem.X, jax.linear_transpose(problem.reconstruct, Z)(Y1)
    return jnp.stack(
        [
            divide(norm(X - problem.reconstruct(Z) - E), norm(X)),
            norm(J - Z) / jnp.maximum(norm(Z), 1),
            norm(pull + Y2) / jnp.maximum(jnp.maximum(norm(pull), norm(Y2)), 1),
        ]
    ).max()
