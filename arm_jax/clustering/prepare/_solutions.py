"""Factorises the data once, so that solving it for each of several values of lam is cheap."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from arm_jax.clustering._config import Config, Mode
from arm_jax.clustering.algorithm2 import Representation, user_representation
from arm_jax.models import make_settings
from arm_jax.prox import without_blocks
from arm_jax.solver import prepare, warn_if_failed

# About this many values of lam are tried. From one to the next, J's rank grows by about 60 %.
GRID_SIZE = 6

# The solver keeps `_DIRECTIONS_PER_CLUSTER` leading singular directions of X for each cluster. The
# total is at least `_LEAST_RANK`, and at most `_MOST_RANK` or four for each cluster, whichever is
# more. The time of a step grows with the square of that total.
_DIRECTIONS_PER_CLUSTER, _LEAST_RANK, _MOST_RANK = 18, 72, 256

# Stopping at a tolerance is risky, since Z can stall for some steps and then move on, as it does on
# motion data. So a run stops early only if it has more than `_COSTLY_RANK` directions, which makes
# steps slow, and only after `_LEAST_STEPS`, when mu is no longer small. It then stops once Z's
# relative change is below `_EARLY_STOP_TOL`.
_COSTLY_RANK, _EARLY_STOP_TOL, _LEAST_STEPS = 100, 3e-3, 20


def rank_cap(k: int) -> int:
    """Return the number of leading singular directions of X in which to solve for k clusters."""
    return min(max(_DIRECTIONS_PER_CLUSTER * k, _LEAST_RANK), max(_MOST_RANK, 4 * k))


class Solutions:
    """The solutions for one data set, each computed when its lam is first asked for.

    Attributes:
        X: The data, features x samples.
        settings: The solver's settings, with a placeholder for lam.
        factors: The solver's truncated SVD of X, with the fields U, s and Vt.
        at: Maps lam to its `Solution`, or to the result of the user's `representation` function.
    """

    def __init__(self, X: Float[np.ndarray, "m n"], config: Config, k: int) -> None:
        self.X, self._users_stage = X, config.stages.representation
        settings = make_settings(X.dtype, **{"lam": 1.0} | config.options).for_data(X.shape)
        if config.mode is Mode.AUTOMATIC and settings.reduce and settings.in_row_space:
            settings = dataclasses.replace(settings, max_rank=settings.max_rank or rank_cap(k))
        if config.mode is Mode.AUTOMATIC:
            # The prox can use partial SVDs, but they are slow to compile, and gain little in the
            # short runs of the automatic mode.
            settings = dataclasses.replace(settings, penalty=without_blocks(settings.penalty))
        if config.has_search_schedule and settings.rows(X.shape) > _COSTLY_RANK:
            tol: Any = np.array(_EARLY_STOP_TOL, X.dtype)
            settings = dataclasses.replace(settings, tol=tol, min_iter=_LEAST_STEPS)
        self._prepared = prepare(settings, {"X": X}, runs=GRID_SIZE)
        # `prepare` has truncated the SVD. Keeping max_rank, which is static, would only make JAX
        # compile the solver again for each of its values.
        self.settings = dataclasses.replace(settings, max_rank=None)
        self.factors = self._prepared.scaled
        self.at = functools.cache(self._solve)

    def _solve(self, lam: float) -> Representation:
        if self._users_stage:
            return user_representation(self.X, self._users_stage)
        settings = self.settings.with_numbers({"lam": np.array(lam, self.X.dtype)})
        solution = self._prepared.run(settings)
        warn_if_failed(solution.status, f"The run with lam={lam:g}")
        return solution
