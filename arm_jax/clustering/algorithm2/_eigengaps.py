"""Estimates the number of clusters by the eigengap heuristic.

The Laplacian of a graph with k well-separated clusters has k eigenvalues near zero, and then a gap.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from arm_jax.clustering.algorithm2._spectrum import Spectrum

MOST_CLUSTERS = 50  # The largest estimate. Gaps between later eigenvalues are mostly noise.
_REPORTED_COUNTS = 5  # An estimate lists this many of the likeliest numbers of clusters.

# Added to each eigenvalue before its logarithm is taken. Smaller eigenvalues all mean that the
# graph is disconnected, so their ratios must not count as gaps.
_LEAST_EIGENVALUE = 5e-4


class Estimate(NamedTuple):
    """The likeliest numbers of clusters, best first, and the weighted eigengap of each."""

    counts: Int[np.ndarray, " _"]
    scores: Float[np.ndarray, " _"]
    # Another estimate, to use in place of this one if the clusters turn out to overlap.
    if_overlapping: "Estimate | None" = None


def estimate_by_eigengap(
    spectra: Sequence[Spectrum], weight: Callable[[Any], Any] = np.sqrt, least_size: int = 2
) -> Estimate:
    """Rank the numbers of clusters from 2 on by their eigengap, summed over several graphs.

    Args:
        spectra: The Laplacian eigenvalues of one or more graphs on the same samples.
        weight: Maps numbers of clusters to factors for their gaps. If the clusters form groups of
            similar ones, the number of groups tends to win, unless the factor grows with the count.
        least_size: The fewest samples that a cluster must have on average.
    """
    n = len(spectra[0].linked)
    values = np.clip([each.values[1 : n // least_size + 1] for each in spectra], 0, 2)
    # With gaps between logarithms, a few graphs that separate cleanly outweigh the small random
    # gaps of all the others.
    gaps = np.diff(np.log(values + _LEAST_EIGENVALUE)).sum(axis=0)
    if not len(gaps):  # There are too few samples to compare any numbers.
        return Estimate(np.array([min(n, 2)]), np.ones(1))
    counts = 2 + np.arange(len(gaps))
    scores = gaps * weight(counts)
    order = np.argsort(-scores, kind="stable")[:_REPORTED_COUNTS]
    return Estimate(counts[order], scores[order])
