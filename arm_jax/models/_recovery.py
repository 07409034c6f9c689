"""What the recovery models share: a low-rank matrix J is sought behind observed entries."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from arm_jax._core import divide, namespace, norm, real_dtype, without_derivative
from arm_jax.prox import Matrix, Penalty, Scalar
from arm_jax.solver import Data, Execution, Model, Sizes, Work

R = TypeVar("R")


class Scaled(NamedTuple):
    M: Matrix  # In the unit, and zero where unobserved.
    observed: Bool[Array, "m n"]
    shape: Float[Array, " 2"]  # It does not count the padding.
    unit: Scalar
    radius: Scalar  # The largest norm of the dense error E.
    centre: Any = None  # Of the entries, if the model starts there.

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return self.observed.any()

    def within_noise(self, E: Matrix) -> Matrix:
        """The nearest matrix whose norm is at most the radius."""
        return E * jnp.minimum(divide(self.radius, norm(E), 1), 1)


class RecoveryHistory(NamedTuple):
    """Measurements after each step, NaN after the stop."""

    objective: Float[Array, "..."]  # For the scaled matrix
    residual: Float[Array, "..."]  # The relative misfit on observed entries, beyond the noise
    rank: Float[Array, "..."]
    change: Float[Array, "..."]  # The larger of that and J's relative change; tested against tol


class LowRankExecution(Execution):
    """Every array has the shape of the data, and a step costs about one spectral prox."""

    @property
    def axes(self) -> dict[str, str]:
        matrices = "M", "observed", "J", "S", "E", "Y", "matrix", "low_rank", "sparse"
        return dict.fromkeys(matrices, "mn")

    def work(self, sizes: Sizes) -> Work:
        return Work.of_spectral_prox(self.model.max_iter, **sizes)


class LowRankModel(Model[R]):
    penalty: Penalty
    noise: Scalar
    mu0: Scalar
    rho: Scalar
    execution = property(LowRankExecution)

    def value_and_rank(self, problem: Scaled, J: Matrix, warm: Any) -> tuple[Scalar, Scalar]:
        side = problem.shape.min()
        value, rank = self.penalty.value_and_rank(J, warm, side.astype(jnp.int32))
        return value, jnp.minimum(rank, side)  # A tiny threshold passes the padding's rounding.


def as_data(M: Matrix, observed: Bool[Array, "m n"]) -> Data:
    """The shape goes along, since on a mesh the matrices are padded before they are scaled."""
    return {"M": M, "observed": observed, "shape": np.array(M.shape, real_dtype(M.dtype))}


def in_peaks(M: Matrix, observed: Bool[Array, "..."]) -> tuple[Matrix, Scalar]:
    """M over its largest entry, so that squares can neither overflow nor vanish, and that entry."""
    M = namespace(M).where(observed, M, 0)
    peak = without_derivative(abs(M).max())
    return divide(M, peak), peak
