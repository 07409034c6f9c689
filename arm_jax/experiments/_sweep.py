"""Grids of parameters, on one data set or several."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from arm_jax._core import (
    POSITIVE,
    as_count,
    as_key,
    as_samples,
    check_range,
    memory_limit,
    warn,
)
from arm_jax.clustering import RESTARTS, options_and_alpha, warn_of_doubts
from arm_jax.experiments import _checkpoint
from arm_jax.experiments._cells import Cells, Wanted
from arm_jax.experiments._engine import Engine, make_engine
from arm_jax.experiments._grid import make_grid
from arm_jax.experiments._labelled import Truth, as_truths
from arm_jax.experiments._names import without_own_prefixes
from arm_jax.experiments._sweep_result import PENDING, Sweep
from arm_jax.solver import as_data_sets, as_flat_mesh, count_statuses, has_failed

Values = ArrayLike | Sequence[float] | None


def sweep(
    X: ArrayLike | Sequence[ArrayLike],
    lam: Values = None,
    *,
    rho: Values = None,
    mu0: Values = None,
    alpha: Values = None,
    preset: str | None = None,
    labels: Any = None,
    n_clusters: int | Sequence[int] | None = None,
    key: ArrayLike = 0,
    restarts: int = RESTARTS,
    keep_solutions: bool = False,
    chunk_size: int | None = None,
    memory_budget: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    vectorize: bool | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve, and with `labels` also cluster, for every combination of the listed values.

    Each list becomes an axis, in the order dataset, lam, rho, mu0, parameters of the surrogate and
    the loss, alpha, surrogate, loss, penalty. Each data set is factorised once, and cells that
    differ only in numbers share a compiled program.

    Args:
        X: One data set, or a stack or list of them; a list may mix shapes.
        lam, rho, mu0, alpha: Each a number or a list. `preset` fills in those not given.
        labels: The true labels, for each cell's error, NMI and ARI; for several data sets, a
            vector for each. Outliers, with the label -1, are clustered but not scored or counted
            as a class.
        n_clusters: By default, the number of distinct labels.
        key, restarts: For k-means, as in `cluster`.
        keep_solutions: Keep each cell's whole `Solution`.
        chunk_size: The cells to run between checkpoints.
        memory_budget: Bytes of working memory on each device; by default a quarter of it all.
            Chunks shrink to fit, down to one cell.
        checkpoint: A file that is rewritten after each chunk, and from which a rerun resumes.
        vectorize: Run a chunk as `vmap` lanes, not one cell a core. The default on accelerators.
        mesh: Devices, on one host or several, over which to spread the lanes.
        progress: Show a progress bar. By default it appears after two seconds.
        **options: Those of `solve`, where `surrogate`, `loss` and `penalty` may be lists, or
            dicts that name them; and their parameters by name, such as `scale=[0.5, 1, 2]`.
            Where two things have a parameter of one name, say whose is meant: `surrogate__scale`,
            `penalty__scale`, `loss__scale`, `solver__lam` or `graph__alpha`.

    Returns:
        A `Sweep`: an array for each measure, with `best`, `plot`, `to_xarray` and `save`.

    >>> sweep(np.eye(3), lam=[0.1, 10.0], rho=[1.05, 1.1, 1.2]).rank
    array([[0, 0, 0],
           [3, 3, 3]], dtype=int32)
    """
    data, several = _as_data(X)
    given = {"lam": lam, "rho": rho, "mu0": mu0, "alpha": alpha} | options
    options = without_own_prefixes(given)
    lam, scores_alpha = options["lam"], options["alpha"] is not None
    options, alpha = options_and_alpha(preset, **options)
    grid = make_grid(data[0].dtype, len(data) if several else None, alpha, options, given)
    if scores_alpha and labels is None:
        raise ValueError("alpha affects only the clustering error. Pass labels too, or drop alpha.")
    truths = _as_truths(labels, n_clusters, data, several)
    for index, truth in enumerate(truths):
        name = f"X[{index}]" if several else "X"
        warn_of_doubts(data[index], truth.k, preset if lam is None else None, name)
    mesh = as_flat_mesh(mesh)
    vectorize = jax.default_backend() != "cpu" if vectorize is None else vectorize
    in_lanes = mesh is not None or vectorize
    wanted = Wanted(None, as_count(restarts, "restarts"), bool(keep_solutions))
    cells = Cells(data, truths, grid, wanted, as_key(key), in_lanes)

    engine = _engine(cells, chunk_size, memory_budget, in_lanes, mesh)
    if checkpoint is not None:
        cells.result = _checkpoint.resume(cells, checkpoint, engine.across_hosts)
    result, everything = cells.result, grid.cells()
    pending = [cell for cell in everything if np.any(result.status[cell] == PENDING)]
    save = None if checkpoint is None else functools.partial(result.save, checkpoint)
    engine.run(cells, pending, len(everything), "sweep", progress, save)

    if (failed := has_failed(result.status)).any():
        warn(
            f"Some cells failed ({count_statuses(result.status[failed])}); the others are valid. "
            "Find them in the result's status, and check their data and parameters."
        )
    return result


def _as_data(X: Any) -> tuple[list[Any], bool]:
    """The data sets, and whether they form an axis. There, NaN fails only its own cells."""
    first = X[0] if isinstance(X, list | tuple) and X else None
    several = getattr(X, "ndim", None) == 3 or (first is not None and np.ndim(first) == 2)
    if not several:
        return as_data_sets([as_samples(X, "X")], "X"), False
    data = as_data_sets(X, "X", finite=False)
    if not data:
        raise ValueError("X is an empty stack. Pass at least one data set.")
    dtype = np.result_type(*{each.dtype for each in data})
    return [each.astype(dtype, copy=False) for each in data], True


def _as_truths(labels: Any, n_clusters: Any, data: list[Any], several: bool) -> list[Truth]:
    if labels is None:
        if n_clusters is not None:
            raise ValueError("n_clusters serves only to score against labels. Pass labels too.")
        return []
    nested = several and np.iterable(labels) and np.ndim(next(iter(labels), 0)) == 1
    return as_truths(list(labels) if nested else [labels] * len(data), data, "labels", n_clusters)


def _engine(
    cells: Cells, chunk_size: int | None, budget: float | None, in_lanes: bool, mesh: Mesh | None
) -> Engine:
    budget = memory_limit() / 4 if budget is None else budget
    check_range(budget, "memory_budget", POSITIVE, "Pass a number of bytes.")
    fitting = max(1, int(budget // cells.bytes_each)) * (mesh.size if mesh else 1)
    workers = int(memory_limit() // (2 * cells.bytes_each + 1))
    return make_engine(chunk_size, min(len(cells.grid.cells()), fitting), workers, in_lanes, mesh)
