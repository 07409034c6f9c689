"""The factors of a candidate's score."""

import numpy as np
import pytest
from clustering.examples import blobs

from arm_jax.clustering._rows import unit_rows
from arm_jax.clustering.algorithm2 import nearest_neighbours
from arm_jax.clustering.score._factors import cut_shares


def test_the_cut_is_near_0_for_true_clusters_and_1_by_chance():
    X, truth = blobs(k=2, spread=0.3)
    arbitrary = np.random.default_rng(0).permutation(truth)
    right, wrong = cut_shares([truth, arbitrary], [nearest_neighbours(unit_rows(X.T), 10)])
    assert right == pytest.approx(0.01) and wrong == pytest.approx(1, abs=0.1)
