"""Step 1 of the automatic choice: prepare the data.

`_gaps.py` fills in missing entries. `_frames.py` changes coordinates, for affine subspaces and for
sparse data. (Filling gaps and affine subspaces also work with a fixed lam.) `_nodes.py` merges
duplicate samples, and `_solutions.py` factorises the data once for all values of lam.
"""

from arm_jax.clustering.prepare._frames import (
    Frame,
    Lift,
    Reduction,
    lift_for,
    offset_dominates,
    reduction_for,
)
from arm_jax.clustering.prepare._gaps import (
    cluster_with_gaps,
    fill_from_likeliest,
    warn_if_underdetermined,
)
from arm_jax.clustering.prepare._nodes import Nodes, make_nodes, subsample, without_outliers
from arm_jax.clustering.prepare._solutions import GRID_SIZE, Solutions, rank_cap
from arm_jax.clustering.prepare._svd import (
    MOST_DIRECTIONS,
    feature_scales,
    leading_directions,
    truncated_svd,
)
