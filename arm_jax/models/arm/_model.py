"""A `Problem` that version 0.2 pickled looks for the class of its settings in this module."""

from arm_jax.models.arm._solve import Arm  # noqa: F401
