"""Step 3 of the automatic choice: score each candidate, without knowing the true labels.

A candidate is the labelling from cutting one graph. Its score is gap * fit^8 * balance / cut^2:

- gap is the relative eigengap of the candidate's graph: for k clusters, how far the Laplacian's
  eigenvalue k + 1 exceeds the mean of the first k, divided by that mean;
- fit is the log-likelihood of one subspace for each cluster, scaled to be about 0 for random labels
  and 1 for the candidate that fits best;
- balance is 1 for clusters of equal size, and less for unequal ones;
- cut is the share of nearest neighbours that the labels separate, relative to chance. It counts
  only in the wider search, which adds candidates from SVDs of the data to the solver's.

No factor would do alone. A graph can fall apart cleanly into tiny or meaningless pieces, and flat
subspaces can fit best when a curved cluster is split in two.
"""

from arm_jax.clustering.score._factors import rank_candidates, score
