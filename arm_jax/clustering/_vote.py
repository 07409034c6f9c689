"""The record of the wider search's vote."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from arm_jax._core import aligned


class Vote(NamedTuple):
    """The candidates of the wider search, heaviest first: one entry each in every field."""

    lam: Float[np.ndarray, " c"]  # NaN for a candidate from an SVD
    rank: Int[np.ndarray, " c"]  # of J, or the directions kept
    power: Float[np.ndarray, " c"]  # of the singular values; NaN for one from the solver
    rescaled: Bool[np.ndarray, " c"]  # whether the features were rescaled and centred
    alpha: Float[np.ndarray, " c"]  # NaN for one from an SVD
    links: Int[np.ndarray, " c"]  # that each sample keeps; 0 for all
    cut: Float[np.ndarray, " c"]  # of the links between nearest neighbours, relative to chance
    fit: Float[np.ndarray, " c"]  # how well subspaces fit the clusters; 1 for the best
    balance: Float[np.ndarray, " c"]  # 1 for clusters of equal size
    weight: Float[np.ndarray, " c"]  # the share of the vote

    def table(self, rows: int | None = None) -> str:
        """The first `rows` candidates as text; by default all."""
        lines: list[Any] = [("source", "rank", "links", "cut", "fit", "balance", "weight")]
        for lam, rank, power, rescaled, alpha, links, *rest in list(zip(*self, strict=True))[:rows]:
            source = f"SVD, power {power:g}{', rescaled' * bool(rescaled)}"
            source = source if np.isnan(lam) else f"lam {lam:.3g}, alpha {alpha:g}"
            lines.append([source, rank, links or "all", *(f"{value:.3f}" for value in rest)])
        return aligned(lines, left=1)
