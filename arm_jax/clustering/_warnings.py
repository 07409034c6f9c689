"""Warnings about data that can be clustered, but is likely to give a poor result."""

from typing import Any

import numpy as np
from jaxtyping import Float

from arm_jax._core import is_traced, on_host, warn
from arm_jax.clustering._rows import distinct_directions, unit_rows

_CHECKED_SAMPLES = 2000  # This many samples show the scale of each feature well enough.

# A preset's lam suits data whose largest entry lies in this range. Outside it, that lam is wrong by
# a factor of ten or more.
_PRESET_RANGE = 0.02, 10.0

# A feature dominates if its sum of squares is this many times that of all smaller features
# together. The smaller features then change a typical sample's direction by under 13 degrees.
_DOMINANCE = 20
# A larger group of dominant features gets no warning, since it may suffice to tell clusters apart.
_MOST_DOMINANT = 3


def warn_about_data(X: Any, k: int | None, preset: str | None = None, name: str = "X") -> None:
    """Warn of an unsuitable scale, dominant features or too few distinct samples in concrete X.

    Args:
        X: The data, features x samples. Traced data is not checked.
        k: The number of clusters that X will be split into, or None to skip that check.
        preset: The name of the preset whose lam will be used, or None to skip that check.
        name: What the messages call X.
    """
    if is_traced(X) or not isinstance(X := on_host(X), np.ndarray):
        return
    subset = column_subset(X)
    if not 0 < (peak := abs(subset).max()) < np.inf:
        return
    if preset and not _PRESET_RANGE[0] <= peak <= _PRESET_RANGE[1]:
        warn(
            f"The preset {preset!r} is made for values up to about 1, but {name} reaches "
            f"{peak:.3g}. Divide it by that, or drop the preset to have lam chosen."
        )
    if dominant := _dominant_features(subset / peak):
        warn(
            f"The scale of feature {' and '.join(map(str, dominant))} of {name} (counting from 0) "
            "swamps all the others, which then hardly count. Divide each feature by its root mean "
            "square, without centring, or leave it out."
        )
    # The subset nearly always has enough distinct samples, which spares a pass over all of X.
    if k and _count_distinct(subset) < k and (count := _count_distinct(X)) < k:
        warn(
            f"{name} has only {count} distinct samples, up to scale, for {k} clusters, so copies "
            "may get different labels. Ask for fewer clusters."
        )


def column_subset(X: Any) -> Float[np.ndarray, "m _"]:
    """Return evenly spaced columns of X in float64, few enough for a check to be cheap."""
    return np.asarray(X[:, :: X.shape[1] // _CHECKED_SAMPLES + 1], float)


def _dominant_features(X: Float[np.ndarray, "m n"]) -> list[int]:
    """Return the indices of the few rows that each far outweigh all smaller rows together."""
    energy = np.sum(X * X, axis=1)
    order = np.argsort(-energy)[: np.count_nonzero(energy)]
    for count in range(min(_MOST_DOMINANT, len(order) // 3), 0, -1):
        if energy[order[count - 1]] > _DOMINANCE * energy[order[count:]].sum():
            return sorted(order[:count].tolist())
    return []


def _count_distinct(X: Float[np.ndarray, "m n"]) -> int:
    """Count the columns of X, where multiples of one column count once."""
    return len(distinct_directions(unit_rows(X.T))[0])
