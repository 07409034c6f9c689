"""95 % intervals of a mean, by Student's t."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.stats


def margin(groups: Sequence[Sequence[float]]) -> float:
    """Return half the width of the interval for the mean of all values.

    Values within a group may be correlated, so this uses the cluster-robust standard error.
    """
    count = len(groups)
    if count < 2:
        return math.nan
    sums, sizes = np.array([(sum(group), len(group)) for group in groups]).T
    deviations = (sums - sizes * sums.sum() / sizes.sum()) / sizes.sum()
    variance = count / (count - 1) * (deviations**2).sum()
    return float(scipy.stats.t.ppf(0.975, count - 1) * math.sqrt(variance))


def sampling_margin(values: Sequence[float], total: int) -> float:
    """Return half the width of the interval for the mean of `total` trials, from a random sample.

    The finite-population correction shrinks it to zero when the sample is all of the trials.
    """
    if len(values) >= total:
        return 0.0
    return margin([[value] for value in values]) * math.sqrt(1 - len(values) / total)
