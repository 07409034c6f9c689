"""Assigns new samples, with or without missing entries, to the clusters of a finished fit."""

from typing import Any

import numpy as np

from arm_jax._core import as_array
from arm_jax.clustering._rows import HostLabels, unit_rows
from arm_jax.clustering._subspaces import Subspaces
from arm_jax.clustering.prepare import Reduction, fill_from_likeliest
from arm_jax.models import Gaussian


def nearest_cluster(subspaces: Subspaces, rows: Any) -> HostLabels:
    """Return the likeliest cluster of each row, which has the user's features. NaN marks a gap."""
    # `frame` maps the user's features to the coordinates in which the subspaces were fitted. Only a
    # `Reduction`, which is a truncated SVD, takes sparse rows.
    if not isinstance(subspaces.frame, Reduction):
        rows = as_array(rows, "X")
    if subspaces.frame is not None:
        rows = subspaces.frame.coordinates(rows)
    if np.isfinite(rows).all():
        return subspaces.nearest(rows)
    if np.isinf(rows).any():
        raise ValueError("X holds inf. Replace it by a number, or by NaN for a gap.")
    seen, (bases, variances, noise, _) = ~np.isnan(rows), subspaces
    # The subspaces were fitted to complete rows of unit length. If a share p of such a row's
    # entries is observed, the observed part has a length of about sqrt(p).
    unit = unit_rows(np.where(seen, rows, 0)) * seen.mean(axis=1, keepdims=True) ** 0.5
    models = [
        Gaussian(B * np.sqrt(v - noise), noise) for B, v in zip(bases, variances, strict=True)
    ]
    return fill_from_likeliest(unit, seen, models).labels
