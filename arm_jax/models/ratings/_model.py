"""The iteration of `factorize`: alternating, iteratively reweighted least squares.

A "line" is a row or a column of the matrix. `_segments.layout_of` packs the data: each line's known
entries are cut into padded segments of one length, and each device scans through its segments in
chunks of equal size. An entry's "partner" is its column when rows are solved, and otherwise its
row. A component is one rank-one term of the low-rank part.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from arm_jax._core import STATIC, divide, for_each_matrix, namespace, without_derivative
from arm_jax.models.ratings._result import (
    OFFSET_RIDGE,
    ROUNDING,
    Factorization,
    FactorizationHistory,
    RowProblem,
    with_ridges,
)
from arm_jax.prox import Matrix, Scalar, Surrogate, at_stage, first_stage, next_stage, spectral_map
from arm_jax.solver import Data, Execution, Model, Run, Sizes, Work, outcome, unless_failed

# As its scale c grows, c * f(sigma / c) for a smooth surrogate f tends to the nuclear norm.
NUCLEAR = math.inf
# A component counts towards the rank if its entries' typical size exceeds this share of the values'
# standard deviation.
_NEGLIGIBLE = 1e-2


class Scaled(NamedTuple):
    """The penalty c * f(sigma / c) on a singular value, or sigma itself if c is `NUCLEAR`."""

    f: Surrogate
    c: Scalar

    def __call__(self, sigma: Array) -> Array:
        c = self._finite_c
        return jnp.where(self.c == NUCLEAR, sigma, c * (self.f(sigma / c) - self.f(0 * sigma)))

    def slope(self, sigma: Array) -> Array:
        return jnp.where(self.c == NUCLEAR, 1, self.f.slope(sigma / self._finite_c))

    @property
    def _finite_c(self) -> Scalar:
        """With an infinite c, the branch that `where` discards would still put NaN in gradients."""
        return jnp.where(self.c == NUCLEAR, 1, self.c)

    @property
    def parameters_in_range(self) -> Array:
        return self.f.parameters_in_range & (self.c > 0)


class _State(NamedTuple):
    U: Matrix  # The rows' factors, with the rows' offsets as a last column.
    V: Matrix  # The same for the columns.
    ridge: Matrix  # The penalty matrix with which U was solved.
    objective: Scalar
    stage: Any  # How far a graduated surrogate has been sharpened; empty for any other.


class _FactorizerExecution(Execution):
    """The segments are already split among the devices, along their first axis "d"."""

    @property
    def axes(self) -> dict[str, str]:
        """The axes are devices (d), chunks (c), segments (s), their entries (l) and lines (h).

        The columns' arrays use capitals, because their lengths differ from those of the rows'.
        """
        axes = {"entry": "dcsl", "other": "dcsl", "value": "dcsl", "line": "dcs", "members": "dch"}
        named = {f"row_{name}": letters for name, letters in (axes | {"carried": "dc"}).items()}
        return named | {f"col{k[3:]}": "d" + letters[1:].upper() for k, letters in named.items()}

    def may_pad(self, sizes: Sizes) -> bool:
        return False

    def sharded_axis(self, sizes: Sizes) -> str:
        return "d"

    def work(self, sizes: Sizes) -> Work:
        places = sum(math.prod(sizes[axis] for axis in each) for each in ("dcsl", "dCSL"))
        return Work(self.model.max_iter, places * (self.model.rank + 2) ** 2, places)


class Factorizer(Model[Factorization]):
    """Minimise |misfit|^2 / 2 + lam * sqrt(m n) * sum(penalty(sigma)) + a ridge on the offsets.

    The sigma are the singular values of U V^T / sqrt(m n), after each row and each column has been
    weighted by the fourth root of its number of entries.
    """

    penalty: Scaled
    lam: Scalar
    rank: int = dataclasses.field(metadata=STATIC)
    name = "factorize"
    execution = property(_FactorizerExecution)

    def at(self, lam: float, scale: float, rank: int) -> Self:
        """Return a copy with these settings. Only another rank needs another compiled program."""
        weight, c = np.array([lam, scale], self.lam.dtype)
        return dataclasses.replace(self, lam=weight, penalty=self.penalty._replace(c=c), rank=rank)

    def scale(self, values: Array, bounds: Array, **layout: Any) -> Data:  # type: ignore[override]
        """Standardise the values, and place them in the segments.

        Each line gets a weight in proportion to the square root of its number of entries.
        """
        xp = namespace(values, layout)
        # Divide by the largest value first, since the squares of the values could overflow.
        peak = without_derivative(abs(values).max())
        values = divide(values, peak)
        mean = values.mean()
        variance = ((values - mean) ** 2).mean()
        deviation = xp.sqrt(xp.where(variance > 0, variance, 1))
        scaled = layout | {"mean": mean * peak, "unit": deviation * peak, "bounds": bounds}
        for axis in ("row", "col"):
            standard = xp.take((values - mean) / deviation, scaled.pop(f"{axis}_entry"))
            scaled[f"{axis}_value"] = xp.where(layout[f"{axis}_other"] >= 0, standard, 0)
            roots = xp.sqrt(xp.maximum(layout[f"{axis}_count"], 1))
            scaled[f"{axis}_weight"] = roots / xp.mean(roots, where=layout[f"{axis}_count"] > 0)
        return scaled

    def start(self, scaled: Data) -> tuple[Data, _State]:
        """Start from fixed random factors for the rows, and zeros for everything else."""
        dtype, sizes = self.lam.dtype, [len(scaled[f"{axis}_count"]) for axis in ("row", "col")]
        U, V = (jnp.zeros((size, self.rank + 1), dtype) for size in sizes)
        guess = jax.random.normal(jax.random.key(0), (sizes[0], self.rank), jnp.float32)
        U = U.at[:, :-1].set(guess.astype(dtype) * (scaled["row_count"] > 0)[:, None].astype(dtype))
        U += 0 * scaled["unit"]  # This is NaN if M is not finite, and the status then says so.
        # There are no singular values yet to set the ridge, so it is that of a nuclear norm with
        # the surrogate's slope at zero, at singular values of 1.
        slope = slope_at_zero(self.penalty.f.slope(np.array([0, 2.0**-40], dtype)))
        weight = self.lam * jnp.where(self.penalty.c == NUCLEAR, 1, slope)
        ridge = weight * jnp.eye(self.rank, dtype=dtype)
        stage = first_stage(self.penalty.f, dtype, ())
        return scaled, _State(U, V, ridge, jnp.zeros((), dtype), stage)

    def step(self, problem: Data, state: _State) -> tuple[_State, FactorizationHistory]:
        """Solve for the columns and then for the rows, each with the other held fixed.

        Each half replaces the penalty by the quadratic that majorises it at the current point, and
        so becomes one ridge regression for each line. The rows come last so that `fold_in`, which
        solves for one row, agrees with the fit.
        """
        stage = next_stage(state.stage)
        penalty = self.penalty._replace(f=at_stage(self.penalty.f, stage)[0])
        size = _size(problem)

        def solved(axis: str, own: Matrix, other: Matrix, weights: Any) -> tuple[Matrix, ...]:
            """Return the new `own`, the squared misfit, `other` in its new basis, and the ridge."""
            basis, gram = _in_orthonormal_basis(own[:, :-1], other[:, :-1], *weights)
            ridge, _ = spectral_map(_curvatures, _definite(gram / size**2), penalty)
            # In the first step `own` is still zero, and the ridge from `start` serves instead.
            ridge = jnp.where(own[:, :-1].any(), self.lam * _definite(ridge), state.ridge)
            other = other.at[:, :-1].set(basis * size**0.5)
            return *_least_squares(problem, axis, other, ridge), other, ridge

        weights = problem["row_weight"], problem["col_weight"]
        V, _, U, _ = solved("col", state.V, state.U, weights[::-1])
        U, squares, V, ridge = solved("row", U, V, weights)

        _, gram = _in_orthonormal_basis(U[:, :-1], V[:, :-1], *weights)
        _, sigma = spectral_map(_roots, _definite(gram / size**2), None)
        ridges = OFFSET_RIDGE * (U[:, -1] @ U[:, -1] + V[:, -1] @ V[:, -1])
        count = problem["row_count"].sum()
        objective = ((squares + ridges) / 2 + self.lam * size * penalty(sigma).sum()) / count
        return _State(U, V, ridge, objective, stage), FactorizationHistory(
            objective=objective,
            residual=jnp.sqrt(jnp.maximum(without_derivative(squares), 0) / count),
            rank=jnp.sum(sigma > _NEGLIGIBLE).astype(sigma.dtype),
            change=divide(abs(objective - state.objective), objective),
        )

    def finish(self, problem: Data, run: Run) -> Factorization:
        """Rotate the factors to their principal axes, largest first, and restore M's units."""
        U, V, unit = run.state.U, run.state.V, problem["unit"]
        weights, counts = problem["row_weight"], problem["row_count"]
        # Rotating both factors, or moving a scale from one to the other, leaves their product
        # unchanged. So no derivative has to pass through eigh, where ties would give NaN.
        gram = without_derivative(U[:, :-1].T * weights[None] @ U[:, :-1])
        squares, rotation = (x[..., ::-1] for x in jnp.linalg.eigh(jnp.nan_to_num(gram)))
        sizes = jnp.sqrt(jnp.maximum(squares, jnp.finfo(unit.dtype).eps) / _size(problem))[None]
        basis = V[:, :-1] @ rotation
        # A row's weight is proportional to the root of its count, so this is the weight of a row
        # with one entry.
        for_one_entry = jnp.min(weights / jnp.sqrt(jnp.maximum(counts, 1)))
        return Factorization(
            left=unless_failed(run, U[:, :-1] @ rotation / sizes),
            right=unless_failed(run, basis * sizes * unit),
            mean=unless_failed(run, problem["mean"]),
            row_offsets=unless_failed(run, U[:, -1] * unit),
            column_offsets=unless_failed(run, V[:, -1] * unit),
            bounds=problem["bounds"],
            lam=self.lam,
            scale=self.penalty.c,
            **outcome(run),
            _rows=RowProblem(basis, for_one_entry * rotation.T @ run.state.ridge @ rotation, unit),
        )


def slope_at_zero(slopes: Any) -> Any:
    """Return `slopes[0]`, the slope at zero, if `slopes[1]`, just above zero, is over half of it.

    Otherwise the slope at zero is infinite or zero, or jumps there. It then says nothing about the
    surrogate's units, and the result is 1.
    """
    return namespace(slopes).where(slopes[1] > slopes[0] / 2, slopes[0], 1)


def _size(problem: Data) -> Scalar:
    """Return sqrt(m n), counting only the rows and the columns that have entries."""
    sides = jnp.stack([(problem[f"{axis}_count"] > 0).sum() for axis in ("row", "col")])
    return jnp.sqrt(sides.astype(problem["row_count"].dtype).prod())


def _in_orthonormal_basis(
    own: Matrix, other: Matrix, own_weights: Array, other_weights: Array
) -> tuple[Matrix, Matrix]:
    """Orthonormalise the factor `other`, and return it with the Gram matrix of the matching `own`.

    Inner products are weighted. The Gram matrix's eigenvalues are the squared singular values of
    the weighted product of the two factors.
    """
    root = jnp.linalg.cholesky(_definite(other.T * other_weights[None] @ other))
    identity = jnp.eye(len(root), dtype=root.dtype)
    inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    return other @ inverse.T, root.T @ (own.T * own_weights[None] @ own) @ root


def _definite(gram: Matrix) -> Matrix:
    """Add a little to a Gram matrix's diagonal, since rounding can make an eigenvalue negative."""
    floor = ROUNDING * jnp.finfo(gram.dtype).eps * (jnp.trace(gram) + 1e-6)
    return gram + floor * jnp.eye(len(gram), dtype=gram.dtype)


def _roots(squares: Array, _: None) -> Array:
    return jnp.sqrt(squares)


def _curvatures(squares: Array, penalty: Scaled) -> Array:
    """Return slope / sigma: the curvature of the even parabola tangent to the penalty at sigma."""
    sigma = jnp.sqrt(squares)
    return penalty.slope(sigma) / sigma


def _solve(system: Matrix) -> Array:
    """Solve normal equations whose right-hand side is appended as a last row and column.

    The last row of the Cholesky factor is then the result of the forward substitution, so only the
    backward substitution remains.
    """
    root = jax.lax.linalg.cholesky(system, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(root[:-1, :-1], root[-1:, :-1], lower=True)[0]


def _least_squares(problem: Data, axis: str, other: Matrix, ridge: Matrix) -> tuple[Matrix, Scalar]:
    """Fit the factors and the offset of every row (or column), given those of the `other` axis.

    Returns:
        The factors, with the offsets as a last column, and the sum of the squared misfits.
    """
    k, dtype = other.shape[1], other.dtype
    # An entry's equation holds its partner's factors, a 1 for the offset, and the value less the
    # partner's offset. This table lacks only the value. Padding, at index -1, picks a row of zeros.
    table = jnp.pad(
        jnp.c_[other[:, :-1], jnp.ones(len(other), dtype), -other[:, -1]], [(0, 1), (0, 0)]
    )
    unit = np.eye(k + 1, dtype=dtype)

    def chunk(unfinished: Matrix, part: tuple[Array, ...]) -> tuple[Matrix, tuple[Matrix, Array]]:
        """Solve a chunk's lines. `unfinished` is what earlier chunks summed for its first line."""
        partner, value, line, carried, members = part
        rows = table[partner] + value[..., None] * unit[None, None, k]
        grams = jax.ops.segment_sum(rows.mT @ rows, line, len(members), indices_are_sorted=True)
        grams = grams.at[0].add(unfinished)
        weights = problem[f"{axis}_weight"][members]
        x = for_each_matrix(_solve, with_ridges(grams, weights, ridge))
        # At the solution, the squared misfit is y^T y - x^T A^T y less the two penalties.
        squares = grams[:, k, k] - jnp.sum(x * grams[:, k, :k], axis=1)
        squares -= weights * jnp.sum(x[:, :-1] @ ridge * x[:, :-1], axis=1)
        squares -= OFFSET_RIDGE * x[:, -1] ** 2
        return jnp.where(carried >= 0, grams[carried], 0), (x, squares)

    def device(*parts: Array) -> tuple[Array, Array]:
        return jax.lax.scan(chunk, jnp.zeros((k + 1, k + 1), dtype), parts)[1]

    names = "other", "value", "line", "carried", "members"
    x, squares = jax.vmap(device)(*(problem[f"{axis}_{name}"] for name in names))
    # A line that spans several chunks is solved in each. Only the last of those saw all entries.
    place = problem[f"{axis}_place"]
    return x.reshape(-1, k)[place], squares.ravel()[place].sum()
