"""`sweep`: solve ARM on a grid of parameters, for one data set or several."""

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
from arm_jax.clustering import RESTARTS, options_and_alpha, warn_about_data
from arm_jax.experiments._cells import Cells, Wanted
from arm_jax.experiments._engine import make_engine
from arm_jax.experiments._grid import make_grid
from arm_jax.experiments._labelled import Truth, as_truths
from arm_jax.experiments._names import with_short_names
from arm_jax.experiments._sweep_checkpoint import resume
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
    the loss, alpha, surrogate, loss, penalty. Each combination is a cell, and cells run in batches
    called chunks. Cells reuse the SVD of their data set, and cells that differ only in numeric
    parameters share a compiled program.

    Args:
        X: One data set, or a stack or list of them; a list may mix shapes.
        lam, rho, mu0, alpha: Each a number or a list. `preset` fills in those not given.
        labels: The true labels, for each cell's error, NMI and ARI; for several data sets, a
            vector for each. Outliers, with the label -1, are clustered but not scored or counted
            as a class. If the only labels are -1 and 1, or some are below -1, -1 is a class too.
        n_clusters: By default, the number of distinct labels.
        key, restarts: For k-means, as in `cluster`.
        keep_solutions: Keep each cell's whole `Solution`.
        chunk_size: The most cells in a chunk, and so between two checkpoints.
        memory_budget: Bytes of working memory on each device; by default a quarter of its
            memory. Chunks shrink to fit, down to one cell.
        checkpoint: A file that is rewritten after each chunk, and from which a rerun resumes.
        vectorize: Run each chunk as one program under `jax.vmap`, instead of one cell on each
            core. This is the default on accelerators.
        mesh: Devices, on one host or several, over which to spread each chunk. It implies
            `vectorize`.
        progress: Show a progress bar. By default it appears after two seconds.
        **options: The options of `solve`. Here `surrogate`, `loss` and `penalty` may be lists, or
            dicts that name their entries. Their parameters can be given by name, as in
            `scale=[0.5, 1, 2]`. If two parameters share a name, add a prefix: `surrogate__scale`,
            `penalty__scale`, `loss__scale`, `solver__lam` or `graph__alpha`.

    Returns:
        A `Sweep`: an array for each measure, with `best`, `plot`, `to_xarray` and `save`.

    >>> sweep(np.eye(3), lam=[0.1, 10.0], rho=[1.05, 1.1, 1.2]).rank
    array([[0, 0, 0],
           [3, 3, 3]], dtype=int32)
    """
    data, several = _as_data(X)
    given = {"lam": lam, "rho": rho, "mu0": mu0, "alpha": alpha} | options
    options = with_short_names(given)
    lam, scores_alpha = options["lam"], options["alpha"] is not None
    options, alpha = options_and_alpha(preset, **options)
    grid = make_grid(data[0].dtype, len(data) if several else None, alpha, options, given)
    if scores_alpha and labels is None:
        raise ValueError("alpha affects only the clustering error. Pass labels too, or drop alpha.")
    truths = _as_truths(labels, n_clusters, data, several)
    for index, truth in enumerate(truths):
        name = f"X[{index}]" if several else "X"
        warn_about_data(data[index], truth.k, preset if lam is None else None, name)
    mesh = as_flat_mesh(mesh)
    if vectorize is None:
        vectorize = jax.default_backend() != "cpu"
    vectorize = vectorize or mesh is not None
    wanted = Wanted(None, as_count(restarts, "restarts"), bool(keep_solutions))
    cells = Cells(data, truths, grid, wanted, as_key(key), vectorize)

    budget = memory_limit() / 4 if memory_budget is None else memory_budget
    check_range(budget, "memory_budget", POSITIVE, "Pass a number of bytes.")
    fitting = max(1, int(budget // cells.bytes_each)) * (mesh.size if mesh else 1)
    # The cells that run at the same time, in threads, may together use half of the memory.
    workers = int(memory_limit() // (2 * cells.bytes_each + 1))
    everything = grid.cells()
    engine = make_engine(chunk_size, min(len(everything), fitting), workers, vectorize, mesh)
    if checkpoint is not None:
        cells.result = resume(cells, checkpoint, engine.across_hosts)
    result = cells.result
    pending = [cell for cell in everything if np.any(result.status[cell] == PENDING)]
    engine.run(cells, pending, len(everything), "sweep", progress, checkpoint, result.save)

    if (failed := has_failed(result.status)).any():
        warn(
            f"Some cells failed ({count_statuses(result.status[failed])}); the others are valid. "
            "Find them in the result's status, and check their data and parameters."
        )
    return result


def _as_data(X: Any) -> tuple[list[Any], bool]:
    """Return the data sets in one dtype, and whether the user passed a list or a stack of them.

    A single data set that holds NaN is refused. If it is one of several, only its own cells fail.
    """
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
    """Return the true labels for each data set, from one vector for all or a vector for each."""
    if labels is None:
        if n_clusters is not None:
            raise ValueError("n_clusters serves only to score against labels. Pass labels too.")
        return []
    nested = several and np.iterable(labels) and np.ndim(next(iter(labels), 0)) == 1
    return as_truths(list(labels) if nested else [labels] * len(data), data, "labels", n_clusters)
