"""Step 2 of the automatic choice: propose candidates, each the labels from cutting one graph.

A graph is built on an embedding of the samples, called the candidate's source. `_lambdas.py` picks
the values of lam whose solutions serve as sources. `_svd_embeddings.py` has further sources that
need no solver; trying those too is called the wider search. `_candidates.py` cuts several graphs on
each source, and `_count.py` estimates the number of clusters if the user gave none.
"""

from arm_jax.clustering.propose._candidates import (
    AllRunsFailed,
    Candidate,
    from_solver,
    from_svds,
    kmeans_labels,
)
from arm_jax.clustering.propose._count import (
    TYPICAL_CLUSTERS,
    estimate_n_clusters,
    warn_if_count_is_uncertain,
    warn_if_lines_are_merged,
)
from arm_jax.clustering.propose._svd_embeddings import (
    Projection,
    SvdEmbedding,
    embedding_matrix,
    solution_projection,
)
