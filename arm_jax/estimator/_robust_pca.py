"""`arm_jax.robust_pca` as a scikit-learn transformer."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from arm_jax._core import as_array, divide
from arm_jax.estimator._base import all_or_nothing
from arm_jax.estimator._rows import RowTransformer, in_blocks, principal_axes
from arm_jax.models import robust_pca
from arm_jax.prox import Penalty

# Residuals beyond a threshold count as gross. It falls this far, in units of the data's size,
# and slowly enough for a row with half of its values missing to follow.
_THRESHOLDS = np.geomspace(1, 1e-6, 200)
_TRUST = 4  # Times the convex weight of the residuals, at which unusually long rows would shrink.
_FAR = 10  # A column is shifted for the fit if its median lies so many deviations from 0.
_CLEARLY_BETTER = (
    0.1  # The share of the residuals below which a fit needs no penalty to be trusted.
)
_NEGLIGIBLE = 3e-3  # Of the data's size. The fit's own tolerance leaves this much in any direction.


class RobustPCA(RowTransformer):
    """Learn a subspace despite gross errors and gaps, and give each row's part in it.

    The output has the input's columns. `X - transform(X)` holds the errors. `coordinates` and
    `score_samples` place each row in the subspace, and say how far it lies from it.

    Args:
        lam, loss, noise: As in `arm_jax.robust_pca`. The loss "l21" finds corrupted rows.
        preset: "graduated" recovers more. Its own loss then takes the place of "l1".
        solver_options: A dict of further arguments for `arm_jax.robust_pca`, such as surrogate.
        verbose: Show a progress bar.

    Attributes:
        components_: An orthonormal basis of the subspace, one vector a row. It includes the
            direction of any offset.
        singular_values_: Those of the training rows' low-rank part.
        lam_, rank_, n_iter_: The fit's weight, rank and number of steps.

    >>> import numpy as np
    >>> rows = np.outer(np.arange(10.0, 22.0), [4.0, 5.0, 6.0, 5.0, 4.0, 3.0])
    >>> print(RobustPCA().fit(rows).transform([[40, 50, 999, 50, np.nan, 30]]).round())
    [[40. 50. 60. 50. 40. 30.]]
    """

    def __init__(
        self,
        lam: float | None = None,
        *,
        loss: str | Penalty = "l1",
        noise: float = 0.0,
        preset: Literal["graduated"] | None = None,
        solver_options: dict[str, Any] | None = None,
        verbose: bool = False,
    ) -> None:
        self.lam = lam
        self.loss = loss
        self.noise = noise
        self.preset = preset
        self.solver_options = solver_options
        self.verbose = verbose

    @all_or_nothing
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the rows of X, in which NaN, pd.NA or a mask marks gaps. `y` is ignored."""
        rows = as_array(self._rows(X, reset=True), "X")
        for name in self._column_names(np.isnan(rows).all(axis=0)):
            raise ValueError(
                f"Column {name!r} of X has no value, so nothing can be learned about it. Drop it."
            )
        rows = rows[~np.isnan(rows).all(axis=1)]
        loss: Any = {} if isinstance(self.loss, str) and self.loss == "l1" else {"loss": self.loss}
        # A large offset in a few columns would pass for errors, and in all would use up the digits.
        self._centre = _large_offsets(rows)
        centred = (rows - self._centre).astype(rows.dtype, copy=False)
        result = robust_pca(centred.T, self.lam, **loss, **self._options())
        self._keep_outcome(result)
        low_rank = np.asarray(result.low_rank, float).T
        self.lam_, self._weight = float(result.lam), _TRUST * max(rows.shape) ** -0.5
        self._size, self._noise = np.sqrt(np.mean(low_rank**2)) or 1.0, float(self.noise)
        self._values, self._axes = values, axes = principal_axes(low_rank, self.rank_)
        if self._centre.any():
            values, axes = principal_axes(low_rank + self._centre, self.rank_ + 1)
            least = _NEGLIGIBLE * np.linalg.norm(low_rank)
            self.rank_ = max(int(np.sum(values > least)), 1)
        self.singular_values_, self.components_ = values[: self.rank_], axes[: self.rank_]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Each row's low-rank part, without its gross errors and with its gaps filled.

        Whatever the loss of the fit, it is the point of the subspace with the least absolute
        residuals, under a weak penalty on directions that the training rows hardly use. The
        penalty is dropped for a row that is fitted ten times better without it.

        Returns:
            An array of X's shape.

        References:
            Feng, Xu and Yan, "Online Robust PCA via Stochastic Optimization", 2013.
        """
        return self._rows_and_parts(X)[1]

    def coordinates(self, X: Any) -> np.ndarray:
        """Each row's low-rank part in the basis `components_`.

        Returns:
            An array of rows x `rank_`.
        """
        parts = self._rows_and_parts(X)[1]
        return parts @ self.components_.T.astype(parts.dtype)

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus the root mean square of each row's errors, over its known values.

        Returns:
            A number for each row. As elsewhere in scikit-learn, anomalies have the lowest.
        """
        rows, parts = self._rows_and_parts(X)
        errors, counts = np.nan_to_num(rows - parts), np.sum(rows == rows, axis=1, dtype=rows.dtype)
        return -divide(np.hypot.reduce(abs(errors), axis=1), np.sqrt(counts))

    def _rows_and_parts(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        rows = as_array(self._rows(X, reset=False), "X")
        parts = np.empty_like(rows)
        for block in in_blocks(np.arange(len(rows)), rows.shape[1]):
            parts[block] = self._project(rows[block].astype(float))
        return rows, parts

    def _project(self, rows: np.ndarray) -> np.ndarray:
        """The better of two fits. Each row's result depends on that row alone."""
        if not hasattr(self, "_axes"):  # A pickle of version 0.2 or older gives what it gave.
            strength = self._weight * self.singular_values_
            return _least_residuals(rows, self.components_, strength, self._size, self._noise)
        centred, rank = rows - self._centre, len(self.components_)
        # The penalty is quadratic, so it would outweigh the residuals of a long row.
        size = _order_statistic(centred, 0)
        unit = np.where(size > 0, size, self._size)
        strength = self._weight * self._values * np.maximum(unit / self._size, 1)
        parts = _least_residuals(centred, self._axes, strength, unit, self._noise) + self._centre

        misfit = _order_statistic(rows - parts, rank)
        if (again := np.flatnonzero(misfit > _NEGLIGIBLE * np.minimum(unit, self._size))).size:
            # Only what the first fit left is fitted, so that an offset does not set the unit.
            start = parts[again] @ self.components_.T @ self.components_
            rest = rows[again] - start
            unit = np.maximum(_order_statistic(rest, 0), misfit[again])
            free = start + _least_residuals(rest, self.components_, np.inf, unit, 0)
            better = _order_statistic(rows[again] - free, rank) < _CLEARLY_BETTER * misfit[again]
            parts[again] = np.where(better, free, parts[again])
        return parts


def _large_offsets(rows: np.ndarray) -> np.ndarray:
    """What to subtract from the columns that are constant, or vary little beside their offset."""
    medians = np.nanmedian(rows, axis=0).astype(float)
    deviations = np.nanmedian(abs(rows - medians), axis=0)
    varies = deviations > 0
    typical = np.median(deviations[varies]) if varies.any() else np.inf
    far = abs(medians) > np.where(varies, _FAR * np.maximum(deviations, typical), 0)
    # The columns' medians need not lie in the rows' subspace. Subtracting most of them would add
    # a direction too weak to be found, so a common level is left in to make it a strong one.
    level = _FAR * typical if 2 * np.sum(far & varies) > np.sum(varies) else 0
    return np.where(far, medians - level * varies, 0)


def _order_statistic(rows: np.ndarray, fitted: int) -> np.ndarray:
    """Each row's median modulus, beyond the `fitted` smallest that any fit can make zero.

    It is zero for a row with fewer than two further values, which cannot check each other.
    """
    counts = np.sum(rows == rows, axis=1, keepdims=True)
    place = np.minimum((counts + fitted) // 2, rows.shape[1] - 1)
    return np.where(
        counts > fitted + (fitted > 0), np.take_along_axis(np.sort(abs(rows)), place, 1), 0
    )


def _least_residuals(
    rows: np.ndarray, axes: np.ndarray, strength: Any, unit: Any, noise: float
) -> np.ndarray:
    """Minimise sum(c^2 / strength) / 2 + |row - c @ axes| over c, and return c @ axes.

    Residuals below the noise level count by their squares. The method is that of the fit, with
    the basis held fixed.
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
