"""The variants that `benchmarks.ablation` compares: the automatic choice with one thing changed.

Each variant maps dotted names inside `arm_jax.clustering` to the values that replace them.
"""

import math
from typing import Any

from arm_jax.clustering.algorithm2 import estimate_by_eigengap
from arm_jax.clustering.combine import agreement
from arm_jax.clustering.propose._candidates import _SOLVER_GRAPHS, _SVD_LINKS
from arm_jax.clustering.propose._svd_embeddings import _RANKS_AND_POWERS
from arm_jax.clustering.score._factors import _POWERS

DEFAULT = "The default"
_SVDS = "propose._svd_embeddings"


def _without(values: tuple[Any, ...], left_out: Any) -> tuple[Any, ...]:
    return tuple(each for each in values if each != left_out)


def _power(factor: str, power: float) -> dict[str, Any]:
    return {"score._factors._POWERS": _POWERS | {factor: power}}


def _without_halves(nodes: Any, ranked: Any, labels: Any, _: bool) -> float | None:
    return agreement(nodes, ranked, labels, split_halves=False)


OF_LABELS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "Prepare: outliers are never set aside": {"_search._OUTLIER_DISTANCE": 2},
    "Prepare: outliers from 3 times the median": {"_search._OUTLIER_FACTOR": 3},
    "Propose: 4 values of λ": {"propose._lambdas.GRID_SIZE": 4},
    "Propose: no λ for a drop in the spectrum": {"propose._lambdas._SHARP_DROP": math.inf},
    "Propose: ranks up to 6 k": {"propose._lambdas._RANK_PER_CLUSTER": 6},
    "Propose: 9 k directions": {"prepare._solutions._DIRECTIONS_PER_CLUSTER": 9},
    **{
        f"Propose: no graph with α = {alpha}, {links or 'all'} links": {
            "propose._candidates._SOLVER_GRAPHS": _without(_SOLVER_GRAPHS, (alpha, links))
        }
        for alpha, links in _SOLVER_GRAPHS
    },
    "Propose: no early stop": {"prepare._solutions._COSTLY_RANK": math.inf},
    "Propose: one run of k-means": {"propose._candidates._RESTARTS_PER_CANDIDATE": 1},
    "Wider search: never": {"_automatic._LEAST_NODES": math.inf},
    "Wider search: also for samples close to their subspaces": {"_search._SUBSPACE_TOLERANCE": -1},
    "Wider search: also after a wide gap": {"_search._WIDE_GAP": math.inf},
    "Wider search: not after a wide gap between uneven clusters": {"_search._LEAST_BALANCE": 0},
    "Wider search: no SVD with rescaled features": {f"{_SVDS}._RESCALED": (False,)},
    "Wider search: no SVD of the samples as they are": {f"{_SVDS}._RESCALED": (True,)},
    **{
        f"Wider search: no power {shape[2]:g}": {
            f"{_SVDS}._RANKS_AND_POWERS": _without(_RANKS_AND_POWERS, shape)
        }
        for shape in _RANKS_AND_POWERS
    },
    **{
        f"Wider search: no graph with {links} links": {
            "propose._candidates._SVD_LINKS": _without(_SVD_LINKS, links)
        }
        for links in _SVD_LINKS
    },
    **{f"Score: no {factor}": _power(factor, 0) for factor in _POWERS},
    **{f"Score: twice the power of {x}": _power(x, 2 * power) for x, power in _POWERS.items()},
    "Score: 3 neighbours in the cut": {"score._factors._CUT_LINKS": 3},
    "Score: cuts under 0.1 count as clean": {"score._factors._LEAST_CUT": 0.1},
    "Combine: the best alone": {"combine._vote.voters": lambda _: [0]},
    "Combine: the ten best, of any source": {"combine._vote.voters": lambda _: list(range(10))},
}

OF_COUNT: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "The largest eigengap, also where clusters overlap": {
        "propose._count.estimate_by_eigengap": lambda spectra, *_: estimate_by_eigengap(spectra)
    },
    "No prior from the number of communities": {"propose._count._PRIOR_WIDTH": math.inf},
    "No preference for higher counts": {"propose._count._COUNT_POWER": 0},
    "Communities from 12 links": {"propose._count._SPARSE_LINKS": 12},
    "Two samples make a cluster": {"propose._count._LEAST_PER_CLUSTER": 2},
    "Eigenvalues under 0.005 count as zero": {"algorithm2._eigengaps._LEAST_EIGENVALUE": 5e-3},
    "One cluster whatever the agreement": {"_automatic._CHANCE_AGREEMENT": math.inf},
    "Never one cluster": {"_automatic._CHANCE_AGREEMENT": 0},
}

OF_WARNING: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "No split-half validation": {"_automatic.agreement": _without_halves},
    "Two candidates are compared": {"combine._agreement._COMPARED": 2},
    "Warning below 0.3": {"combine._agreement._LEAST_AGREEMENT": 0.3},
    "Warning below 0.5": {"combine._agreement._LEAST_AGREEMENT": 0.5},
}
