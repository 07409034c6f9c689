"""The result of `factorize`: its predictions, its rankings, and its fit to a new row."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from arm_jax._core import Pytree, as_array, as_count, full_precision, is_traced, namespace, on_host
from arm_jax.models._entries import as_indices
from arm_jax.solver import Result

OFFSET_RIDGE = 5.0  # An offset counts as if so many further entries had said zero.
ROUNDING = 10  # In eps, of a Gram matrix's trace.


class RowProblem(NamedTuple):
    """The least squares problem that the last step solved for each row, in standardised values."""

    basis: Float[Array, "*batch n k"]  # With the components that `right` leaves out as negligible.
    ridge: Float[Array, "*batch k k"]  # For one entry. It grows as the root of a row's count.
    unit: Float[Array, "*batch"]


class FactorizationHistory(NamedTuple):
    """Measurements after each step, NaN after the stop."""

    objective: Float[Array, "..."]  # For each entry, of the standardised values
    residual: Float[Array, "..."]  # The root mean square misfit, over the values' deviation
    rank: Float[Array, "..."]
    change: Float[Array, "..."]  # The objective's relative change; tested against tol


class Factorization(Result, Pytree):
    """The result of `factorize`: a pytree, with leading batch axes after `vmap`.

    Entry (i, j) is `mean + row_offsets[i] + column_offsets[j] + left[i] @ right[j]`.

    Attributes:
        left, right: The factors, with the largest component first; NaN after a failure.
        mean, row_offsets, column_offsets: The rest of the model, in M's units.
        bounds: The least and the greatest value that `predict` gives.
        rank: The number of components that reach a hundredth of the values' deviation.
        lam, scale: As given or as chosen. An infinite scale stands for the nuclear norm.
        held_out_error: If anything was chosen, the root mean square error on held-out entries.
        offsets_error: That of the offsets alone. Both are NaN if nothing was chosen.
        n_iter: The number of steps taken.
        status: A `Status` code.
        history: Arrays `objective`, `residual`, `rank` and `change`, of length max_iter.
    """

    left: Float[Array, "*batch m k"]
    right: Float[Array, "*batch n k"]
    mean: Float[Array, "*batch"]
    row_offsets: Float[Array, "*batch m"]
    column_offsets: Float[Array, "*batch n"]
    bounds: Float[Array, "*batch 2"]
    lam: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]
    rank: Int[Array, "*batch"]
    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: FactorizationHistory
    held_out_error: Float[Array, "*batch"] | float = math.nan
    offsets_error: Float[Array, "*batch"] | float = math.nan
    _rows: RowProblem | None = None

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> Float[Array, "..."]:
        """The entries at these indices, which broadcast. A traced one out of range gives NaN."""
        self._refuse_batch("predict")
        return self._bounded(self._scores(rows, cols))

    def top(
        self, row: ArrayLike, count: int = 10, *, exclude: ArrayLike | None = None
    ) -> Int[Array, "... count"]:
        """The indices of the columns with the highest scores in `row`, best first.

        A score is a prediction before it is held to `bounds`, where many could tie.

        Args:
            row: An index, or an array of them.
            count: How many to return, if there are as many. Where traced arguments leave fewer,
                the rest are -1.
            exclude: Columns to pass over, such as those that the row has rated.
        """
        self._refuse_batch("top")
        row, n = as_indices(row, "row", len(self.left)), len(self.right)
        exclude = as_indices(np.zeros(0) if exclude is None else exclude, "exclude", n)
        if exclude.ndim > 1:
            raise ValueError("exclude is one list for all rows. To vary it, call top for each row.")
        scores = self._scores(row[..., None], np.arange(n).reshape(*(1,) * row.ndim, n))
        xp, count = namespace(scores, exclude), as_count(count, "count")
        if xp is np and np.isnan(scores).any():
            raise ValueError("This fit failed, so it has no scores to rank. See its status.")
        allowed = xp.broadcast_to(~xp.isin(np.arange(n, dtype=np.int32), exclude), scores.shape)
        scores = xp.where(allowed, scores, np.nan)  # NaN is sorted last.
        count = count if is_traced(exclude) else min(count, n - np.unique(exclude).size)
        order = xp.argsort(-scores, axis=-1, stable=True)[..., :count]
        return xp.where(xp.isnan(xp.take_along_axis(scores, order, -1)), -1, order)

    @full_precision
    def fold_in(self, cols: ArrayLike, values: ArrayLike) -> Float[Array, " n"]:
        """A new row's predictions for all columns, from its `values` at `cols`, without a refit.

        The row is fitted just as those of the data were, so one of them gets its own predictions.
        """
        self._refuse_batch("fold_in")
        fit, problem = on_host((self, self._rows))
        if problem is None:
            raise ValueError("This fit was stored without its penalty. Call factorize again.")
        cols = as_indices(cols, "cols", len(self.right))
        values = on_host(as_array(values, "values"))
        if cols.ndim != 1 or cols.shape != values.shape:
            raise ValueError(
                f"cols and values have shapes {cols.shape} and {values.shape}. Pass one row's "
                "entries, as two vectors of one length."
            )
        if not is_traced(cols) and np.unique(cols).size < cols.size:
            raise ValueError("cols has repeated columns. Keep one value for each, or their mean.")
        if not is_traced(values) and not np.isfinite(values).all():
            raise ValueError("values holds NaN or inf. Leave out the entries that are not known.")
        xp, dtype = namespace(fit, cols, values), fit.right.dtype
        (basis, ridge, unit), offsets = map(xp.asarray, problem), xp.asarray(fit.column_offsets)
        centred = (values if xp is np else values.astype(dtype)) - fit.mean
        rest = (centred.astype(dtype) - offsets[cols]) / unit
        rest = xp.where((cols >= 0) & (cols < len(basis)), rest, np.nan)
        table = xp.column_stack([basis[cols], xp.ones_like(rest), rest])
        weight = xp.full(1, math.sqrt(max(len(cols), 1)), dtype)
        system = with_ridges((table.T @ table)[None], weight, ridge)[0]
        x, kept = xp.linalg.solve(system[:-1, :-1], system[:-1, -1]), fit.right.shape[1]
        return self._bounded(fit.mean + offsets + unit * (basis[:, :kept] @ x[:kept] + x[-1]))

    def _refuse_batch(self, method: str) -> None:
        if np.ndim(self.status):
            raise ValueError(f"This is a batch of fits. Index it, or call {method} under jax.vmap.")

    def _scores(self, rows: ArrayLike, cols: ArrayLike) -> Float[Array, "..."]:
        m, n = len(self.left), len(self.right)
        i, j = as_indices(rows, "rows", m), as_indices(cols, "cols", n)
        fit = on_host(self)
        xp = namespace(fit, i, j)
        i, j = xp.broadcast_arrays(i, j)
        left, right, a, b = map(
            xp.asarray, (fit.left, fit.right, fit.row_offsets, fit.column_offsets)
        )
        values = fit.mean + a[i] + b[j]
        for u, v in zip(left.T, right.T, strict=True):  # So memory does not grow with the rank.
            values += u[i] * v[j]
        return xp.where((i >= 0) & (i < m) & (j >= 0) & (j < n), values, np.nan)

    def _bounded(self, scores: Array) -> Array:
        return namespace(scores).clip(scores, *on_host(self.bounds))

    def _subject(self) -> str:
        return f" of {self.left.shape[-2]} x {self.right.shape[-2]}"

    def _figures(self) -> dict[str, Any]:
        errors = {"held-out error": self.held_out_error, "with offsets alone": self.offsets_error}
        return {"lam": self.lam, "scale": self.scale} | {k: x for k, x in errors.items() if x == x}


def with_ridges(
    grams: Float[Array, "lines j j"], weights: Float[Array, " lines"], ridge: Float[Array, "k k"]
) -> Float[Array, "lines j j"]:
    """Each line's normal equations, from its Gram matrix of k factors, a one and the values."""
    xp, k, dtype = namespace(grams, weights, ridge), len(ridge), grams.dtype
    unit, ridge = np.eye(k + 2, dtype=dtype), xp.pad(ridge, (0, 2))
    # A line with fewer entries than factors stays solvable, however weak the penalty.
    floor = unit * (ROUNDING * np.finfo(dtype).eps)
    # The 1 keeps the last pivot positive, even where a line is fitted exactly.
    fixed = np.diag(OFFSET_RIDGE * unit[k] + unit[k + 1])
    traces = 1 + xp.diagonal(grams, 0, 1, 2).sum(axis=1)
    system = grams + weights[:, None, None] * ridge[None] + fixed[None]
    return system + traces[:, None, None] * floor[None]
