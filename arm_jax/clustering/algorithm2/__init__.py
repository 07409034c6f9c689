"""The paper's Algorithm 2: subspace clustering by ARM.

1. Solve for the coefficients that express the samples by each other: `_representation.py`.
2. Take their skinny SVD, U Sigma V^T: `_representation.py`.
3. Embed each sample as a row of U Sigma^(1/2): `_representation.py`.
4. Build the affinity W from the angles between those rows: `_graph.py`.
5. Cut W by normalised spectral clustering: `_cut.py`, with `_spectrum.py` and `_kmeans.py`.

`labels_of` in `_algorithm.py` runs steps 2 to 5. The paper has neither `_eigengaps.py`, which
estimates the number of clusters, nor `_landmarks.py`, which spares large data the n x n graph.
"""

from arm_jax.clustering.algorithm2._algorithm import (
    graphs_of,
    labels_of,
    user_cut,
    user_graph,
    user_representation,
)
from arm_jax.clustering.algorithm2._cut import (
    as_cluster_count,
    as_graph,
    cut_graph,
    label_rows,
    spectral_clustering,
)
from arm_jax.clustering.algorithm2._eigengaps import MOST_CLUSTERS, Estimate, estimate_by_eigengap
from arm_jax.clustering.algorithm2._graph import (
    GRAPH_COPIES,
    AngularGraph,
    AnyGraph,
    NearestGraph,
    NeighbourGraph,
    Neighbours,
    affinity,
    graph_between,
    graph_matrix,
    nearest_neighbours,
    neighbour_graph,
)
from arm_jax.clustering.algorithm2._kmeans import in_order_of_appearance, kmeans_from
from arm_jax.clustering.algorithm2._landmarks import (
    draw_landmarks,
    extend_labels,
    nearest_anchors,
)
from arm_jax.clustering.algorithm2._representation import (
    Representation,
    directions,
    embedding,
    rank_of,
    representation,
)
from arm_jax.clustering.algorithm2._spectrum import Spectrum, dense, spectrum, top_eigenpairs
