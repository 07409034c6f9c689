"""Embeddings of the samples that come from an SVD of the data, without the solver.

They suit clusters that are not subspaces, such as the topics of documents. If the solver's clusters
do not fit subspaces well, `cluster` may also cut graphs on these embeddings: its "wider search".
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from arm_jax._core import divide, noise_floor, progress_bar
from arm_jax.clustering._rows import Rows, unit_blocks, unit_rows
from arm_jax.clustering.algorithm2 import embedding
from arm_jax.clustering.prepare import (
    MOST_DIRECTIONS,
    Solutions,
    feature_scales,
    leading_directions,
    truncated_svd,
)

# Each (a, b, power) embeds the samples as the rows of U S^power, truncated to a * k + b columns for
# k clusters. The first has a few whitened directions. The second nearly keeps the samples' cosines.
_RANKS_AND_POWERS = ((2, 4, 0.0), (0, MOST_DIRECTIONS, 1.0))

# Each embedding is made twice: from the samples as they are, and with rescaled, centred features.
_RESCALED = (False, True)


class Projection(NamedTuple):
    """A map from samples to their embedding. It also applies to samples that were in no graph."""

    projection: Float[np.ndarray, "m r"]
    scales: Float[np.ndarray, " m"] | None = None  # Multiplies the features before the projection.
    centre: Float[np.ndarray, " r"] | None = None  # Is subtracted after the projection.

    def directions(self, rows: Rows, progress: bool | None = False) -> Rows:
        """Embed the samples in `rows`, and scale each embedding to unit length."""
        points = np.empty((len(rows), self.projection.shape[1]), rows.dtype)
        centre = 0 if self.centre is None else self.centre
        with progress_bar(len(rows), "project", "sample", progress) as bar:
            for part, block in unit_blocks(rows):
                scaled = block if self.scales is None else unit_rows(block * self.scales)
                points[part] = unit_rows(scaled @ np.asarray(self.projection) - centre)
                bar.update(len(block))
        return points


class SvdEmbedding(NamedTuple):
    """The rows of U S^power, where U S V^T is a truncated SVD of the samples in rows."""

    projection: Projection  # Embeds further samples in the same way.
    points: Rows  # The embedding, with rows of unit length.
    coordinates: Rows  # The samples in their leading singular directions, before any whitening.
    power: float
    rescaled: bool  # Whether the features were rescaled and centred before the SVD.


def svd_embeddings(unit: Rows, k: int) -> list[SvdEmbedding]:
    """Return the embeddings in which the wider search looks for k clusters of unit-length rows."""
    embeddings = []
    for rescaled in _RESCALED:
        scales = feature_scales(unit.std(axis=0)) if rescaled else None
        rows = unit if scales is None else unit_rows(unit * scales).astype(unit.dtype)
        basis = leading_directions(rows)
        coordinates = (rows @ basis).astype(float)
        centre = coordinates.mean(axis=0) * rescaled
        coordinates = (coordinates - centre).astype(unit.dtype)
        s, Vt = truncated_svd(coordinates)
        for per_cluster, extra, power in _RANKS_AND_POWERS:
            matrix = embedding_matrix(s, Vt, per_cluster * k + extra, power)
            points = unit_rows(coordinates @ matrix).astype(unit.dtype)
            projection = Projection(basis @ matrix, scales, centre @ matrix)
            embeddings.append(SvdEmbedding(projection, points, coordinates, power, rescaled))
    return embeddings


def embedding_matrix(s: Any, Vt: Any, rank: int, power: float) -> Float[np.ndarray, "r rank"]:
    """Return the matrix M for which (U S V^T) M is the first `rank` columns of U S^power."""
    return (Vt.T * divide(s**power, s))[:, :rank]


def solution_projection(solutions: Solutions, lam: float) -> Projection:
    """Return the `Projection` that extends the solver's embedding at this lam to any sample.

    The columns of J lie in the row space of the solved data X. So the embedding is X^T P, and P is
    found by applying the pseudo-inverse of X^T to it.
    """
    _, U, s, Vt, _ = solutions.factors
    inverse_s = divide(1, s * (s > noise_floor(s)))
    return Projection(U * inverse_s @ (Vt @ embedding(solutions.at(lam))))
