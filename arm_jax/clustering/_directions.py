"""Directions for the samples that come straight from an SVD, without the solver."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from arm_jax._core import divide, is_sparse, noise_floor, progress_bar
from arm_jax.clustering._spectrum import top_eigenpairs
from arm_jax.clustering._subspaces import Rows, smaller_gram, unit_blocks, unit_rows

MOST_DIRECTIONS = 256  # Of an SVD. Later ones hardly change who is near whom.
_GRAM_SIDE = 2000  # Up to here the Gram matrix is faster than a randomised SVD.
_POWER_STEPS = 3  # The randomised SVD takes so many.
_LEAST_SPREAD = 1e-3  # Times the mean spread. A feature below it is constant, not rare.

# Each is (a, b, power), for a k + b directions: a few whitened ones, and the plain cosine.
_SHAPES = ((2, 4, 0.0), (0, MOST_DIRECTIONS, 1.0))
_RESCALED = (False, True)


class Projection(NamedTuple):
    """A map from samples, in rows, to directions."""

    projection: Float[np.ndarray, "m r"]
    scales: Float[np.ndarray, " m"] | None = None  # Of the features, applied first.
    centre: Float[np.ndarray, " r"] | None = None

    def directions(self, rows: Rows, progress: bool | None = False) -> Rows:
        points = np.empty((len(rows), self.projection.shape[1]), rows.dtype)
        centre = 0 if self.centre is None else self.centre
        with progress_bar(len(rows), "project", "sample", progress) as bar:
            for part, block in unit_blocks(rows):
                scaled = block if self.scales is None else unit_rows(block * self.scales)
                points[part] = unit_rows(scaled @ np.asarray(self.projection) - centre)
                bar.update(len(block))
        return points


class Plain(NamedTuple):
    """The rows of V S^power, from an SVD of the samples or of their rescaled, centred form."""

    projection: Projection
    points: Rows
    coordinates: Rows  # The samples in their leading directions, from which `points` are made.
    power: float
    rescaled: bool


def plain_directions(unit: Rows, k: int) -> list[Plain]:
    """The sets of directions in which the wider search looks for k clusters."""
    found = []
    for rescaled in _RESCALED:
        scales = feature_scales(unit.std(axis=0)) if rescaled else None
        rows = unit if scales is None else unit_rows(unit * scales).astype(unit.dtype)
        basis = leading_directions(rows)
        coordinates = (rows @ basis).astype(float)
        centre = coordinates.mean(axis=0) * rescaled
        coordinates = (coordinates - centre).astype(unit.dtype)
        s, Vt = singular_pairs(coordinates)
        for per_cluster, extra, power in _SHAPES:
            turn = to_powers(s, Vt, per_cluster * k + extra, power)
            points = unit_rows(coordinates @ turn).astype(unit.dtype)
            projection = Projection(basis @ turn, scales, centre @ turn)
            found.append(Plain(projection, points, coordinates, power, rescaled))
    return found


def to_powers(s: Any, Vt: Any, rank: int, power: float) -> Float[np.ndarray, "r rank"]:
    """The matrix that takes rows with this SVD to those of V S^power, cut to the rank."""
    return (Vt.T * divide(s**power, s))[:, :rank]


def feature_scales(spreads: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """Halfway to equal spreads: common words count less, and rare ones do not drown them.

    Constant features get 0, or they would swamp each further sample in which they do vary.
    """
    return divide(1, np.sqrt(spreads * (spreads > _LEAST_SPREAD * spreads.mean())))


def leading_directions(rows: Any) -> Float[np.ndarray, "m r"]:
    """The leading right singular vectors of dense or sparse rows."""
    rank = min(MOST_DIRECTIONS, *rows.shape)
    if min(rows.shape) > _GRAM_SIDE or is_sparse(rows):
        from sklearn.utils.extmath import randomized_svd  # It is slow to import.

        return randomized_svd(rows, rank, n_iter=_POWER_STEPS, random_state=0)[2].T
    return singular_pairs(rows, rank)[1].T


def singular_pairs(rows: Rows, count: int = MOST_DIRECTIONS) -> tuple[Any, Any]:
    """The leading singular values, 0 for rounding noise, and right singular vectors in rows.

    They come from the Gram matrix: LAPACK's SVD is slower, and can fail among many equal values.
    """
    exact = rows.astype(float)
    values, vectors = top_eigenpairs(smaller_gram(exact), min(count, *rows.shape))
    s = np.sqrt(values * (values > noise_floor(values))).astype(rows.dtype)
    s *= s > noise_floor(s)
    Vt = vectors.T if len(vectors) == rows.shape[1] else (vectors * divide(1, s)).T @ exact
    return s, Vt.astype(rows.dtype)
