"""Linear functions that arrange an array as matrices, which a penalty can then ask to be low-rank.

Each function here returns a plain linear JAX function, so views compose as functions do.
"""

from arm_jax.views._arrangements import View, blocks, differences, hankel, tubal, unfolding
from arm_jax.views._patches import similar_patches

__all__ = ["blocks", "differences", "hankel", "similar_patches", "tubal", "unfolding"]
