"""Step 3 of the automatic choice: score each candidate, without knowing the true labels.

A candidate is the labelling from cutting one graph. Its score is gap * fit^8 * balance / cut^2:

- gap is the relative eigengap of the candidate's graph;
- fit is the likelihood of one subspace for each cluster, from 0 for random labels to 1 for the best
  candidate;
- balance is 1 for clusters of equal size, and less for unequal ones;
- cut is the share of nearest neighbours that the labels separate, relative to chance. It counts
  only in the wider search, which adds candidates from SVDs of the data to the solver's.

No factor would do alone. A graph can fall apart cleanly into tiny or meaningless pieces, and flat
subspaces can fit best when a curved cluster is split in two.
"""

from arm_jax.clustering.score._factors import rank_candidates, score
