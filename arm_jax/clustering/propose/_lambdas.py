"""Picks the values of lam that `cluster` tries, called the grid.

The useful range of lam depends on the data and on the loss. The useful range of the solution's rank
depends mainly on the number of clusters. So the grid is laid out in ranks, and each rank is
converted to a lam by way of the singular values of X.
"""

import numpy as np
from jaxtyping import Float

from arm_jax.clustering._config import Mode
from arm_jax.clustering.prepare import GRID_SIZE, Nodes
from arm_jax.prox import Penalty

# With a preset and lam="auto", these multiples of its lam are tried. The first one wins a tie.
_PRESET_FACTORS = (1, 0.5, 2, 0.25, 4, 8)

# The highest rank on the grid is `_RANK_PER_CLUSTER` times k, but at least `_LEAST_TOP_RANK`. That
# leaves room for faces under changing light, which need nine dimensions for each person. The rank
# is then capped at that of X, and at a third of the distinct samples or k + 1, whichever is more.
_RANK_PER_CLUSTER, _LEAST_TOP_RANK = 12, 32

# The rank at the steepest drop between two singular values of X is added to the grid, if the drop
# exceeds this factor.
_SHARP_DROP = 2.0


def lam_grid(nodes: Nodes, k: int) -> list[float]:
    """Return the values of lam to try for k clusters."""
    config, X = nodes.config, nodes.solutions.X
    if config.stages.representation:
        return [np.nan]  # The user's function replaces the solver, takes no lam, and runs once.
    if config.mode is Mode.NEAR_PRESET:
        return [config.options["lam"] * factor for factor in _PRESET_FACTORS]
    s = np.asarray(nodes.solutions.factors.s)[: min(X.shape)]
    top = min(max(_RANK_PER_CLUSTER * k, _LEAST_TOP_RANK), len(nodes.rows) // 3)
    loss = nodes.solutions.settings.loss
    return sorted({_lam_for(rank, s, X, loss) for rank in _target_ranks(s, k, top)})


def _target_ranks(s: Float[np.ndarray, " r"], k: int, top: int) -> list[int]:
    """Return a geometric grid of ranks from about k to `top`, for data with singular values s.

    The rank at a sharp drop in s is added, and so is the numerical rank if it is not full.
    """
    size, s = len(s), s[s > 1e-5 * s[0]]
    if len(s) <= 2:
        return [max(len(s), 1)]
    top = min(max(top, k + 1), len(s))
    ranks = np.geomspace(min(k + 1, max(top // 2, 2)), top, GRID_SIZE).round().astype(int)
    drops = s[1:-1] / s[2:]
    at_drop = [int(drops.argmax()) + 2] if drops.max() > _SHARP_DROP else []
    return sorted({*ranks.tolist(), *at_drop, *([len(s)] if len(s) < size else [])})


def _lam_for(
    rank: int, s: Float[np.ndarray, " r"], X: Float[np.ndarray, "m n"], loss: Penalty
) -> float:
    """Return a lam at which J has about this rank, for X with unit columns and singular values s.

    Keeping a singular direction of X in J adds about 1 to the rank surrogate. It also removes s^2
    from the squared residual, which lowers the objective by about lam * s^2 times the slope of the
    loss. The lam that is returned, rounded to two digits, makes cost and gain equal for an s
    between the last direction to keep and the first to drop.
    """
    n, s = X.shape[1], np.append(s.astype(float), 0)
    if s[0] == 0:
        return 1.0
    last, following = s[rank - 1], max(s[rank], s[rank - 1] / 10)
    squared_norm = np.count_nonzero(X.any(axis=0))  # Each nonzero column contributes 1.
    residual = np.sqrt(max(squared_norm - np.sum(s[: rank - 1] ** 2), last**2) / n)
    return float(f"{1 / (_slope(loss, residual, X) * last * following):.2g}")


def _slope(loss: Penalty, length: float, X: Float[np.ndarray, "m n"]) -> float:
    """Return twice the derivative of the loss with respect to a residual column's squared length.

    It is a central difference, at a residual of X's shape whose columns all have this `length`. If
    the loss is flat there, the slope of the l21 norm is returned, which is 1 / length.
    """
    (m, n), traits = X.shape, loss.traits
    if traits.entrywise or traits.columnwise:  # The loss is a sum of equal terms: evaluate one.
        terms = m if traits.entrywise else 1
        errors, weight = np.full((1, 1), terms**-0.5), float(terms)
    else:
        errors, weight = np.random.default_rng(0).choice([-1.0, 1.0], (m, n)) / m**0.5, 1 / n
    low, high = (float(loss((errors * length * f).astype(X.dtype))) for f in (0.9, 1.1))
    return weight * (high - low) / (0.2 * length**2) or 1 / length
