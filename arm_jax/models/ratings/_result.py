"""The result of `factorize`: its predictions, its rankings, and its fit to a new row."""

import math
from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from arm_jax._core import Pytree, as_array, as_count, full_precision, is_traced, namespace, on_host
from arm_jax.models._entries import as_indices
from arm_jax.solver import Result

# The weight of the ridge penalty on the offsets. It shrinks a row's or a column's offset as much as
# this many further entries with a residual of zero would.
OFFSET_RIDGE = 5.0
# A Gram matrix's rounding error is taken to be this many times eps times its trace.
ROUNDING = 10


class RowProblem(NamedTuple):
    """What `fold_in` needs to solve the ridge regression that the last step solved for each row."""

    # The columns' factors for standardised values, including negligible ones that `right` omits.
    basis: Float[Array, "*batch n k"]
    # The penalty matrix for a row with one entry. For c entries, multiply it by sqrt(c).
    ridge: Float[Array, "*batch k k"]
    unit: Float[Array, "*batch"]  # The standard deviation by which the values were divided.


class FactorizationHistory(NamedTuple):
    """Measurements after each step, NaN after the stop."""

    objective: Float[Array, "..."]  # The objective per known entry, for standardised values
    residual: Float[Array, "..."]  # The root mean square misfit of the standardised values
    rank: Float[Array, "..."]
    change: Float[Array, "..."]  # The objective's relative change; tested against tol


class Factorization(Result, Pytree):
    """The result of `factorize`: a pytree, with leading batch axes after `vmap`.

    Entry (i, j) is `mean + row_offsets[i] + column_offsets[j] + left[i] @ right[j]`.

    Attributes:
        left, right: The factors, with the largest component first; NaN after a failure. After a
            search they have `rank` columns, and more if smaller components matter to the error.
        mean, row_offsets, column_offsets: The rest of the model, in M's units.
        bounds: The least and the greatest value that `predict` gives.
        rank: The number of components whose entries reach 1 % of the values' standard deviation.
        lam, scale: As given or as chosen. An infinite scale stands for the nuclear norm.
        held_out_error: The chosen setting's root mean square error on the held-out entries.
        offsets_error: The same error for a fit of offsets alone. Both are NaN if `lam` was given.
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
        """Predict the entries at these indices, which broadcast against each other.

        An index that is out of range raises an error, or gives NaN if it is traced.
        """
        self._refuse_batch("predict")
        return self._bounded(self._scores(rows, cols))

    def top(
        self, row: ArrayLike, count: int = 10, *, exclude: ArrayLike | Set[int] | None = None
    ) -> Int[Array, "... count"]:
        """Return the indices of the columns with the highest scores in `row`, best first.

        A score is a prediction before it is clipped to `bounds`, where many could tie.

        Args:
            row: An index, or an array of them.
            count: How many to return. If fewer columns are left, the result is shorter; under a
                traced `exclude` its length is fixed, and it is padded with -1.
            exclude: Columns to pass over, such as those that the row has rated: a list or a set of
                indices, or a Boolean mask with one value for each column.
        """
        self._refuse_batch("top")
        row, n = as_indices(row, "row", len(self.left)), len(self.right)
        excluded = _as_column_mask([] if exclude is None else exclude, n)
        scores = self._scores(row[..., None], np.arange(n).reshape(*(1,) * row.ndim, n))
        xp, count = namespace(scores, excluded), as_count(count, "count")
        if xp is np and np.isnan(scores).any():
            raise ValueError("This fit failed, so it has no scores to rank. See its status.")
        # Excluded columns get NaN, which is sorted last.
        scores = xp.where(xp.broadcast_to(excluded, scores.shape), np.nan, scores)
        count = count if is_traced(excluded) else min(count, n - int(excluded.sum()))
        order = xp.argsort(-scores, axis=-1, stable=True)[..., :count]
        return xp.where(xp.isnan(xp.take_along_axis(scores, order, -1)), -1, order)

    @full_precision
    def fold_in(self, cols: ArrayLike, values: ArrayLike) -> Float[Array, " n"]:
        """Predict all columns for a new row, from its `values` at `cols`, without a refit.

        The columns' factors stay fixed. The row is fitted just as the training rows were, so
        folding in a training row reproduces its predictions.
        """
        self._refuse_batch("fold_in")
        fit, problem = on_host((self, self._rows))
        if problem is None:
            raise ValueError(
                "This fit was stored by a release without fold_in. Run factorize anew."
            )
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
        # In NumPy, subtract the mean before rounding: it may be a large float64 offset.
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
        """Return the predictions before they are clipped to `bounds`."""
        m, n = len(self.left), len(self.right)
        i, j = as_indices(rows, "rows", m), as_indices(cols, "cols", n)
        fit = on_host(self)
        xp = namespace(fit, i, j)
        i, j = xp.broadcast_arrays(i, j)
        left, right, a, b = map(
            xp.asarray, (fit.left, fit.right, fit.row_offsets, fit.column_offsets)
        )
        values = fit.mean + a[i] + b[j]
        # Adding one component at a time avoids an array of all entries times the rank.
        for u, v in zip(left.T, right.T, strict=True):
            values += u[i] * v[j]
        return xp.where((i >= 0) & (i < m) & (j >= 0) & (j < n), values, np.nan)

    def _bounded(self, scores: Array) -> Array:
        return namespace(scores).clip(scores, *on_host(self.bounds))

    def _subject(self) -> str:
        return f" of {self.left.shape[-2]} x {self.right.shape[-2]}"

    def _figures(self) -> dict[str, Any]:
        errors = {"held-out error": self.held_out_error, "with offsets alone": self.offsets_error}
        return {"lam": self.lam, "scale": self.scale} | {k: x for k, x in errors.items() if x == x}


def _as_column_mask(exclude: Any, n: int) -> Bool[Array, " n"]:
    """Turn the argument `exclude` of `top` into a mask of the n columns."""
    given = on_host(as_array(list(exclude) if isinstance(exclude, Set) else exclude, "exclude"))
    if given.ndim > 1:
        raise ValueError("exclude is one list for all rows. To vary it, call top for each row.")
    if given.dtype != bool:
        # As indices, n zeros and ones would only repeat two columns, so they are meant as a mask.
        if given.shape == (n,) and n > 2 and not is_traced(given) and np.isin(given, (0, 1)).all():
            return given.astype(bool)
        return namespace(given).isin(np.arange(n, dtype=np.int32), as_indices(given, "exclude", n))
    if given.shape != (n,):
        raise ValueError(
            f"exclude is a Boolean mask of shape {given.shape}, but there are {n} columns. Pass "
            "one Boolean for each column, or the indices of the columns."
        )
    return given


def with_ridges(
    grams: Float[Array, "lines j j"], weights: Float[Array, " lines"], ridge: Float[Array, "k k"]
) -> Float[Array, "lines j j"]:
    """Add the penalties to the normal equations of several rows, or of several columns.

    For one row, `grams` holds A^T A, where each of its entries gives A a row of j = k + 2 numbers:
    the column's k factors, a 1 for the offset, and the value to fit. The right-hand side is thus
    the last row and column of the result. The factors' penalty is `ridge` times the row's weight.
    """
    xp, k, dtype = namespace(grams, weights, ridge), len(ridge), grams.dtype
    unit, ridge = np.eye(k + 2, dtype=dtype), xp.pad(ridge, (0, 2))
    # This floor keeps a row with fewer entries than factors solvable, however weak the penalty.
    floor = unit * (ROUNDING * np.finfo(dtype).eps)
    # Adding 1 in the last corner keeps Cholesky's last pivot positive if a row is fitted exactly.
    fixed = np.diag(OFFSET_RIDGE * unit[k] + unit[k + 1])
    traces = 1 + xp.diagonal(grams, 0, 1, 2).sum(axis=1)
    system = grams + weights[:, None, None] * ridge[None] + fixed[None]
    return system + traces[:, None, None] * floor[None]
