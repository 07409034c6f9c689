"""The iterative eigensolver."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from clustering.examples import union

from arm_jax.clustering._rows import unit_rows
from arm_jax.clustering.algorithm2 import spectrum
from arm_jax.clustering.algorithm2._graph import NeighbourGraph, squared_cosines


@pytest.mark.parametrize(("alpha", "links"), [(2, 4), (2, 24), (4, 0), (16, 0)])
@pytest.mark.parametrize("noise", [0.0, 0.4], ids=["disconnected", "connected"])
def test_iterated_spectrum_matches_lapack(alpha, links, noise):
    X, _, _ = union([3] * 6, [80] * 6, noise)
    W = NeighbourGraph(alpha, links).weights(squared_cosines(unit_rows(X.T).astype(np.float32)))
    dense = W.toarray() if links else W
    degree = np.diag(dense.sum(axis=1))
    exact = scipy.linalg.eigh(degree - dense, degree, eigvals_only=True)
    np.testing.assert_allclose(spectrum(W, 7, approximate=True).values, exact[:7], atol=1e-4)
