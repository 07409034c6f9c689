"""Solving and clustering many data sets of different shapes."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from arm_jax import _checks
from arm_jax._compile import inside_jit, tuned_jit
from arm_jax._parallel import map_in_flight
from arm_jax._progress import progress_bar
from arm_jax.clustering._affinity import ALPHA_RANGE
from arm_jax.clustering._cluster import Clustering, cluster, labels_of, warn_if_empty
from arm_jax.clustering._kmeans import RESTARTS, Labels
from arm_jax.clustering._presets import with_preset
from arm_jax.clustering._spectral import as_cluster_count
from arm_jax.prox._scalar import Number, Scalar
from arm_jax.solver import _padding
from arm_jax.solver._padding import Factorised, Shape
from arm_jax.solver._problem import Settings, make_settings
from arm_jax.solver._solution import Solution, warn_if_failed

T = TypeVar("T")
Data = Float[Array, "m n"]

_PADDED_SAMPLES = 2000  # Clustering a larger set takes longer than compiling for its own shape.


def solve_many(
    Xs: Iterable[ArrayLike],
    lam: Number | Sequence[float],
    loss: str = "l21",
    *,
    progress: bool | None = None,
    **options: Any,
) -> list[Solution]:
    """`solve` for each data set, sharing a few compiled programs and all of the CPU's cores.

    `lam` is one number, or one for each data set. The other options are those of `solve`.

    >>> [s.Z.shape for s in solve_many([np.eye(3), np.ones((2, 5))], lam=1.0)]
    [(3, 3), (5, 5)]
    """
    data = as_data_sets(Xs, "Xs")
    settings = _settings_for_each(data, lam, loss=loss, **options)

    def run(index: int, padded: Factorised, shape: Shape) -> Solution:
        return _padding.unpad(_solve(padded, settings[index]), shape)

    solutions = _for_each_padded(run, data, settings, "solve", progress)
    for index, solution in enumerate(solutions):
        warn_if_failed(solution.status, f"The run on Xs[{index}]")
    return solutions


def cluster_many(
    Xs: Iterable[ArrayLike],
    n_clusters: int | Sequence[int] | None,
    *,
    preset: str | None = None,
    lam: Number | Sequence[float] | str | None = None,
    key: ArrayLike = 0,
    restarts: int = RESTARTS,
    progress: bool | None = None,
    **options: Any,
) -> list[Clustering]:
    """`cluster` for each data set, sharing a few compiled programs and all of the CPU's cores.

    `n_clusters` and `lam` are each one value, or one for each data set. The other options are
    those of `cluster`.
    """
    data = as_data_sets(Xs, "Xs")
    counts = one_each(n_clusters, "n_clusters", len(data))
    chosen = with_preset(preset, lam=lam, **options)
    if not _can_pad(data, counts, chosen):
        clusterings = []
        with progress_bar(len(data), "cluster", "set", progress) as bar:
            for X, k, weight in zip(data, counts, one_each(lam, "lam", len(data)), strict=True):
                shared = {"preset": preset, "key": key, "restarts": restarts, **options}
                clusterings.append(cluster(X, k, lam=weight, **shared))
                bar.update()
        return clusterings

    counts = [as_cluster_count(k, X.shape[1]) for k, X in zip(counts, data, strict=True)]
    alpha = chosen.pop("alpha")
    alphas = [_checks.as_scalar(alpha, "alpha", X.dtype, *ALPHA_RANGE) for X in data]
    settings = _settings_for_each(data, **chosen)
    key, restarts = _checks.as_key(key), _checks.as_count(restarts, "restarts")

    def run(index: int, padded: Factorised, shape: Shape) -> Clustering:
        k, capacity = np.int32(counts[index]), min(max(counts), padded.X.shape[1])
        solution, labels = _solve_and_label(
            padded, settings[index], alphas[index], k, key, capacity, restarts
        )
        labels, alpha = jax.device_put((np.asarray(labels)[: shape.n], alphas[index]))
        return Clustering(labels, _padding.unpad(solution, shape), alpha)

    clusterings = _for_each_padded(run, data, settings, "cluster", progress)
    for index, clustering in enumerate(clusterings):
        warn_if_failed(clustering.solution.status, f"The run on Xs[{index}]")
        warn_if_empty(clustering.solution)
    return clusterings


def as_data_sets(Xs: Any, name: str, *, finite: bool = True) -> list[Data]:
    """Concrete matrices, from a list of them or a stack."""
    if _checks.is_traced(Xs) or inside_jit():
        raise TypeError(
            f"{name} is processed from the host, which cannot be done under jit, vmap or grad. "
            "There, use jax.vmap over solve or cluster."
        )
    if not isinstance(Xs, Iterable) or getattr(Xs, "ndim", None) == 2:
        raise TypeError(f"{name} must hold several matrices. Put a single one in a list.")
    return [_checks.as_matrix(X, f"{name}[{index}]", finite=finite) for index, X in enumerate(Xs)]


def _can_pad(data: list[Data], counts: list[Any], options: dict[str, Any]) -> bool:
    """Whether this is plain Algorithm 2, with nothing to choose, on moderate sizes."""
    plain = {"alpha", *(field.name for field in dataclasses.fields(Settings))} - {"mesh"}
    return (
        not isinstance(options.get("lam", "auto"), str)
        and options.keys() <= plain
        and all(k is not None for k in counts)
        and all(X.shape[1] <= _PADDED_SAMPLES for X in data)
    )


def one_each(value: Any, name: str, count: int) -> list[Any]:
    if np.ndim(value) == 0:
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} has {len(value)} values for {count} data sets. Pass one value, or one for "
            "each; arm_jax.sweep tries every value on every data set."
        )
    return list(value)


def _settings_for_each(data: list[Data], lam: Any, **options: Any) -> list[Settings]:
    if options.get("mesh") is not None:
        raise ValueError("mesh is not an option here. Pass it to solve or to sweep.")
    weights = one_each(lam, "lam", len(data))
    settings = [make_settings(X.dtype, w, **options) for X, w in zip(data, weights, strict=True)]
    for X, each in zip(data, settings, strict=True):
        each.check_memory(X.shape)
    return settings


def _for_each_padded(
    run: Callable[[int, Factorised, Shape], T],
    data: list[Data],
    settings: list[Settings],
    name: str,
    progress: bool | None,
) -> list[T]:
    if not data:
        return []
    shapes = [_padding.shape_of(X, each) for X, each in zip(data, settings, strict=True)]
    padded = _padding.plan_shapes(shapes, settings[0])

    def work(index: int) -> T:
        factorised = _padding.factorise_padded(data[index], settings[index], padded[index])
        return run(index, factorised, shapes[index])

    # One set of each shape goes first, so that the programs compile side by side.
    seen: collections.Counter[Shape] = collections.Counter()
    turns = []
    for shape in padded:
        turns.append(seen[shape])
        seen[shape] += 1
    order = sorted(range(len(data)), key=turns.__getitem__)
    largest = max(settings[0].bytes_needed((shape.m, shape.n)) for shape in seen)
    results: dict[int, T] = {}
    with progress_bar(len(data), name, "set", progress) as bar:
        finished = map_in_flight(work, order, _checks.memory_limit() // (2 * largest))
        for index, result in zip(order, finished, strict=True):
            results[index] = result
            bar.update()
    return [results[index] for index in range(len(data))]


def _label(
    data: Factorised,
    settings: Settings,
    alpha: Scalar,
    n_clusters: Int[Array, ""],
    key: PRNGKeyArray,
    capacity: int,
    restarts: int,
) -> tuple[Solution, Labels]:
    solution = _padding.solve_factorised(data, settings)
    return solution, labels_of(solution, alpha, n_clusters, key, capacity, restarts)


_solve = tuned_jit(_padding.solve_factorised)
_solve_and_label = tuned_jit(_label, static_argnums=(5, 6))
