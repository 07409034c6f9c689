"""`arm_jax.complete` as a scikit-learn transformer."""

import dataclasses
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from arm_jax._core import in_order_of, is_sparse, warn
from arm_jax.estimator._base import all_or_nothing
from arm_jax.estimator._rows import RowTransformer, principal_axes
from arm_jax.models import Gaussian, TableModel, fit_table, may_hold_padding, with_gaps

# A floor on the noise of a model rebuilt from a pickle of version 0.1, relative to the standard
# deviation along its first axis. With no noise at all, the posterior of a row could not be formed.
_LEAST_NOISE = 1e-5


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class LowRankImputer(RowTransformer):
    """Fill the gaps in rows from a low-rank model of the training rows. Known values stay.

    A gap is a missing value: NaN, pd.NA, a masked entry, or what a sparse matrix does not store.
    Each column has its own offset and unit. Outliers, such as 9999 among values near 1, are left
    out of the fit, and a warning counts them and names the first.

    Args:
        noise: The standard deviation of the known values' errors; by default it is chosen on
            held-out entries. A positive number applies to every column, so the columns must then
            share a unit.
        preset: "graduated" moves the surrogate gradually from the nuclear norm to its own shape, as
            in `arm_jax.complete`.
        min_value, max_value: Bounds on the filled values: each a number, or one for each column.
            A Series is paired with a data frame's columns by its labels.
        keep_empty_features: Fill a column that had no training value with zeros. Otherwise
            `transform` drops it, with a warning.
        solver_options: A dict of further arguments for `arm_jax.complete`, such as surrogate.
        verbose: Show progress bars.

    Attributes:
        mean_: The model's mean, which fills a row with no value.
        components_: The principal axes of the completed training rows, one a row.
        explained_variance_: The variance of the completed training rows along each of those axes.
        noise_: The noise level. For columns of different scales, the root mean square of theirs.
        rank_, n_iter_: The rank and the number of steps of `complete`, from which the fit starts.

    >>> import numpy as np
    >>> rows = [[0.0, 32.0], [10.0, 50.0], [20.0, 68.0], [30.0, np.nan]]
    >>> print(LowRankImputer().fit(rows).transform([[100.0, np.nan]]).round())
    [[100. 212.]]
    """

    noise: float | Literal["auto"] = "auto"
    preset: Literal["graduated"] | None = None
    min_value: Any = -np.inf
    max_value: Any = np.inf
    keep_empty_features: bool = False
    solver_options: dict[str, Any] | None = None
    verbose: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the rows of X, in which NaN, pd.NA or a mask marks gaps. `y` is ignored."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Learn from X and fill its gaps. `fit` and then `transform` may warn of outliers twice.

        Returns:
            An array of X's shape, less the columns that have no value.
        """
        return self._filled(self._fit(X))

    def transform(self, X: Any) -> np.ndarray:
        """Replace each gap in X by its expected value, given the other values in its row.

        Returns:
            An array of X's shape, less the columns that had no training value.
        """
        check_is_fitted(self)
        rows = self._with_gaps(X, reset=False)
        self._warn_of_outliers(rows, among=np.isnan(rows).any(axis=1, keepdims=True))
        return self._filled(rows)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the columns that `transform` keeps."""
        names = super().get_feature_names_out(input_features)
        return names if self.keep_empty_features else names[self._used]

    @all_or_nothing
    def _fit(self, X: Any) -> np.ndarray:
        """Fit the model, and return X as a dense array with NaN in its gaps."""
        given = self._with_gaps(X, reset=True)
        self._bounds, gaps = self._checked_bounds(X), np.isnan(given)
        self._used, self._dropped = ~gaps.all(axis=0), self._column_names(gaps.all(axis=0))
        if not self._used.any():
            raise ValueError("X has no value, so nothing can be learned. Pass some known ones.")
        rows = given[~gaps.all(axis=1)]
        self._model, result = fit_table(rows[:, self._used], **self._options())
        self._keep_outcome(result)
        self._warn_of_outliers(given)
        completed, self.mean_ = np.zeros(rows.shape), np.zeros(rows.shape[1])
        completed[:, self._used] = self._model.expected(rows[:, self._used])
        self.mean_[self._used] = self._model.expected(np.full((1, self._used.sum()), np.nan))[0]
        self.noise_ = self._model.noise_level(result)
        values, self.components_ = principal_axes(completed - self.mean_, self.rank_)
        self.explained_variance_ = values**2 / len(completed)
        return given

    def _filled(self, rows: np.ndarray) -> np.ndarray:
        gaps, values = np.isnan(rows), np.zeros(rows.shape)
        if (needed := gaps.any(axis=1)).any():
            places = np.ix_(needed, self._used)
            values[places] = self._model.expected(rows[places])
        rows = np.where(gaps, values.clip(*self._bounds).astype(rows.dtype), rows)
        if self._dropped and not self.keep_empty_features:
            warn(
                f"Skipping features without any observed values: {self._dropped}. To keep them, "
                "filled with zeros, pass keep_empty_features=True."
            )
            return rows[:, self._used]
        return rows

    def _warn_of_outliers(self, rows: np.ndarray, among: Any = True) -> None:
        self._model.warn_of_outliers(rows[:, self._used], self._column_names(self._used), among)

    def _with_gaps(self, X: Any, reset: bool) -> np.ndarray:
        """Validate X, and return it as a dense array with NaN in its gaps."""
        # The formats BSR and DIA pad with zeros, which look like known values. `complete` refuses
        # such a matrix, but scikit-learn's checks require all sparse formats to be accepted.
        if is_sparse(X) and may_hold_padding(X):
            warn(f"The zeros that X stores as {X.format.upper()} may be padding, so they are gaps.")
            X = X.tocsr(copy=True)
            X.eliminate_zeros()
        # scikit-learn's conversions would add up repeated entries, and drop stored zeros.
        return self._rows(with_gaps(X, "X") if is_sparse(X) else X, reset)

    def _checked_bounds(self, X: Any) -> tuple[Any, Any]:
        """Return `min_value` and `max_value` as arrays in the order of X's columns."""
        given = {"min_value": (self.min_value, -np.inf), "max_value": (self.max_value, np.inf)}
        low, high = (
            np.asarray(no_bound if x is None else in_order_of(x, name, X, "X"), float)
            for name, (x, no_bound) in given.items()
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Version 0.1 stored only the principal axes, so rebuild the Gaussian that they describe.
        if "components_" in state and "_model" not in state:
            axes = self.components_.T * np.sqrt(self.explained_variance_)
            least = _LEAST_NOISE**2 * self.explained_variance_.max(initial=0)
            gaussian = Gaussian(axes, max(self.noise_**2, least) or 1)
            ones = np.ones_like(self.mean_)
            self._model = TableModel(self.mean_, ones, (gaussian,))
            self._used, self._dropped, self._bounds = ones > 0, [], (-np.inf, np.inf)
