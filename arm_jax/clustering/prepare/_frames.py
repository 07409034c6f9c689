"""Two changes of coordinates, for data that cannot be clustered in its own features.

`Lift` turns affine subspaces into linear ones, and `Reduction` turns large sparse data into small
dense data. Each is called a frame, and has two methods: `coordinates` maps samples into the frame,
and `flat` maps a subspace that was found there back to the features.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from arm_jax._core import divide, namespace, norm
from arm_jax.clustering._warnings import column_subset
from arm_jax.clustering.prepare._svd import feature_scales, leading_directions

# An affine subspace: an orthonormal basis of its directions, and a point on it.
Flat = tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]

# If the samples' variance is a smaller share than this of their mean squared length, they all point
# almost the same way, and their angles cannot tell the clusters apart.
_LEAST_VARIATION = 0.01


class Lift(NamedTuple):
    """Homogeneous coordinates: subtract `centre`, and append a feature of the value `height`."""

    centre: Float[Any, " m"]
    height: Float[Any, ""]

    def coordinates(self, rows: Any) -> Any:
        """Map concrete or traced samples, in rows, to their m + 1 coordinates."""
        xp = namespace(rows, self)
        constant = xp.broadcast_to(self.height, (len(rows), 1))
        return xp.hstack([rows - self.centre[None, :], constant])

    def flat(self, basis: Float[np.ndarray, "m+1 d"]) -> Flat:
        """Return the affine subspace of the samples whose coordinates lie in the basis's span."""
        last, others = basis[-1], basis[:-1]
        # The directions are those combinations of basis vectors whose last coordinate is zero.
        null_space = np.linalg.svd(last[None])[2][1:]
        point = others @ last * divide(float(self.height), last @ last)
        return others @ null_space.T, np.asarray(self.centre) + point


def lift_for(rows: Any) -> Lift:
    """Return the `Lift` that centres these samples.

    Its height is the root mean square length of the centred samples, so that neither the appended
    feature nor the others dominate the angles.
    """
    xp = namespace(rows)
    # Work in units of the largest entry, so that squares do not overflow.
    unit = xp.where(rows.any(), abs(rows).max(), 1).astype(xp.result_type(rows, np.float32))
    scaled = rows / unit
    centre = scaled.mean(axis=0, dtype=float if xp is np else None)
    height = norm(scaled - centre[None, :]) / len(rows) ** 0.5
    parts = centre * unit, xp.where(height == 0, 1, height) * unit
    return Lift(*(xp.asarray(each, unit.dtype) for each in parts))


def offset_dominates(X: Any) -> bool:
    """Return whether the columns of X are not all equal, but vary little relative to their mean."""
    subset = column_subset(X)
    subset = subset * divide(1, abs(subset).max())
    # Rounding can make the variance of equal columns positive, so test their range as well.
    variation = np.ptp(subset, axis=1).any() * subset.var(axis=1).sum()
    return bool(0 < variation < _LEAST_VARIATION * np.mean(subset**2, axis=1).sum())


class Reduction(NamedTuple):
    """A truncated SVD of sparse data: rescale the `used` features, and project on `basis`."""

    n_features: int
    used: Int[np.ndarray, " u"]  # Feature 0, and all that are nonzero in some sample.
    scales: Float[np.ndarray, " u"]
    basis: Float[np.ndarray, "u r"]

    def coordinates(self, rows: Any) -> Any:
        """Map dense or sparse samples, in rows, to their r dense coordinates."""
        import scipy.sparse  # Imported late, because it would slow down `import arm_jax`.

        return (scipy.sparse.csr_array(rows)[:, self.used] * self.scales) @ self.basis

    def flat(self, basis: Float[np.ndarray, "r d"]) -> Flat:
        """Return the span of `basis` in terms of the features. It passes through the origin."""
        spanning = np.zeros((self.n_features, basis.shape[1]), self.basis.dtype)
        scaled = self.basis @ basis.astype(self.basis.dtype)
        spanning[self.used] = np.linalg.qr(divide(scaled, self.scales[:, None]))[0]
        return spanning, np.zeros(self.n_features)


def reduction_for(rows: Any) -> Reduction:
    """Fit a `Reduction` to sparse samples in rows, without ever making them dense."""
    # Imported late, because scikit-learn would slow down `import arm_jax`.
    from sklearn.preprocessing import normalize

    unit = normalize(normalize(rows, "max"))  # The inner call keeps the squares from overflowing.
    deviations = np.sqrt(np.maximum((unit * unit).mean(axis=0) - unit.mean(axis=0) ** 2, 0))
    used = np.union1d(unit.indices, [0])  # With feature 0, even an all-zero X has a feature.
    scales = feature_scales(deviations[used]).astype(rows.dtype)
    scales = divide(scales, scales.max(), 1)  # With factors up to 1, no finite sample overflows.
    basis = leading_directions(normalize((unit[:, used] * scales).tocsr()))
    return Reduction(rows.shape[1], used, scales, basis)


Frame = Lift | Reduction
