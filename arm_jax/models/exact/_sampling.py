"""The observed entries as a linear operator, and the tangent space of a low-rank matrix.

Both take a matrix as a product of two thin factors. With a list of entries, their cost is then in
proportion to the number of entries times the rank.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from arm_jax._core import STATIC, Pytree, adjoint

Factor = Inexact[Array, "side rank"]
Values = Inexact[Array, "..."]  # An array of the shape of a sampling's `observed`.


class Masked(Pytree):
    """The observed entries as a dense mask. This is the faster form if many are observed."""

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
        """S^H @ left, for the matrix S that holds `values` and is otherwise zero."""
        return adjoint(adjoint(left) @ values)


class Listed(Pytree):
    """The observed entries as a list of positions, with the same operations as `Masked`."""

    rows: Int[Array, " entries"]
    cols: Int[Array, " entries"]
    observed: Bool[Array | np.ndarray, " entries"]  # False for the entries that only pad the list.
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def sample(self, left: Factor, right: Factor) -> Values:
        # XLA fuses this sum over the factors' columns into one loop. Gathering whole rows instead
        # would store two arrays of entries x rank.
        columns = zip(left.T, adjoint(right), strict=True)
        return jnp.where(self.observed, sum(u[self.rows] * v[self.cols] for u, v in columns), 0)

    def times(self, values: Values, right: Factor) -> Factor:
        return jax.ops.segment_sum(values[:, None] * right[self.cols], self.rows, self.shape[0])

    def adjoint_times(self, values: Values, left: Factor) -> Factor:
        terms = values.conj()[:, None] * left[self.rows]
        return jax.ops.segment_sum(terms, self.cols, self.shape[1])


Sampling = Masked | Listed


def listed(rows: Any, cols: Any, values: Values, shape: tuple[int, ...]) -> tuple[Listed, Values]:
    """Return a `Listed` and its values, both padded by up to an eighth of their length.

    Lists of nearly the same length then often have the same shape, and share a compiled program.
    """
    step = 2 ** max(len(rows).bit_length() - 4, 0)
    padding = 0, -len(rows) % step
    rows, cols = (np.pad(index.astype(np.int32), padding) for index in (rows, cols))
    observed = np.pad(np.ones(len(values), bool), padding)
    return Listed(rows, cols, observed, shape), jnp.pad(values, padding)


class Tangent(NamedTuple):
    """A point of the tangent space: the matrix U core V^H + left V^H + U right^H.

    The columns of `left` are orthogonal to those of U, and the columns of `right` to those of V.
    """

    core: Inexact[Array, "rank rank"]
    left: Factor
    right: Factor


class TangentSpace(NamedTuple):
    """The directions in which a matrix can move and, to first order, keep its rank."""

    U: Factor  # The matrix's left singular vectors. Columns beyond its rank are zero, as in V.
    V: Factor

    def factors(self, g: Tangent) -> tuple[Factor, Factor]:
        """Return the factors A and B for which g is the matrix A V^H + U B^H."""
        U, V = self
        # Rounding can leave g.left and g.right not quite orthogonal to U and V. Projecting them
        # keeps `sample` the exact adjoint of `project`, which conjugate gradients rely on.
        left, right = g.left - U @ (adjoint(U) @ g.left), g.right - V @ (adjoint(V) @ g.right)
        return U @ g.core + left, right

    def sample(self, sampling: Sampling, g: Tangent) -> Values:
        """The observed entries of the matrix that g stands for."""
        A, B = self.factors(g)
        return sampling.sample(A, self.V) + sampling.sample(self.U, B)

    def project(self, sampling: Sampling, values: Values) -> Tangent:
        """Project onto this space the matrix that holds `values` and is otherwise zero."""
        U, V = self
        left, right = sampling.times(values, V), sampling.adjoint_times(values, U)
        core = adjoint(U) @ left
        return Tangent(core, left - U @ core, right - V @ adjoint(core))
