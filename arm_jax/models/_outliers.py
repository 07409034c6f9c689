"""The rule that tells a table's outliers from its ordinary values.

The rule uses a factor analysis model of the table's rows, a `Gaussian`. A column's ordinary values
are those to which that model was fitted, and its extent is their largest distance from the column's
mean. A value is an outlier if it lies beyond that extent, and

    |value - prediction| / (the prediction's standard deviation) > 10 * max(extent / spread, 1),

where spread is the column's standard deviation. The prediction comes from the rest of the row. So
in a column that can be predicted well, even mild outliers are found, which would otherwise spoil
the values filled into its gaps. A long tail gives a large extent, which raises the threshold.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from arm_jax.models._gaussian import Gaussian, Mask, Rows

Column = Float[np.ndarray, " n"]
Marks = Bool[np.ndarray, " n"]

OUTLIER_SCORE = 10
# A floor on a prediction's standard deviation, relative to its column's. Without it, after training
# on exact data, a mere rounding error would count as an outlier.
_LEAST_DEVIATION = 0.03
# A value is a suspected outlier if it is this many median absolute deviations from the median. For
# normal data that is three standard deviations.
_SUSPECT = 4.5
# A column has suspects only if at least this many of its other values differ from their median.
# Fewer would not show the column's scale.
_FEWEST_ORDINARY = 4
# If more than the share _MOST_OUTLIERS of a column lies far out, those values are real data. The
# exception is codes for "missing", such as -999 and 9999: one repeated value, or up to _MOST_CODES
# values that occur at least three times each on average.
_MOST_OUTLIERS, _MOST_CODES = 0.1, 3


def outlier_scores(gaussian: Gaussian, rows: Rows, seen: Mask, extent: Any, counts: Any) -> Rows:
    """Score the standardised `rows`, so that an outlier gets more than `OUTLIER_SCORE`.

    `extent` is the largest absolute value among each column's ordinary ones. Values within it, and
    gaps, score zero. `gaussian` predicts each other value from the values in its row that do lie
    within their column's extent.
    `counts` is the number of values in each column to which `gaussian` was fitted.
    """
    beyond = seen & (abs(rows) > extent)
    scores = np.zeros(rows.shape)
    # Each column's standard deviation. It is below 1 if all columns were divided by one scale.
    spread = np.sqrt(np.sum(gaussian.axes**2, axis=1) + gaussian.noise)
    if (affected := beyond.any(axis=1)).any():
        ordinary = (seen & ~beyond)[affected]
        known = rows[affected] * ordinary
        errors = abs(rows[affected] - gaussian.expected(known, ordinary)[0])
        deviations = np.sqrt(gaussian.variances(known, ordinary))
        # A model that was fitted to few values overfits, and so understates its own error. No
        # prediction is taken to be more precise than the standard error of the column's mean.
        least = spread * np.maximum(counts**-0.5, _LEAST_DEVIATION)
        scores[affected] = errors / np.maximum(deviations, least)
    return np.where(beyond, scores / np.maximum(extent / spread, 1), 0)


def suspects_in(column: Column) -> Marks:
    """Mark the values that are far enough from the others to be left out of a first, robust fit.

    Each distinct value counts once, so a code such as 9999 stands out however often it occurs, and
    neither value of a 0/1 column does.
    """
    distinct = np.unique(column[~np.isnan(column)])
    middle = np.median(distinct)
    suspects = abs(column - middle) > _SUSPECT * np.median(abs(distinct - middle))
    others = column[~suspects & ~np.isnan(column)]
    return suspects & (np.sum(others != np.median(others)) >= _FEWEST_ORDINARY)


def outliers_in(column: Column, scores: Column) -> Marks:
    """Mark a training column's outliers, given the `outlier_scores` from the first, robust fit.

    That fit left out the column's whole tail, so a high score is not enough. The sorted scores must
    jump by a factor of `OUTLIER_SCORE` somewhere, which a long but unbroken tail does not do.
    """
    # Equal values share their mean score, so all copies of a code are treated alike, even those
    # whose rows have too many gaps to contradict them.
    _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    scores = (np.bincount(which, scores) / counts)[which]
    ordered = np.r_[1, np.sort(scores[scores > 1])]
    for least in ordered[1:][ordered[1:] / OUTLIER_SCORE > ordered[:-1]]:
        far = scores >= least
        is_rare = far.sum() <= _MOST_OUTLIERS * np.sum(~np.isnan(column))
        if is_rare or len(np.unique(column[far])) <= np.clip(far.sum() // 3, 1, _MOST_CODES):
            return far
    return np.zeros(len(column), bool)
