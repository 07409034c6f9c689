"""`arm_jax.complete` as a scikit-learn transformer."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from arm_jax._core import is_sparse, warn
from arm_jax.estimator._base import all_or_nothing
from arm_jax.estimator._rows import RowTransformer, principal_axes
from arm_jax.models import Gaussian, TableModel, fit_table, may_hold_padding, with_gaps

_LEAST_NOISE = 1e-5  # Of the leading deviation. It keeps a row with few values well posed.


class LowRankImputer(RowTransformer):
    """Fill the gaps in rows from a low-rank model of the training rows. Known values stay.

    Each column has its own offset and unit. What a sparse matrix does not store is a gap.

    Args:
        noise: As in `arm_jax.complete`; by default it is chosen on held-out entries. A positive
            number holds for every column, so the columns must then share a unit.
        preset: As in `arm_jax.complete`.
        min_value, max_value: Bounds on the filled values: each a number, or one for each column.
        keep_empty_features: Fill a column that had no training value with zeros. Otherwise
            `transform` drops it, with a warning.
        solver_options: A dict of further arguments for `arm_jax.complete`, such as surrogate.
        verbose: Show progress bars.

    Attributes:
        mean_: The model's mean, which fills a row with no value.
        components_: The principal axes of the completed training rows, one a row.
        explained_variance_: Their variance along each axis.
        noise_, rank_, n_iter_: The completion's noise level, rank and number of steps.

    >>> import numpy as np
    >>> rows = [[0.0, 32.0], [10.0, 50.0], [20.0, 68.0], [30.0, np.nan]]
    >>> print(LowRankImputer().fit(rows).transform([[100.0, np.nan]]).round())
    [[100. 212.]]
    """

    # For estimators that were pickled before these options existed.
    min_value: Any = -np.inf
    max_value: Any = np.inf
    keep_empty_features = False

    def __init__(
        self,
        *,
        noise: float | Literal["auto"] = "auto",
        preset: Literal["graduated"] | None = None,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        keep_empty_features: bool = False,
        solver_options: dict[str, Any] | None = None,
        verbose: bool = False,
    ) -> None:
        self.noise = noise
        self.preset = preset
        self.min_value = min_value
        self.max_value = max_value
        self.keep_empty_features = keep_empty_features
        self.solver_options = solver_options
        self.verbose = verbose

    @all_or_nothing
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the rows of X, in which NaN, pd.NA or a mask marks gaps. `y` is ignored."""
        rows = self._with_gaps(X, reset=True)
        self._bounds, gaps = self._checked_bounds(), np.isnan(rows)
        self._used, self._dropped = ~gaps.all(axis=0), self._column_names(gaps.all(axis=0))
        if not self._used.any():
            raise ValueError("X has no value, so nothing can be learned. Pass some known ones.")
        given, rows = rows, rows[~gaps.all(axis=1)]
        self._model, result = fit_table(rows[:, self._used], **self._options())
        self._keep_outcome(result)
        self._model.warn_of_wild(given[:, self._used], self._column_names(self._used))
        completed, self.mean_ = np.zeros(rows.shape), np.zeros(rows.shape[1])
        completed[:, self._used] = self._model.expected(rows[:, self._used])
        self.mean_[self._used] = self._model.expected(np.full((1, self._used.sum()), np.nan))[0]
        self.noise_ = self._model.noise_level(result)
        values, self.components_ = principal_axes(completed - self.mean_, self.rank_)
        self.explained_variance_ = values**2 / len(completed)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """X with each gap at its expected value, given its row's other values.

        Returns:
            An array of X's shape, less the columns that had no training value.
        """
        check_is_fitted(self)
        rows = self._with_gaps(X, reset=False)
        gaps, values = np.isnan(rows), np.zeros(rows.shape)
        if (needed := gaps.any(axis=1)).any():
            places = np.ix_(needed, self._used)
            values[places] = self._model.expected(rows[places])
            names = self._column_names(self._used)
            self._model.warn_of_wild(rows[:, self._used], names, among=needed[:, None])
        rows = np.where(gaps, values.clip(*self._bounds).astype(rows.dtype), rows)
        if self._dropped and not self.keep_empty_features:
            warn(
                f"Skipping features without any observed values: {self._dropped}. To keep them, "
                "filled with zeros, pass keep_empty_features=True."
            )
            return rows[:, self._used]
        return rows

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` returns."""
        names = super().get_feature_names_out(input_features)
        return names if self.keep_empty_features else names[self._used]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "components_" in state and "_model" not in state:  # Version 0.1 kept only the axes.
            axes = self.components_.T * np.sqrt(self.explained_variance_)
            least = _LEAST_NOISE**2 * self.explained_variance_.max(initial=0)
            gaussian = Gaussian(axes, max(self.noise_**2, least) or 1)
            ones = np.ones_like(self.mean_)
            self._model = TableModel(self.mean_, ones, (gaussian,))
            self._used, self._dropped, self._bounds = ones > 0, [], (-np.inf, np.inf)

    def _with_gaps(self, X: Any, reset: bool) -> np.ndarray:
        if is_sparse(X) and may_hold_padding(X):  # scikit-learn requires every format to be taken.
            warn(f"The zeros that X stores as {X.format.upper()} may be padding, so they are gaps.")
            X = X.tocsr(copy=True)
            X.eliminate_zeros()
        # scikit-learn's conversions would add up repeated entries, and drop stored zeros.
        return self._rows(with_gaps(X, "X") if is_sparse(X) else X, reset)

    def _checked_bounds(self) -> tuple[Any, Any]:
        given = {"min_value": (self.min_value, -np.inf), "max_value": (self.max_value, np.inf)}
        low, high = (
            np.asarray(default if x is None else x, float) for x, default in given.values()
        )
        for name, bound in zip(given, (low, high), strict=True):
            if bound.shape not in ((), (self.n_features_in_,)):
                raise ValueError(
                    f"{name} has shape {bound.shape}. Pass one number, or one for each of the "
                    f"{self.n_features_in_} columns."
                )
        if not (low < high).all():
            raise ValueError("min_value must be below max_value in every column. Check both.")
        return low, high
