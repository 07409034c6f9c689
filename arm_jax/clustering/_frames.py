"""Coordinates in which samples are clustered, where their own features would not do."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from arm_jax._core import divide, namespace, norm
from arm_jax.clustering._directions import feature_scales, leading_directions
from arm_jax.clustering._doubts import examined

Flat = tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]  # A basis, and a point.

_LEAST_VARIATION = 0.01  # The share of the energy below which all samples point the same way.


class Lift(NamedTuple):
    """Centred samples with a constant feature, among which affine subspaces are linear ones."""

    centre: Float[Any, " m"]
    height: Float[Any, ""]

    def coordinates(self, rows: Any) -> Any:
        xp = namespace(rows, self)
        constant = xp.broadcast_to(self.height, (len(rows), 1))
        return xp.hstack([rows - self.centre[None, :], constant])

    def flat(self, basis: Float[np.ndarray, "m+1 d"]) -> Flat:
        """The affine subspace that a linear one of the coordinates stands for."""
        last, others = basis[-1], basis[:-1]
        level = np.linalg.svd(last[None])[2][1:]  # The combinations with no constant feature.
        point = others @ last * divide(float(self.height), last @ last)
        return others @ level.T, np.asarray(self.centre) + point


def lift_for(rows: Any) -> Lift:
    """The constant is the samples' typical length, so that neither part swamps the other."""
    xp = namespace(rows)
    unit = xp.where(rows.any(), abs(rows).max(), 1).astype(xp.result_type(rows, np.float32))
    scaled = rows / unit
    centre = scaled.mean(axis=0, dtype=float if xp is np else None)
    height = norm(scaled - centre[None, :]) / len(rows) ** 0.5
    parts = centre * unit, xp.where(height == 0, 1, height) * unit
    return Lift(*(xp.asarray(each, unit.dtype) for each in parts))


def offset_dominates(X: Any) -> bool:
    """Whether the samples differ, but by little beside what they share."""
    some = examined(X)
    some = some * divide(1, abs(some).max())
    variation = np.ptp(some, axis=1).any() * some.var(axis=1).sum()
    return bool(0 < variation < _LEAST_VARIATION * np.mean(some**2, axis=1).sum())


class Reduction(NamedTuple):
    """The leading directions of sparse samples, after their features are rescaled."""

    n_features: int
    used: Int[np.ndarray, " u"]  # The features that are not zero in every sample.
    scales: Float[np.ndarray, " u"]
    basis: Float[np.ndarray, "u r"]

    def coordinates(self, rows: Any) -> Any:
        """Of dense or sparse rows."""
        import scipy.sparse  # It is slow to import.

        return (scipy.sparse.csr_array(rows)[:, self.used] * self.scales) @ self.basis

    def flat(self, basis: Float[np.ndarray, "r d"]) -> Flat:
        spanning = np.zeros((self.n_features, basis.shape[1]), self.basis.dtype)
        scaled = self.basis @ basis.astype(self.basis.dtype)
        spanning[self.used] = np.linalg.qr(divide(scaled, self.scales[:, None]))[0]
        return spanning, np.zeros(self.n_features)


def reduction_for(rows: Any) -> Reduction:
    from sklearn.preprocessing import normalize  # It is slow to import.

    unit = normalize(normalize(rows, "max"))
    spreads = np.sqrt(np.maximum((unit * unit).mean(axis=0) - unit.mean(axis=0) ** 2, 0))
    used = np.union1d(unit.indices, [0])  # The 0 keeps it from being empty.
    scales = feature_scales(spreads[used]).astype(rows.dtype)
    scales = divide(scales, scales.max(), 1)  # At most 1, so that no finite sample overflows.
    basis = leading_directions(normalize((unit[:, used] * scales).tocsr()))
    return Reduction(rows.shape[1], used, scales, basis)


Frame = Lift | Reduction
