"""What `complete`, `complete_tensor` and `robust_pca` have in common.

Each seeks a low-rank array that explains the observed entries of the data M, up to dense noise E of
bounded norm. Each first divides M by a unit of its own, so that its defaults suit any data.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from arm_jax._core import STATIC, divide, namespace, norm, real_dtype, without_derivative
from arm_jax.prox import Matrix, Penalty, Scalar
from arm_jax.solver import Data, Execution, Model, Sizes, Work

R = TypeVar("R")


class Scaled(NamedTuple):
    """The data in a model's own unit, as the model's method `scale` returns it.

    Its arrays may afterwards be padded with unobserved zeros.
    """

    M: Matrix  # The data divided by `unit`, and zero where it is not observed.
    observed: Bool[Array, "m n"]
    shape: Float[Array, " axes"]  # The shape of the data before padding.
    unit: Scalar
    radius: Scalar  # The largest norm that the noise E may have, divided by `unit`.
    centre: Any = None  # The median or the mean of the observed entries of M, if the model uses it.

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return self.observed.any()

    def within_noise(self, E: Matrix) -> Matrix:
        """Project E onto the ball of the allowed noise, by scaling it down if it is too large."""
        return E * jnp.minimum(divide(self.radius, norm(E), 1), 1)

    def project(self, x: Matrix) -> Matrix:
        """Return the array nearest to x that agrees with the observed entries, up to the noise."""
        E = self.within_noise(jnp.where(self.observed, self.M - x, 0))
        return jnp.where(self.observed, self.M - E, x)

    def constant_start(self) -> Matrix:
        """Return an array filled with `centre`, as a first estimate.

        Slices without any observed entry, which include the padding, are left at zero. A constant
        there would never be corrected.
        """
        start = self.centre + 0 * self.M  # NaN where M is not finite, so that the run fails.
        for axis in range(start.ndim):
            others = [k for k in range(start.ndim) if k != axis]
            start = jnp.where(self.observed.any(others, keepdims=True), start, 0)
        return start


class RecoveryHistory(NamedTuple):
    """Measurements after each step. The entries after the last step are NaN.

    `residual` and `change` are relative to the norm of the data or of the estimate, except that
    `robust_pca` gives root mean squares in units of the data's spread.
    """

    objective: Float[Array, "..."]  # The objective of the scaled problem.
    # The misfit of the data that the noise does not cover. For `complete_tensor` and `recover` it
    # is ADMM's largest primal residual, a distance between the estimate and the result of a prox.
    residual: Float[Array, "..."]
    rank: Float[Array, "..."]
    # The loop stops once this is below tol. It is the larger of `residual` and the change of the
    # estimate, except that for preset="exact" it is the whole misfit, noise included.
    change: Float[Array, "..."]


class LowRankExecution(Execution):
    """Tells the solver which arrays to pad and shard like the data, and what a run costs.

    A step costs about one spectral prox.
    """

    @property
    def axes(self) -> dict[str, str]:
        matrices = "M", "observed", "J", "S", "E", "Y", "matrix", "low_rank", "sparse"
        return dict.fromkeys(matrices, "mn")

    def work(self, sizes: Sizes) -> Work:
        return Work.of_spectral_prox(self.model.max_iter, **sizes)


class LowRankModel(Model[R]):
    """A spectral penalty, a noise level, and a weight mu that starts at mu0 and grows by rho."""

    penalty: Penalty
    noise: Scalar
    mu0: Scalar
    rho: Scalar
    # While mu is small, the prox removes nearly everything, and the iterate hardly moves. So that
    # this is not taken for convergence, tol is tested only from this step on.
    min_iter: int = dataclasses.field(default=4, kw_only=True, metadata=STATIC)
    execution = property(LowRankExecution)

    def value_and_rank(self, problem: Scaled, J: Matrix, warm: Any) -> tuple[Scalar, Scalar]:
        """The penalty and the rank of the prox's last result J, not counting any padding."""
        side = problem.shape.min()
        value, rank = self.penalty.value_and_rank(J, warm, side.astype(jnp.int32))
        # Under a tiny threshold, rounding errors in the padding could count as singular values.
        return value, jnp.minimum(rank, side)


def as_data(M: Matrix, observed: Bool[Array, "m n"]) -> Data:
    """Bundle the arguments of a model's `scale`.

    The shape is passed as data, because on a mesh M is already padded when `scale` sees it.
    """
    return {"M": M, "observed": observed, "shape": np.array(M.shape, real_dtype(M.dtype))}


def divide_by_peak(M: Matrix, observed: Bool[Array, "..."]) -> tuple[Matrix, Scalar]:
    """Return M divided by its largest observed modulus, with zeros in the gaps, and that modulus.

    Norms of the result neither overflow nor underflow, whatever the units of M.
    """
    M = namespace(M).where(observed, M, 0)
    peak = without_derivative(abs(M).max())
    return divide(M, peak), peak
