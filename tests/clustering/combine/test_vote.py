"""The weighted vote among labellings."""

import numpy as np

import arm_jax as aj
from arm_jax.clustering.combine._vote import vote


def test_close_runners_up_outvote_the_best_candidate():
    truth = np.repeat([0, 1, 2], 10)
    mistaken = np.where(np.arange(30) < 3, 1, truth)
    labellings = [mistaken, (truth + 1) % 3, (truth + 2) % 3]
    for scores, winner in [([1, 0.9, 0.8], truth), ([1, 0.2, 0.1], mistaken)]:
        assert aj.clustering_error(winner, vote(labellings, np.array(scores), 3)) == 0
