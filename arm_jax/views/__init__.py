"""Views: linear functions that arrange an array as a matrix, or as a stack of matrices.

A signal, picture or tensor often has low rank only after it is rearranged. `minimize` and `recover`
can penalise the rank of view(x) rather than that of x. Each function here returns a plain linear
JAX function, so views can be composed like any other functions.
"""

from arm_jax.views._arrangements import View, blocks, differences, hankel, tubal, unfolding
from arm_jax.views._patches import similar_patches

__all__ = ["blocks", "differences", "hankel", "similar_patches", "tubal", "unfolding"]
