"""Step 4 of the automatic choice: combine the best candidates into one set of labels.

A candidate is the labelling from cutting one graph. `_vote.py` takes a weighted vote among the
best, and `_agreement.py` measures how stable its result is. `_extend.py` labels the samples that
were not in the graphs, such as duplicates. `_tables.py` records the candidates for the user.
"""

from arm_jax.clustering.combine._agreement import agreement, warn_if_agreement_is_low
from arm_jax.clustering.combine._extend import label_all_samples
from arm_jax.clustering.combine._tables import Candidates, Vote, candidates_table, vote_table
from arm_jax.clustering.combine._vote import combine, voters
