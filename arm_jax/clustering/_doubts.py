"""Warnings for data that can be clustered, but not with an answer to trust."""

from typing import Any

import numpy as np
from jaxtyping import Float

from arm_jax._core import is_traced, on_host, warn
from arm_jax.clustering._jumps import Estimate
from arm_jax.clustering._subspaces import distinct_directions, unit_rows

_EXAMINED = 2000  # Samples, evenly spread. They show a feature's scale well enough.
_PRESET_PEAKS = 0.02, 10.0  # Beyond these largest entries, a preset's lam is off by a decade.
_SWAMPING = 20  # Times the energy of all other features, which then move directions by under 13°.
_MOST_SWAMPING = 3  # So many features; a larger group carries structure of its own.
_LEAST_AGREEMENT = 0.4  # Noise stays below it, and clusterings that are mostly right lie above.
_CLOSE_MERIT, _FAR_COUNT = 0.6, 2  # A rival count has this share of the merit, and this factor.


def warn_of_doubts(X: Any, k: int | None, preset: str | None = None, name: str = "X") -> None:
    """`preset` names one whose lam is used, and `k` a number of clusters that will be forced."""
    if is_traced(X) or not isinstance(X := on_host(X), np.ndarray):
        return
    some = examined(X)
    if not 0 < (peak := abs(some).max()) < np.inf:
        return
    if preset and not _PRESET_PEAKS[0] <= peak <= _PRESET_PEAKS[1]:
        warn(
            f"The preset {preset!r} is made for values up to about 1, but {name} reaches "
            f"{peak:.3g}. Divide it by that, or drop the preset to have lam chosen."
        )
    if swamping := _swamping_features(some / peak):
        warn(
            f"The scale of feature {' and '.join(map(str, swamping))} of {name} (counting from 0) "
            "swamps all the others, which then hardly count. Divide each feature by its root mean "
            "square, without centring, or leave it out."
        )
    if k and _count_distinct(some) < k and (count := _count_distinct(X)) < k:
        warn(
            f"{name} has only {count} distinct samples, up to scale, for {k} clusters, so copies "
            "may get different labels. Ask for fewer clusters."
        )


def examined(X: Any) -> Float[np.ndarray, "m _"]:
    return np.asarray(X[:, :: X.shape[1] // _EXAMINED + 1], float)


def warn_of_low_agreement(agreement: float | None, name: str) -> None:
    if agreement is not None and agreement < _LEAST_AGREEMENT:
        warn(
            f"The labels of {name} are not to be trusted: their agreement is {agreement:.2f}, "
            "where 1 means that other graphs and subsets of the samples give the same clusters. "
            "The data may have none. Try another number of clusters, or other features."
        )


def warn_of_rival_counts(estimate: Estimate) -> None:
    close = estimate.counts[estimate.merits >= _CLOSE_MERIT * estimate.merits[0]]
    if len(close) and close.max() > _FAR_COUNT * close.min():
        warn(
            f"The number of clusters is uncertain: {close[0]} was taken, but the runners-up "
            f"{close[1:].tolist()} are far apart and almost as likely. Pass it if you know it."
        )


def warn_of_lines(lines: int, count: int) -> None:
    if lines != count:
        warn(
            f"The samples lie on {lines} lines through the origin, and the number of clusters was "
            f"estimated as {count}. If each line is a cluster, pass n_clusters={lines}."
        )


def warn_of_unplaced(result: Any, observed: np.ndarray) -> None:
    """Any d entries fit any subspace of dimension d, so they say nothing about the cluster."""
    if result.n_clusters < 2:
        return
    needed = np.array([basis.shape[1] + 1 for basis in result.bases])[np.asarray(result.labels)]
    counts = observed.sum(axis=0)
    if (few := np.flatnonzero((counts < needed) & (counts < len(observed)))).size:
        listed = ", ".join(map(str, few[:5])) + ", ..." * (len(few) > 5)
        warn(
            f"{len(few)} of the samples ({listed}; counting from 0) have too few entries to place: "
            f"the first has {counts[few[0]]}, and needs {needed[few[0]]}. Ignore their labels."
        )


def _swamping_features(X: Float[np.ndarray, "m n"]) -> list[int]:
    energy = np.sum(X * X, axis=1)
    order = np.argsort(-energy)[: np.count_nonzero(energy)]
    for count in range(min(_MOST_SWAMPING, len(order) // 3), 0, -1):
        if energy[order[count - 1]] > _SWAMPING * energy[order[count:]].sum():
            return sorted(order[:count].tolist())
    return []


def _count_distinct(X: Float[np.ndarray, "m n"]) -> int:
    return len(distinct_directions(unit_rows(X.T))[0])
