"""The observed entries as a linear operator, and the tangent space of a low-rank matrix.

Both take a matrix as two factors, so their cost follows the entries and the rank.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from arm_jax._core import STATIC, Pytree, adjoint

Factor = Inexact[Array, "side rank"]
Values = Inexact[Array, "..."]  # One for each entry of a sampling's `observed`.


class Masked(Pytree):
    """For a matrix of which so much is observed that dense products are the faster."""

    observed: Bool[Array, "m n"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.observed.shape

    def sample(self, left: Factor, right: Factor) -> Values:
        """The observed entries of left @ right^H."""
        return jnp.where(self.observed, left @ adjoint(right), 0)

    def times(self, values: Values, right: Factor) -> Factor:
        """S @ right, for the matrix S that holds `values` and is otherwise zero."""
        return values @ right

    def adjoint_times(self, values: Values, left: Factor) -> Factor:
        return adjoint(adjoint(left) @ values)


class Listed(Pytree):
    """The same operations, for a list of entries."""

    rows: Int[Array, " entries"]
    cols: Int[Array, " entries"]
    observed: Bool[Array | np.ndarray, " entries"]  # False in the padding.
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def sample(self, left: Factor, right: Factor) -> Values:
        # Column by column XLA makes one loop of this, without storing the gathered rows.
        columns = zip(left.T, adjoint(right), strict=True)
        return jnp.where(self.observed, sum(u[self.rows] * v[self.cols] for u, v in columns), 0)

    def times(self, values: Values, right: Factor) -> Factor:
        return jax.ops.segment_sum(values[:, None] * right[self.cols], self.rows, self.shape[0])

    def adjoint_times(self, values: Values, left: Factor) -> Factor:
        terms = values.conj()[:, None] * left[self.rows]
        return jax.ops.segment_sum(terms, self.cols, self.shape[1])


Sampling = Masked | Listed


def listed(rows: Any, cols: Any, values: Values, shape: tuple[int, ...]) -> tuple[Listed, Values]:
    """Padded by up to an eighth, so that lists of nearly the same length share a program."""
    step = 2 ** max(len(rows).bit_length() - 4, 0)
    padding = 0, -len(rows) % step
    rows, cols, observed = (np.pad(x, padding) for x in (rows, cols, np.ones(len(rows), bool)))
    return Listed(rows.astype(np.int32), cols.astype(np.int32), observed, shape), jnp.pad(
        values, padding
    )


class Tangent(NamedTuple):
    """The matrix U core V^H + left V^H + U right^H, with left orthogonal to U and right to V."""

    core: Inexact[Array, "rank rank"]
    left: Factor
    right: Factor


class TangentSpace(NamedTuple):
    """The directions in which a matrix can move and, to first order, keep its rank."""

    U: Factor  # Its singular vectors. Columns beyond its rank are zero.
    V: Factor

    def halves(self, g: Tangent) -> tuple[Factor, Factor]:
        """A and B, with which g is the matrix A V^H + U B^H."""
        U, V = self
        # Projecting again makes this the exact adjoint of `project`, for any g.
        left, right = g.left - U @ (adjoint(U) @ g.left), g.right - V @ (adjoint(V) @ g.right)
        return U @ g.core + left, right

    def sample(self, sampling: Sampling, g: Tangent) -> Values:
        A, B = self.halves(g)
        return sampling.sample(A, self.V) + sampling.sample(self.U, B)

    def project(self, sampling: Sampling, values: Values) -> Tangent:
        """The part in this space of the sparse matrix that holds `values`."""
        U, V = self
        left, right = sampling.times(values, V), sampling.adjoint_times(values, U)
        core = adjoint(U) @ left
        return Tangent(core, left - U @ core, right - V @ adjoint(core))
