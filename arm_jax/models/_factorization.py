"""Pickles made by version 0.2 look for these two classes in this module."""

from arm_jax.models.ratings._result import Factorization as Factorization
from arm_jax.models.ratings._result import FactorizationHistory as FactorizationHistory
