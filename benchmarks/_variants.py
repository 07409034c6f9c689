"""The automatic choice with one thing changed: new values for names in `arm_jax.clustering`."""

import math
from typing import Any

from arm_jax.clustering._agreement import agreement
from arm_jax.clustering._directions import _SHAPES
from arm_jax.clustering._jumps import counts_by_gap
from arm_jax.clustering._propose import _SOLVER_GRAPHS, _SVD_LINKS
from arm_jax.clustering._score import _POWERS

DEFAULT = "The default"


def _without(values: tuple[Any, ...], left_out: Any) -> tuple[Any, ...]:
    return tuple(each for each in values if each != left_out)


def _power(sign: str, power: float) -> dict[str, Any]:
    return {"_score._POWERS": _POWERS | {sign: power}}


def _without_halves(nodes: Any, ranked: Any, labels: Any, _: bool) -> float | None:
    return agreement(nodes, ranked, labels, resample=False)


OF_LABELS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "Prepare: outliers are never set aside": {"_search._FAR": 2},
    "Prepare: outliers from 3 times the median": {"_search._FAR_FACTOR": 3},
    "Propose: 4 values of λ": {"_lambdas._RANKS_TRIED": 4},
    "Propose: no λ for a drop in the spectrum": {"_lambdas._CLIFF": math.inf},
    "Propose: ranks up to 6 k": {"_lambdas._RANK_PER_CLUSTER": 6},
    "Propose: 9 k directions": {"_lambdas._DIRECTIONS_PER_CLUSTER": 9},
    **{
        f"Propose: no graph with α = {alpha}, {links or 'all'} links": {
            "_propose._SOLVER_GRAPHS": _without(_SOLVER_GRAPHS, (alpha, links))
        }
        for alpha, links in _SOLVER_GRAPHS
    },
    "Propose: no early stop": {"_lambdas._COSTLY_RANK": math.inf},
    "Propose: one run of k-means": {"_prepare._ROUGH_RESTARTS": 1},
    "Wider search: never": {"_automatic._LEAST_NODES": math.inf},
    "Wider search: also for samples close to their subspaces": {"_search._FLAT": -1},
    "Wider search: also after a wide gap": {"_search._WIDE_GAP": math.inf},
    "Wider search: not after a wide gap between uneven clusters": {"_search._EVEN": 0},
    "Wider search: no SVD with rescaled features": {"_directions._RESCALED": (False,)},
    "Wider search: no SVD of the samples as they are": {"_directions._RESCALED": (True,)},
    **{
        f"Wider search: no power {shape[2]:g}": {"_directions._SHAPES": _without(_SHAPES, shape)}
        for shape in _SHAPES
    },
    **{
        f"Wider search: no graph with {links} links": {
            "_propose._SVD_LINKS": _without(_SVD_LINKS, links)
        }
        for links in _SVD_LINKS
    },
    **{f"Score: no {sign}": _power(sign, 0) for sign in _POWERS},
    **{f"Score: twice the power of {x}": _power(x, 2 * power) for x, power in _POWERS.items()},
    "Score: 3 neighbours in the cut": {"_score._JUDGING_LINKS": 3},
    "Score: cuts under 0.1 count as clean": {"_score._LEAST_CUT": 0.1},
    "Combine: the best alone": {"_combine.voters": lambda ranking: [0]},
    "Combine: the ten best, of any source": {"_combine.voters": lambda ranking: list(range(10))},
}

OF_COUNT: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "The largest jump, also where clusters touch": {
        "_count.counts_near_communities": lambda spectra, _: counts_by_gap(spectra)
    },
    "No pull to the communities": {"_jumps._BELL_WIDTH": math.inf},
    "No leaning to higher counts": {"_jumps._LEANING": 0},
    "Communities from 12 links": {"_count._FEW_LINKS": 12},
    "Two samples make a cluster": {"_jumps._LEAST_PER_CLUSTER": 2},
    "Eigenvalues under 0.005 count as zero": {"_jumps._LEAST_EIGENVALUE": 5e-3},
    "One cluster whatever the agreement": {"_automatic._NO_AGREEMENT": math.inf},
    "Never one cluster": {"_automatic._NO_AGREEMENT": 0},
}

OF_WARNING: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "No halves": {"_automatic.agreement": _without_halves},
    "Two candidates are asked": {"_agreement._WITNESSES": 2},
    "Warning below 0.3": {"_doubts._LEAST_AGREEMENT": 0.3},
    "Warning below 0.5": {"_doubts._LEAST_AGREEMENT": 0.5},
}
