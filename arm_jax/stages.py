"""The stages of `cluster`, to call one by one, or to replace: `cluster(X, k, graph=my_graph)`.

    X -> representation -> coefficients -> graph -> W -> cut -> labels -> score

The coefficients express the samples by each other, W is the n x n affinity, and the score rates the
labels without knowing the true ones.

`graph` is `arm_jax.affinity`, and `cut` is `arm_jax.spectral_clustering`.
"""

from arm_jax.clustering import affinity as graph
from arm_jax.clustering import neighbour_graph, representation
from arm_jax.clustering import score_clustering as score
from arm_jax.clustering import spectral_clustering as cut

__all__ = ["cut", "graph", "neighbour_graph", "representation", "score"]
