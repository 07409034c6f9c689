"""The model behind `LowRankImputer`, which fills gaps whatever the columns' offsets and units.

A "Gaussian" here is a factor analysis model of the standardised rows: a mean, a few axes, and a
noise variance for each column. It predicts a gap by its mean given the row's known entries.

An outlier is a value that lies beyond its column's ordinary values, those to which the model was
fitted, and far from what the rest of its row predicts.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from arm_jax._core import warn
from arm_jax.models._completion import Completion, complete
from arm_jax.models._gaussian import Gaussian, Mask, Rows, fit_gaussian
from arm_jax.models._held_out import FOLDS, random_folds
from arm_jax.models._outliers import OUTLIER_SCORE, outlier_scores, outliers_in, suspects_in
from arm_jax.solver import has_failed

Columns = Float[np.ndarray, " m"]

_NEIGHBOURS = 10  # The number of nearest training rows that are averaged to predict a row.
# In the mean of a row's neighbours, an entry that was itself filled has this weight, and a known
# entry has 1 more. The k-th nearest neighbour's weights are then divided by k + 1.
_FILLED_WEIGHT = 0.1
_MOST_EXAMPLES = 2000  # Neighbours are sought among this many training rows, to keep time linear.
_BLOCK = 2**10  # This many rows are predicted at once, which bounds the matrix of their distances.
_ENOUGH_HELD_OUT = 2000  # Cross-validation stops once its folds have held out this many entries.
# A column is filled by a single Gaussian if that one's error is _CLEAR_GAIN times smaller than the
# error of the weighted mean of all predictions, on at least _FEWEST_HELD_OUT held-out entries.
_CLEAR_GAIN, _FEWEST_HELD_OUT = 10, 5
# The first fit, which only serves to find outliers, has one axis for every _ROWS_PER_AXIS rows,
# up to _MOST_AXES. With more axes it would overfit, and ordinary values would look like outliers.
_ROWS_PER_AXIS, _MOST_AXES = 10, 10


class TableModel(NamedTuple):
    """A fitted model that fills a gap with a weighted mean of several predictions.

    The predictions are for standardised rows. The last is the local average, a weighted mean of the
    row's nearest training rows. Before it, each Gaussian gives two: its conditional mean, and the
    same corrected by the error that the Gaussian makes when it predicts the local average. Without
    `weights`, only the first Gaussian's conditional mean is used.
    """

    centre: Columns
    scale: Columns
    # The first has as many axes as the rank that `complete` found, if there are enough rows.
    gaussians: tuple[Gaussian, ...] = ()
    examples: Rows | None = None  # The training rows that serve as neighbours, with gaps filled.
    known: Mask | None = None  # The entries of `examples` that were observed and not filled.
    weights: Float[np.ndarray, "m predictions"] | None = None
    # How far each column's ordinary training values lie from its centre; 0 for a constant column.
    # Pickles of version 0.2 have no such field, and with the default they find no outliers.
    extent: Any = np.inf
    counts: Any = np.inf  # The number of training values in each column.

    def expected(self, rows: Rows) -> Rows:
        """Return each row's values without noise, predicted from its entries that are not NaN.

        A row's outliers are left out too, unless `_extrapolates` finds that they are real values.
        """
        ignored = self.outliers(rows)
        if (affected := ignored.any(axis=1)).any():
            ignored[affected] &= ~self._extrapolates(rows[affected], ignored[affected])[:, None]
        seen = ~np.isnan(rows) & ~ignored
        rows = self.standardised(np.where(seen, rows, np.nan))
        values = self.gaussians[0].expected(rows, seen)[0]
        if self.weights is not None:
            needed = np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1))
            for part in (needed[i : i + _BLOCK] for i in range(0, len(needed), _BLOCK)):
                mixed = np.sum(self.predictions(rows[part], seen[part]) * self.weights, axis=-1)
                values[part] = np.where(seen[part], values[part], mixed)
        return self.centre + values * self.scale

    def standardised(self, rows: Rows) -> Rows:
        """Centre and scale the rows, with zeros in their gaps and in the constant columns."""
        return np.where(~np.isnan(rows) & (self.extent > 0), rows - self.centre, 0) / self.scale

    def outlier_scores(self, rows: Rows) -> Rows:
        standard, extent = self.standardised(rows), self.extent / self.scale
        return outlier_scores(self.gaussians[0], standard, ~np.isnan(rows), extent, self.counts)

    def outliers(self, rows: Rows) -> Mask:
        return self.outlier_scores(rows) > OUTLIER_SCORE

    def warn_of_outliers(self, rows: Rows, names: Any, among: Any = True) -> None:
        """Warn of the first outlier among the entries that `among` marks. `names` label columns."""
        if len(places := np.argwhere(self.outliers(rows) & among)):
            row, column = places[0]
            warn(
                f"{rows[row, column]:g} in row {row} (counting from 0), column {names[column]!r}, "
                f"lies far outside that column's ordinary values. Such outliers ({len(places)} in "
                "all) stay in the output, but the model does not learn from them. They are ignored "
                "when their row's gaps are filled, unless the row follows the model's linear "
                "relations at a larger scale. If they mark gaps, replace them by NaN."
            )

    @np.errstate(over="ignore", invalid="ignore")  # The square of a value like 1e300 overflows.
    def _extrapolates(self, given: Rows, outliers: Mask) -> Bool[np.ndarray, " n"]:
        """Say for each row whether its outliers are real values, which should inform its gaps.

        They are if the row follows the model far outside the training range, as a temperature of
        1000 degrees Celsius still determines the one in Fahrenheit.
        """
        gaussian, rows, seen = self.gaussians[0], self.standardised(given), ~np.isnan(given)
        values, likelihood = gaussian.expected(rows, seen)
        # This is the squared Mahalanobis distance over the squared length. It is near 1 for any
        # multiple of an ordinary row, and large for a row that breaks the columns' correlations.
        at_mean = gaussian.expected(gaussian.mean + np.zeros(rows.shape), seen)[1]
        ratio = 2 * (at_mean - likelihood) / np.sum(rows**2, axis=1)
        # A row is large as a whole if most of its values are within a factor of 10 of its largest.
        peak = abs(rows).max(axis=1, keepdims=True)
        is_large = 2 * np.sum(abs(rows) > peak / 10, axis=1) > seen.sum(axis=1).clip(2)
        # In any other row, the model must reproduce every known value, and must predict for some
        # gap a value comparable to the outlier.
        contradicts = np.any(seen & (abs(values - rows) > peak / 100), axis=1)
        determines_gap = np.any(~seen & (abs(values) > peak / 2), axis=1)
        follows = np.where(is_large, ratio < 10, (ratio < 2) & determines_gap & ~contradicts)
        # The very same outlier in several columns is a code for "missing", whatever the model says.
        far = np.where(outliers, given, np.nan)
        return follows & ((outliers.sum(axis=1) == 1) | (np.nanmin(far, 1) < np.nanmax(far, 1)))

    def predictions(
        self, rows: Rows, seen: Mask, own: Int[np.ndarray, " n"] | None = None
    ) -> Float[np.ndarray, "n m predictions"]:
        """Return all predictions for the standardised rows, in the order of `weights`.

        If the rows are themselves among `examples`, `own` gives their positions there, so that no
        row is its own neighbour.
        """
        assert self.examples is not None and self.known is not None
        # These are squared distances over each row's known entries, less a constant for each row.
        distances = seen @ self.examples.T**2 - 2 * rows @ self.examples.T
        if own is not None:
            distances[np.arange(len(rows)), own] = np.inf
        nearest = np.argsort(distances, axis=1)[:, :_NEIGHBOURS]
        shares = (self.known[nearest] + _FILLED_WEIGHT) / (np.arange(nearest.shape[1]) + 2)[:, None]
        local = np.average(self.examples[nearest], axis=1, weights=shares)
        found = []
        for gaussian in self.gaussians:
            plain = gaussian.expected(rows, seen)[0]
            found += [plain, plain + local - gaussian.expected(local * seen, seen)[0]]
        return np.stack([*found, local], axis=-1)

    def noise_level(self, result: Completion) -> float:
        """Return the noise level in the table's units, given the completion that began the fit.

        If the columns have different scales, it is the root mean square of their own noise levels.
        """
        if not result.noise or (self.scale == self.scale[0]).all():
            return float(result.noise) * float(self.scale[0])
        levels = np.sqrt(self.gaussians[0].noise) * self.scale
        return float(np.hypot.reduce(levels)) / len(levels) ** 0.5


def fit_table(rows: Rows, noise: Any = "auto", **options: Any) -> tuple[TableModel, Completion]:
    """Fit a `TableModel` to rows with NaN in their gaps, leaving out their outliers.

    The fit starts from `complete` of the standardised table, which gets `noise` and `options`, and
    whose result is returned too. A positive `noise` is one level for all columns, so they are then
    all divided by the same scale.
    """
    dtype, rows = rows.dtype, _without_outliers(rows.astype(float))
    base, seen = _column_statistics(rows), ~np.isnan(rows)
    if not isinstance(noise, str) and np.ndim(noise) == 0 and noise > 0:
        base = base._replace(scale=np.full_like(base.scale, base.scale.max()))
        noise = noise / base.scale[0]
    standard, (n, m) = base.standardised(rows), rows.shape
    result = complete(standard.astype(dtype), seen, noise=noise, **options)
    if has_failed(int(result.status)):
        return base._replace(gaussians=(Gaussian(np.zeros((m, 1)), 1.0),)), result
    guess, rank = np.where(seen, standard, np.asarray(result.matrix, float)), int(result.rank)
    if n <= 2 * _NEIGHBOURS:
        return base._replace(gaussians=(fit_gaussian(standard, seen, guess, rank, True),)), result

    sizes = dict.fromkeys(np.clip([rank, rank // 2, 2 * rank], 1, min(m, n // 2)).tolist())
    picked = np.random.default_rng(0).permutation(n)[:_MOST_EXAMPLES]

    def fitted(subset: Any, mask: Mask) -> TableModel:
        """Fit the Gaussians to a subset of the rows, using only the entries that `mask` marks."""
        known = standard[subset] * mask[subset]
        start = np.where(mask == seen, guess, 0)[subset]  # Held-out values must not leak in here.
        gaussians = tuple(fit_gaussian(known, mask[subset], start, d, True) for d in sizes)
        known, mask = (standard * mask)[picked], mask[picked]
        filled = np.mean([each.expected(known, mask)[0] for each in gaussians], axis=0)
        examples = np.where(mask, known, filled)
        return base._replace(gaussians=gaussians, examples=examples, known=mask)

    # With another seed, these folds differ from those on which `complete` chose its noise level.
    folds = random_folds(seen, seed=1, spare_one=False)
    errors: list[np.ndarray] = []
    columns = []
    while len(errors) < FOLDS and sum(map(len, errors)) < _ENOUGH_HELD_OUT:
        kept = seen & (folds != len(errors))
        model, known = fitted(picked, kept), (standard * kept)[picked]
        found = model.predictions(known, kept[picked], np.arange(len(picked)))
        hidden = (seen & ~kept)[picked]
        errors.append((found - standard[picked, :, None])[hidden])
        columns.append(np.nonzero(hidden)[1])
    weights = _weights(np.concatenate(errors), np.concatenate(columns), m)
    return fitted(slice(None), seen)._replace(weights=weights), result


def _without_outliers(rows: Rows) -> Rows:
    """Replace the training rows' outliers by NaN, and drop the rows that this leaves empty.

    Outliers would distort the fit that is to expose them, so a first fit leaves out every value
    that could be one, and then predicts those values.
    """
    suspects = np.apply_along_axis(suspects_in, 0, rows)
    if not suspects.any():
        return rows
    rest = np.where(suspects, np.nan, rows)
    first, axes = _column_statistics(rest), min(len(rows) // _ROWS_PER_AXIS, _MOST_AXES)
    standard = first.standardised(rest)
    gaussian = fit_gaussian(standard, ~np.isnan(rest), standard, axes, True)
    scores = first._replace(gaussians=(gaussian,)).outlier_scores(rows)
    outliers = np.transpose(list(map(outliers_in, rows.T, scores.T)))
    # `complete` would warn that nothing is observed in a row that holds only outliers.
    emptied = outliers.any(axis=1) & (outliers | np.isnan(rows)).all(axis=1)
    return np.where(outliers, np.nan, rows)[~emptied]


def _column_statistics(rows: Rows) -> TableModel:
    """Return a model that has only each column's centre, scale, extent and count.

    A column that is constant up to rounding gets an extent of zero, so that it informs no gap, and
    a tiny scale, so that its own gaps are filled with the constant.
    """
    peak = np.maximum(np.nanmax(abs(rows), axis=0), np.finfo(float).tiny)
    rows = rows / peak  # The squares of the original values could overflow.
    centre = np.nanmean(rows, axis=0)
    varies = np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0) > 4 * np.finfo(float).eps
    scale, extent = np.nanstd(rows, axis=0), np.nanmax(abs(rows - centre), axis=0)
    return TableModel(
        centre=centre * peak,
        scale=np.where(varies, scale, 1e-9) * peak,
        extent=varies * extent * peak,
        counts=np.sum(~np.isnan(rows), axis=0),
    )


def _weights(
    errors: Float[np.ndarray, "entries k"], columns: Int[np.ndarray, " entries"], m: int
) -> Float[np.ndarray, "m k"]:
    """Weight the k predictions for each column, given their errors on held-out entries.

    All columns share one set of weights. The exception is a column that is almost a linear function
    of others: one Gaussian predicts it far better, and mixing in the rest would only add error.
    """
    weights = np.tile(_best_mixture(errors), (m, 1))
    for j in np.unique(columns):
        own = errors[columns == j]
        plain = np.median(abs(own[:, :-1:2]), axis=0)  # The Gaussians' uncorrected predictions
        mixed = np.median(abs(own @ weights[j]))
        if len(own) >= _FEWEST_HELD_OUT and _CLEAR_GAIN * plain.min() < mixed:
            weights[j] = np.arange(errors.shape[1]) == 2 * plain.argmin()
    return weights


def _best_mixture(errors: Float[np.ndarray, "entries k"]) -> Float[np.ndarray, " k"]:
    """Return the non-negative weights with sum 1 that give the least squared error."""
    from scipy.optimize import nnls

    # nnls takes no equality constraint, so a last row asks for a sum near 1. That row sets only the
    # length of the solution, whose direction is exactly that of the best weights.
    system = np.vstack([errors / (np.linalg.norm(errors) or 1), np.ones(errors.shape[1])])
    weights = nnls(system, np.r_[np.zeros(len(errors)), 1.0], maxiter=1000)[0]
    return weights / weights.sum()
