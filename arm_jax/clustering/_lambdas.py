"""The values of lam that the search tries, and the solution for each."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from arm_jax.clustering._recipe import Recipe, Route
from arm_jax.clustering._representation import Representation, as_representation
from arm_jax.models import Settings, make_settings
from arm_jax.prox import Penalty, without_blocks
from arm_jax.solver import prepare, warn_if_failed

_PRESET_FACTORS = (1, 0.5, 2, 0.25, 4, 8)  # The preset's own first, so that it wins a tie.

# The ranks of J at which lam aims.
_RANKS_TRIED = 6  # Then neighbours are about 1.6 times apart.
_RANK_PER_CLUSTER, _LEAST_TOP_RANK = 12, 32  # Faces under changing light need 9 dimensions each.
_CLIFF = 2.0  # A drop by this factor in X's spectrum marks a rank that is always tried.

# The size of the row space, whose square sets a step's time.
_DIRECTIONS_PER_CLUSTER, _LEAST_RANK, _MOST_RANK = 18, 72, 256

# Z can rest for some steps and then move on, as it does on tracks. So a run stops early only where
# steps are costly, and never while mu is small.
_COSTLY_RANK, _AT_REST, _LEAST_STEPS = 100, 3e-3, 20


def rank_cap(k: int) -> int:
    """The number of leading directions in which to solve."""
    return min(max(_DIRECTIONS_PER_CLUSTER * k, _LEAST_RANK), max(_MOST_RANK, 4 * k))


class Representations:
    """One data set, factorised once, and solved once for each lam that is asked for."""

    def __init__(self, X: Float[np.ndarray, "m n"], recipe: Recipe, k: int) -> None:
        self._X, self._recipe = X, recipe
        settings = make_settings(X.dtype, **{"lam": 1.0} | recipe.options).for_data(X.shape)
        if recipe.route is Route.AUTOMATIC and settings.reduce and settings.in_row_space:
            settings = dataclasses.replace(settings, max_rank=settings.max_rank or rank_cap(k))
        if recipe.route is Route.AUTOMATIC:
            settings = dataclasses.replace(settings, penalty=without_blocks(settings.penalty))
        if recipe.has_search_schedule and settings.rows(X.shape) > _COSTLY_RANK:
            tol: Any = np.array(_AT_REST, X.dtype)
            settings = dataclasses.replace(settings, tol=tol, min_iter=_LEAST_STEPS)
        self._prepared = prepare(settings, {"X": X}, runs=_RANKS_TRIED)
        # The cap is applied by now, and as a setting it would only make for another program.
        self._settings = dataclasses.replace(settings, max_rank=None)
        self.factors = self._prepared.scaled
        self.at = functools.cache(self._solve)

    def lams(self, k: int, n_distinct: int) -> list[float]:
        if self._recipe.stages.representation:
            return [np.nan]
        if self._recipe.route is Route.NEAR_PRESET:
            return [self._recipe.options["lam"] * factor for factor in _PRESET_FACTORS]
        s = np.asarray(self.factors.s)[: min(self._X.shape)]
        ranks = _target_ranks(s, k, min(_top_rank(k), n_distinct // 3))
        return sorted({_lam_for(rank, s, self._X, self._settings) for rank in ranks})

    def _solve(self, lam: float) -> Representation:
        if own := self._recipe.stages.representation:
            return as_representation(own(self._X), "The result of representation", self._X.shape[1])
        solution = self._prepared.run(
            self._settings.with_numbers({"lam": np.array(lam, self._X.dtype)})
        )
        warn_if_failed(solution.status, f"The run with lam={lam:g}")
        return solution


def _top_rank(k: int) -> int:
    return max(_RANK_PER_CLUSTER * k, _LEAST_TOP_RANK)


def _target_ranks(s: Float[np.ndarray, " r"], k: int, top: int) -> list[int]:
    """Ranks in even ratios from about k to `top`, and those after which the spectrum drops."""
    size, s = len(s), s[s > 1e-5 * s[0]]
    if len(s) <= 2:
        return [max(len(s), 1)]
    top = min(max(top, k + 1), len(s))
    ranks = np.geomspace(min(k + 1, max(top // 2, 2)), top, _RANKS_TRIED).round().astype(int)
    drops = s[1:-1] / s[2:]
    cliff = [int(drops.argmax()) + 2] if drops.max() > _CLIFF else []
    return sorted({*ranks.tolist(), *cliff, *([len(s)] if len(s) < size else [])})


def _lam_for(rank: int, s: Float[np.ndarray, " r"], X: Any, settings: Settings) -> float:
    """A lam at which J has about this rank, for samples of unit length.

    Keeping a direction costs about 1, and saves lam * s^2 times the slope of the loss: twice its
    derivative in the squared residual of a sample.
    """
    n, s = X.shape[1], np.append(s.astype(float), 0)
    if s[0] == 0:
        return 1.0
    last, following = s[rank - 1], max(s[rank], s[rank - 1] / 10)
    energy = np.count_nonzero(X.any(axis=0))
    residual = np.sqrt(max(energy - np.sum(s[: rank - 1] ** 2), last**2) / n)
    return float(f"{1 / (_slope(settings.loss, residual, X) * last * following):.2g}")


def _slope(loss: Penalty, length: float, X: Float[np.ndarray, "m n"]) -> float:
    """Twice the derivative in a column's squared length, where all have about this length."""
    (m, n), traits = X.shape, loss.traits
    if traits.entrywise or traits.columnwise:  # One term of the sum stands for all.
        terms = m if traits.entrywise else 1
        errors, weight = np.full((1, 1), terms**-0.5), float(terms)
    else:
        errors, weight = np.random.default_rng(0).choice([-1.0, 1.0], (m, n)) / m**0.5, 1 / n
    low, high = (float(loss((errors * length * f).astype(X.dtype))) for f in (0.9, 1.1))
    return weight * (high - low) / (0.2 * length**2) or 1 / length
