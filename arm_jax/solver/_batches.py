"""Running many problems from the host."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float

from arm_jax._core import (
    as_count,
    as_samples,
    as_sparse,
    is_abstract,
    map_in_flight,
    memory_limit,
    progress_bar,
    stays_sparse,
)
from arm_jax.solver._execution import Data
from arm_jax.solver._model import Model
from arm_jax.solver._runner import Prepared, plan_sizes

R = TypeVar("R")
S = TypeVar("S")
T = TypeVar("T")

_MANY_RUNS = 1e9  # Who asks for a number of shapes will call again, so no waste is worth it.


def run_each(
    models: Sequence[Model[R]],
    data: Sequence[Data],
    finish: Callable[[int, R], T],
    bytes_each: float,
    n_shapes: int | None = None,
    progress: bool | None = None,
) -> list[T]:
    """`finish(index, result)` for each model and its data, on the core that ran it.

    The models differ only in their numbers, and share a few programs: `n_shapes` at most.
    """
    most = None if n_shapes is None else as_count(n_shapes, "n_shapes")
    sizes = plan_sizes(models[0], data, runs=_MANY_RUNS if most else 1, most=most)

    def work(index: int) -> tuple[int, T]:
        model = models[index]
        return index, finish(index, Prepared(model, data[index], sizes[index]).run(model))

    # One set of each shape first, so that programs compile axis by axis; the smallest last.
    first = {tuple(each.values()): index for index, each in enumerate(sizes)}.values()
    seconds = [models[0].execution.work(each).seconds for each in sizes]
    order = sorted(range(len(data)), key=lambda index: (index not in first, -seconds[index]))
    with progress_bar(len(data), models[0].name, "set", progress) as bar:
        results = dict(run_many(work, order, bytes_each, bar))
    return [results[index] for index in range(len(data))]


def run_many(
    work: Callable[[S], T], items: Sequence[S], bytes_each: float, bar: Any = None
) -> list[T]:
    """`work` for each item, one a core as far as memory allows, counted on a progress bar.

    On a CPU this beats `vmap`, which runs one loop at a time.
    """
    results = []
    for result in map_in_flight(work, items, int(memory_limit() // (2 * bytes_each + 1))):
        results.append(result)
        if bar is not None:
            bar.update()
    return results


def as_data_sets(
    Xs: Any, name: str, *, finite: bool = True, sparse: bool = False
) -> list[Float[Array, "_ _"]]:
    """Concrete matrices, from a list of them or a stack. `sparse` keeps large sparse ones so."""
    if is_abstract(Xs):
        raise TypeError(
            f"{name} is processed on the host, which cannot be done under jit, vmap or grad. "
            "There, use jax.vmap over solve or cluster."
        )
    if not isinstance(Xs, Iterable) or getattr(Xs, "ndim", None) == 2:
        raise TypeError(f"{name} must hold several matrices. Put a single one in a list.")
    named = {f"{name}[{index}]": X for index, X in enumerate(Xs)}
    return [
        as_sparse(X, each) if sparse and stays_sparse(X) else as_samples(X, each, finite=finite)
        for each, X in named.items()
    ]


def one_each(value: Any, name: str, count: int) -> list[Any]:
    """A value for each of `count` data sets, from one for all or a list."""
    if np.ndim(value) == 0:
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} has {len(value)} values for {count} data sets. Pass one value, or one for "
            "each; arm_jax.sweep tries every value on every data set."
        )
    return list(value)
