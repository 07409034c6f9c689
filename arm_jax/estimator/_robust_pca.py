"""`arm_jax.robust_pca` as a scikit-learn transformer."""

import dataclasses
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils import gen_batches
from sklearn.utils.validation import check_is_fitted

from arm_jax._core import as_array, divide, warn
from arm_jax.estimator._base import all_or_nothing
from arm_jax.estimator._rows import RowTransformer, principal_axes
from arm_jax.models import robust_pca
from arm_jax.prox import Penalty

# `transform` takes one ADMM step for each of these thresholds, which are relative to a row's size.
# A residual above the threshold is treated as a gross error. The thresholds fall slowly enough for
# a row with half of its values missing to converge.
_THRESHOLDS = np.geomspace(1, 1e-6, 200)
# If the low-rank part's root mean square is above its median absolute value, the thresholds are
# multiplied by the ratio of the two, the "reach". This cap keeps the last threshold small.
_MOST_REACH = 100
# `transform` weights the residuals by this multiple of convex robust PCA's 1 / sqrt(max(m, n)).
# With a multiple of 1, rows of unusually large norm would be shrunk.
_RESIDUAL_WEIGHT = 4
# A column is shifted before the fit if its median is more than this many median absolute deviations
# from zero, both by its own deviation and by that of a typical column.
_LARGE_OFFSET = 10
# A column is scaled down before the fit if its median size is more than `_LARGEST` times this
# quantile of all columns' sizes. A lower quantile would more often land on a column that holds
# only noise, and the informative columns would then be scaled down.
_LARGEST, _QUANTILE = 2, 0.75
# A scaled column gets no warning if its median error is below this share of its median size.
_POOR = 0.1
# `transform` may fit a row twice: with a penalty on its coefficients, and without. The second fit
# is used if its median residual is less than this share of the first's.
_CLEARLY_BETTER = 0.1
# The solver's tolerance leaves errors of about this size, relative to the data, in any direction.
_NEGLIGIBLE = 3e-3
# `transform` works on blocks of about so many numbers, which stay in the CPU's cache. Matrix
# products are slow on very few rows, so a block has at least `_FEWEST_ROWS` rows.
_BLOCK, _FEWEST_ROWS = 2**16, 8


@dataclasses.dataclass(eq=False, repr=False)
class RobustPCA(RowTransformer):
    """Learn a subspace despite gross errors and gaps (missing values), and project rows onto it.

    The projection is robust too. Its output has the input's columns, and `X - transform(X)` holds
    the errors. `coordinates` and `score_samples` place each row in the subspace, and say how far it
    lies from it.

    Args:
        lam, loss, noise: The weight of the errors, their norm, and the root mean square of small
            noise, as in `arm_jax.robust_pca`. "l1" finds corrupted entries, "l21" corrupted rows.
        preset: "graduated" moves the surrogate gradually from the nuclear norm to its own shape,
            and copes with a higher rank and more errors. It replaces the loss "l1" by its own.
        solver_options: A dict of further arguments for `arm_jax.robust_pca`, such as surrogate.
        verbose: Show a progress bar.

    Attributes:
        components_: An orthonormal basis of the subspace, one vector a row. It includes the
            direction of any offset.
        singular_values_: The singular values of the training rows' low-rank part.
        lam_, rank_, n_iter_: The fit's weight of the error term, its rank and its number of steps.

    >>> import numpy as np
    >>> rows = np.outer(np.arange(10.0, 22.0), [4.0, 5.0, 6.0, 5.0, 4.0, 3.0])
    >>> print(RobustPCA().fit(rows).transform([[40, 50, 999, 50, np.nan, 30]]).round())
    [[40. 50. 60. 50. 40. 30.]]
    """

    lam: float | None = None
    _: dataclasses.KW_ONLY
    loss: str | Penalty = "l1"
    noise: float = 0.0
    preset: Literal["graduated"] | None = None
    solver_options: dict[str, Any] | None = None
    verbose: bool = False
    _scale = _reach = np.ones(())  # For an estimator that was pickled without these.

    @all_or_nothing
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the rows of X, in which NaN, pd.NA or a mask marks gaps. `y` is ignored."""
        rows = as_array(self._rows(X, reset=True), "X")
        for name in self._column_names(np.isnan(rows).all(axis=0)):
            raise ValueError(
                f"Column {name!r} of X has no value, so nothing can be learned about it. Drop it."
            )
        rows = rows[~np.isnan(rows).all(axis=1)]
        # Passing the default "l1" on would override a preset's own loss.
        loss: Any = {} if isinstance(self.loss, str) and self.loss == "l1" else {"loss": self.loss}
        # A large offset in a few columns would be mistaken for gross errors. A large offset in
        # all columns would leave too few digits for the variation.
        offsets = _large_offsets(rows)
        # A column far larger than the others would be mistaken for errors too, and scaling it down
        # changes no rank. The private attributes and `_project` use these scaled units.
        self._scale = _large_scales(rows - offsets)
        self._centre = offsets / self._scale
        centred = ((rows - offsets) / self._scale).astype(rows.dtype, copy=False)
        result = robust_pca(centred.T, self.lam, **loss, **self._options())
        self._keep_outcome(result)
        low_rank = np.asarray(result.low_rank, float).T
        self._warn_of_lost_columns(centred, low_rank)
        self.lam_, self._weight = float(result.lam), _RESIDUAL_WEIGHT * max(rows.shape) ** -0.5
        self._size, self._noise = np.sqrt(np.mean(low_rank**2)) or 1.0, float(self.noise)
        # A step of `transform` moves a value by at most its threshold. If many values are far above
        # the median, thresholds relative to a row's median would never reach them.
        self._reach = np.clip(divide(self._size, np.median(abs(low_rank))), 1, _MOST_REACH)
        self._values, self._axes = values, axes = principal_axes(low_rank, self.rank_)
        if self._centre.any():  # Adding the offset back may add one direction to the subspace.
            values, axes = principal_axes(low_rank + self._centre, self.rank_ + 1)
            least = _NEGLIGIBLE * np.linalg.norm(low_rank)
            self.rank_ = max(int(np.sum(values > least)), 1)
        unscaled = (values[:, None] * axes * self._scale)[: self.rank_]
        self.singular_values_, self.components_ = principal_axes(unscaled, self.rank_)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return each row's low-rank part, without its gross errors and with its gaps filled.

        Whatever the loss of the fit, that part is the point of the subspace with the least
        absolute residuals, under a weak penalty on directions that the training rows hardly use.
        The penalty is dropped for a row that is fitted ten times better without it.

        Returns:
            An array of X's shape.

        References:
            Feng, Xu and Yan, "Online Robust PCA via Stochastic Optimization", 2013.
        """
        return self._rows_and_parts(X)[1]

    def coordinates(self, X: Any) -> np.ndarray:
        """Return the coordinates of each row's low-rank part in the basis `components_`.

        Returns:
            An array of rows x `rank_`.
        """
        parts = self._rows_and_parts(X)[1]
        return parts @ self.components_.T.astype(parts.dtype)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return minus the root mean square of each row's errors, over its known values.

        Returns:
            A number for each row. As elsewhere in scikit-learn, anomalies have the lowest.
        """
        rows, parts = self._rows_and_parts(X)
        errors, counts = np.nan_to_num(rows - parts), np.sum(rows == rows, axis=1, dtype=rows.dtype)
        return -divide(np.hypot.reduce(abs(errors), axis=1), np.sqrt(counts))

    def _warn_of_lost_columns(self, centred: np.ndarray, low_rank: np.ndarray) -> None:
        """Name the scaled columns that the fit predicts poorly.

        Such a column's errors, in X's units, exceed both the size that it was scaled to and the
        share `_POOR` of its own size. `robust_pca` cannot warn of them, since after the scaling
        they look ordinary.
        """
        errors, sizes = (np.nanmedian(abs(x), axis=0) for x in (centred - low_rank, centred))
        is_lost = (self._scale > 1) & (errors > sizes * np.maximum(1 / self._scale, _POOR))
        if names := self._column_names(is_lost):
            warn(
                f"The columns {names!r:.80} are far larger than the others, which predict them "
                "poorly. Unless they are corrupt, the low-rank part is wrong there. Leave them "
                "out, or leave out the small columns if those hold mostly noise."
            )

    def _rows_and_parts(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return X as a dense array with NaN in its gaps, and each row's low-rank part."""
        check_is_fitted(self)
        rows = as_array(self._rows(X, reset=False), "X")
        parts = np.empty_like(rows)
        for block in gen_batches(len(rows), max(_BLOCK // rows.shape[1], _FEWEST_ROWS)):
            parts[block] = self._project(rows[block].astype(float) / self._scale) * self._scale
        return rows, parts

    def _project(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows' low-rank parts. Each row's result depends on that row alone.

        Every row is fitted with a quadratic penalty on its coefficients, which is strongest on
        directions with small singular values. If a clear misfit remains, the row is fitted again
        without the penalty.
        """
        # An estimator pickled by version 0.2 or older must still give the results that it gave.
        if not hasattr(self, "_axes"):
            strength = self._weight * self.singular_values_
            return _least_residuals(rows, self.components_, strength, self._size, self._noise)
        centred, rank = rows - self._centre, len(self.components_)
        # The penalty is quadratic and the loss is linear, so the penalty would shrink a long row
        # unless it is weakened in proportion to the row's size.
        size = _median_size(centred, 0)
        unit = np.where(size > 0, size, self._size)
        strength = self._weight * self._values * np.maximum(unit / self._size, 1)
        parts = _least_residuals(centred, self._axes, strength, unit * self._reach, self._noise)
        parts += self._centre

        misfit = _median_size(rows - parts, rank)
        if (again := np.flatnonzero(misfit > _NEGLIGIBLE * np.minimum(unit, self._size))).size:
            # The second fit only corrects the first. On the whole row, the thresholds would be
            # relative to any large offset, and too coarse for the variation.
            basis = np.linalg.qr((self.components_ / self._scale).T)[0].T
            start = parts[again] @ basis.T @ basis
            rest = rows[again] - start
            unit = np.maximum(_median_size(rest, 0), misfit[again])
            free = start + _least_residuals(rest, basis, np.inf, unit, 0)
            better = _median_size(rows[again] - free, rank) < _CLEARLY_BETTER * misfit[again]
            parts[again] = np.where(better, free, parts[again])
        return parts


def _large_offsets(rows: np.ndarray) -> np.ndarray:
    """Return an offset for each column that is constant or far from zero, and 0 for the others."""
    medians = np.nanmedian(rows, axis=0).astype(float)
    deviations = np.nanmedian(abs(rows - medians), axis=0)
    varies = deviations > 0
    typical = np.median(deviations[varies]) if varies.any() else np.inf
    far = abs(medians) > np.where(varies, _LARGE_OFFSET * np.maximum(deviations, typical), 0)
    # The vector of medians need not lie in the rows' subspace. If most columns were shifted by
    # their medians, the rows would gain a direction too weak for the fit to find. So those columns
    # keep a common offset, `level`, which gives that direction a large singular value.
    level = _LARGE_OFFSET * typical if 2 * np.sum(far & varies) > np.sum(varies) else 0
    return np.where(far, medians - level * varies, 0)


def _large_scales(rows: np.ndarray) -> np.ndarray:
    """Return a divisor for each column that is far larger than most, and 1 for the others."""
    sizes = np.nanmedian(abs(rows), axis=0)
    limit = _LARGEST * np.quantile(sizes, _QUANTILE, method="lower")
    return np.maximum(divide(sizes, limit), 1)


def _median_size(rows: np.ndarray, fitted: int) -> np.ndarray:
    """Return each row's median absolute value, leaving out NaN and the `fitted` smallest values.

    A fit with `fitted` coefficients can always make that many residuals zero, so those say nothing
    about its quality. If a fit leaves fewer than two other values, the row gets zero.
    """
    counts = np.sum(rows == rows, axis=1, keepdims=True)
    place = np.minimum((counts + fitted) // 2, rows.shape[1] - 1)
    return np.where(
        counts > fitted + (fitted > 0), np.take_along_axis(np.sort(abs(rows)), place, 1), 0
    )


def _least_residuals(
    rows: np.ndarray, axes: np.ndarray, strength: Any, unit: Any, noise: float
) -> np.ndarray:
    """For each row, minimise sum(c^2 / strength) / 2 + ||row - c @ axes||_1, and return c @ axes.

    Residuals below the `noise` level count by their squares, as in Huber's loss. The method is
    the ADMM of `robust_pca` with the basis held fixed, and its thresholds are multiples of `unit`.
    """
    known = ~np.isnan(rows)
    rows = np.where(known, rows, 0)
    fitted, multiplier = np.zeros_like(rows), np.zeros_like(rows)
    for threshold in (unit * share for share in _THRESHOLDS):
        pull = (rows - fitted + threshold * multiplier) / (threshold + noise)
        target = fitted + threshold * np.clip(pull, -1, 1) * known
        fitted = (target @ axes.T / (1 + threshold / strength)) @ axes
        multiplier = (target - fitted) / threshold
    return fitted
