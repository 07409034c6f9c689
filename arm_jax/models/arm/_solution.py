"""The result of `solve`, and how it is read from the last state of the run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from arm_jax._core import Pytree, divide, norm
from arm_jax.models.arm._problem import Problem, expand
from arm_jax.models.arm._step import History, State
from arm_jax.prox import rank, spectral_penalty
from arm_jax.solver import Result, Run, has_failed, last, outcome, unless_failed


class Solution(Result, Pytree):
    """The result of `solve`: a pytree, with leading batch axes after `vmap`.

    Attributes:
        Z, J: The n x n coefficients and their low-rank copy, formed when asked for.
        basis, Z_reduced, J_reduced: Their factors: Z = basis @ Z_reduced, and J likewise.
        E: The m x n error.
        n_iter: The number of steps taken.
        status: A `Status` code. After a failure, the matrices are NaN.
        objective: The objective after the last step.
        rank: The rank of J.
        kkt_residual: The largest relative violation of the conditions for a stationary point.
            It can be large even if the status is CONVERGED, because a growing mu makes the steps
            small whether or not the iterate is stationary.
        history: A `History` of arrays of length max_iter, NaN after the stop.
    """

    _Vt: Float[Array, "*batch r n"]
    Z_reduced: Float[Array, "*batch r n"]
    J_reduced: Float[Array, "*batch r n"]
    E: Float[Array, "*batch m n"]
    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    objective: Float[Array, "*batch"]
    rank: Int[Array, "*batch"]
    kkt_residual: Float[Array, "*batch"]
    history: History

    @property
    def basis(self) -> Float[Array, "*batch n r"]:
        return self._Vt.mT

    @property
    def Z(self) -> Float[Array, "*batch n n"]:
        return expand(self._Vt, self.Z_reduced, "Z")

    @property
    def J(self) -> Float[Array, "*batch n n"]:
        return expand(self._Vt, self.J_reduced, "J")

    def _subject(self) -> str:
        return " for {} features x {} samples, {}".format(*self.E.shape[-2:], self.E.dtype)

    def _figures(self) -> dict[str, Array]:
        return {"objective": self.objective, "KKT residual": self.kkt_residual}


def make_solution(problem: Problem, run: Run) -> Solution:
    """Collect the result of a finished run. After a failure its matrices are NaN."""
    state, fields = run.state, outcome(run)
    if not problem.penalty.traits.spectral:  # The steps took no SVD of J, so its rank is unknown.
        measured = spectral_penalty(jax.lax.stop_gradient(state.J), rank())
        fields["rank"] = jnp.where(has_failed(run.status), 0, measured).astype(jnp.int32)
    return Solution(
        _Vt=problem.basis.T,
        Z_reduced=unless_failed(run, state.Z),
        J_reduced=unless_failed(run, state.J),
        E=unless_failed(run, problem.expand_error(state.E)),
        objective=unless_failed(run, last(run, "objective")),
        kkt_residual=unless_failed(run, _kkt_residual(problem, state)),
        **fields,
    )


def _kkt_residual(problem: Problem, state: State) -> Float[Array, ""]:
    """The largest relative violation of X = XZ + E, Z = J and X^T Y1 + Y2 = 0.

    The last equation says that the Lagrangian is stationary in Z. The like conditions for J and E
    need no test, because an exact prox establishes them at every step.
    """
    problem, (Z, J, E, Y1, Y2, _, _) = jax.lax.stop_gradient((problem, state))
    X, [XtY1] = problem.X, jax.linear_transpose(problem.reconstruct, Z)(Y1)
    return jnp.stack(
        [
            divide(norm(X - problem.reconstruct(Z) - E), norm(X)),
            norm(J - Z) / jnp.maximum(norm(Z), 1),
            norm(XtY1 + Y2) / jnp.maximum(jnp.maximum(norm(XtY1), norm(Y2)), 1),
        ]
    ).max()
