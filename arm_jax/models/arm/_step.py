"""One step of the paper's Algorithm 1, and its starting point.

The algorithm solves the paper's Eq. (7), in which J is a copy of the coefficients Z:

    minimise  sum(arctan(sigma(J))) + lam * ||E||   subject to   X = XZ + E  and  J = Z.
"""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from arm_jax._core import full_precision, norm
from arm_jax.models.arm._problem import Problem, pack_warm_starts
from arm_jax.solver import grow, relative_change


class State(NamedTuple):
    """The iterates of Algorithm 1, held as coordinates where that is possible.

    Let X = U diag(s) V^T. With a surrogate as the penalty, Z, J and Y2 are coordinates in the basis
    V. With the loss "l21" or "fro" as well, E and Y1 are coordinates in the basis U; with "l1" they
    are the paper's own matrices. In every case, `Problem.expand` and `Problem.expand_error` return
    the paper's matrices.

    Attributes:
        Z, J, E: The coefficients, their low-rank copy, and the error.
        Y1, Y2: The Lagrange multipliers of the constraints X = XZ + E and J = Z.
        mu: The penalty weight for the next step.
        warm: The warm starts of the two proxes, such as the last step's singular vectors. Pass
            them on unchanged.
    """

    Z: Float[Array, "r n"]
    J: Float[Array, "r n"]
    E: Float[Array, "p n"]
    Y1: Float[Array, "p n"]
    Y2: Float[Array, "r n"]
    mu: Float[Array, ""]
    warm: Any


class History(NamedTuple):
    """Measurements after a step: scalars from `alm_step`, and one entry per step from `solve`.

    Attributes:
        objective: penalty(J) + lam * loss(X - XZ).
        data_residual, split_residual: ||X - XZ - E||_F and ||J - Z||_F.
        rank: The rank of J, or -1 if the penalty is not a function of the singular values.
        mu: The penalty weight that the step used.
        change: ||Z - Z_prev||_F / ||Z_prev||_F. The loop stops once this is below tol.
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
        The next `State`, and a `History` of scalars, which `iterate` records.

    References:
        Kang, Peng and Cheng, CIKM 2015, Algorithm 1.
    """
    X = problem.X
    _, J, E, Y1, Y2, mu, warm = state
    tau = 1 / mu  # A prox of weight tau minimises tau * penalty(B) + ||B - A||^2 / 2 over B.

    # Line 1, Eq. (10): Z = (I + X^T X)^-1 (X^T (X - E + Y1 / mu) + J + Y2 / mu)
    Z = problem.least_squares(X - E + tau * Y1, J + tau * Y2)
    misfit = X - problem.reconstruct(Z)  # X - XZ

    # Line 2, Eq. (11): J minimises sum(arctan(sigma(J))) + mu / 2 * ||J - (Z - Y2 / mu)||^2
    J, warm = problem.shrink(Z - tau * Y2, tau, warm)

    # Line 3, Eqs. (15) to (17): E minimises lam * ||E|| + mu / 2 * ||E - (X - XZ + Y1 / mu)||^2
    E, warm = problem.shrink_error(misfit + tau * Y1, tau * problem.lam, warm)

    # Line 4, Eqs. (18) and (19)
    Y1 = Y1 + mu * (misfit - E)
    Y2 = Y2 + mu * (J - Z)

    # Line 5: mu = rho * mu, up to a ceiling that prevents overflow
    new_state = State(Z, J, E, Y1, Y2, grow(mu, problem.rho), warm)

    penalty, rank = problem.penalty_and_rank(J, warm)
    return new_state, History(
        objective=penalty + problem.lam * problem.loss(misfit),
        data_residual=norm(misfit - E),
        split_residual=norm(J - Z),
        rank=rank,
        mu=mu,
        change=relative_change(Z, state.Z),
    )


def initial_state(problem: Problem, mu0: Float[Array, ""]) -> State:
    """Return the start of Algorithm 1: J = I, E = 0 and Y1 = Y2 = 0.

    The paper needs no first Z. Here it equals J, so that the first step can measure a change.
    """
    J = problem.basis.T  # In the basis V, the identity matrix has the coordinates V^T.
    E = 0 * problem.X  # This is NaN where X is not finite, so the loop reports a failure at once.
    warm = pack_warm_starts(problem.penalty.warm_start(J), problem.loss.warm_start(E))
    return State(Z=J, J=J, E=E, Y1=E, Y2=0 * J, mu=mu0, warm=warm)
