"""The number of clusters, from the smallest eigenvalues of graphs on the samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from arm_jax.clustering._spectrum import Spectrum

Counts = Int[np.ndarray, " _"]

MOST_CLUSTERS = 50  # That an estimate considers; beyond, the gaps between eigenvalues are ripples.
_LEAST_PER_CLUSTER = 6  # With fewer samples, clusters that touch cannot be told from chance.
_RETURNED = 5
_LEAST_EIGENVALUE = 5e-4  # Below it a cut is free, and differences are rounding.

# Without a clear gap, a jump is weighted by this power of the count, and by a bell of this width,
# in natural logarithms, around the number of communities.
_LEANING, _BELL_WIDTH = 0.25, 1.4


class Estimate(NamedTuple):
    """The likeliest numbers of clusters, best first, and the merit of each."""

    counts: Counts
    merits: Float[np.ndarray, " _"]

    @classmethod
    def certain(cls, count: int) -> "Estimate":
        return cls(np.array([count]), np.ones(1))


def counts_by_gap(spectra: Sequence[Spectrum]) -> Estimate:
    """The numbers of clusters, from 2 on, at which these graphs' eigenvalues jump most."""
    counts, jumps = _jumps(spectra, most=len(spectra[0].vectors) // 2)
    # Without the root, a coarse split would win whenever clusters form groups.
    return _best(counts, jumps * counts**0.5, spectra)


def counts_near_communities(spectra: Sequence[Spectrum], sparse: Sequence[Spectrum]) -> Estimate:
    """`counts_by_gap` for clusters that touch, whose largest jump nearly always comes first.

    Jumps count the more, the nearer they lie to the number of communities in the `sparse` graphs,
    which overshoots but has the right order.
    """
    counts, jumps = _jumps(spectra, most=len(spectra[0].vectors) // _LEAST_PER_CLUSTER)
    communities = np.median([_communities(each.values) for each in sparse])
    nearness = np.exp(-((np.log(counts / communities) / _BELL_WIDTH) ** 2) / 2)
    return _best(counts, jumps * counts**_LEANING * nearness, spectra)


def _jumps(spectra: Sequence[Spectrum], most: int) -> tuple[Counts, Float[np.ndarray, " _"]]:
    # Logarithms let a few graphs that fall apart cleanly outweigh the ripples of all the others.
    logs = np.log(
        np.clip([each.values[1 : most + 1] for each in spectra], 0, 2) + _LEAST_EIGENVALUE
    )
    return np.arange(2, logs.shape[1] + 1), np.diff(logs).sum(axis=0)


def _best(counts: Counts, merits: Float[np.ndarray, " _"], spectra: Sequence[Spectrum]) -> Estimate:
    if not len(counts):
        return Estimate.certain(min(len(spectra[0].vectors), 2))
    order = np.argsort(-merits, kind="stable")[:_RETURNED]
    return Estimate(counts[order], merits[order])


def _communities(values: Float[np.ndarray, " count"]) -> int:
    """The number of equal parts with the highest modularity that the eigenvalues allow."""
    parts = np.arange(1, len(values) + 1)
    return int(parts[np.argmin((1 + np.cumsum(np.clip(values, 0, 2))) / parts)])
