"""Solve many problems in a pool of threads, one problem on each core.

A problem is a data set and a model, which is an iterative method with its settings.
"""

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

# A caller who limits the number of shapes will reuse the compiled programs. Told to expect this
# many runs, `plan_sizes` minimises the padding instead of the compile time.
_MANY_RUNS = 1e9


def run_each(
    models: Sequence[Model[R]],
    data: Sequence[Data],
    finish: Callable[[int, R], T],
    bytes_each: float,
    n_shapes: int | None = None,
    progress: bool | None = None,
) -> list[T]:
    """Run each model on its data, and return `finish(index, result)` for each.

    The models must differ only in their pytree leaves, such as lam, and not in static settings. If
    they allow it, the data sets are padded with zeros to at most `n_shapes` shapes, so that they
    share compiled programs. `finish` runs in the thread that solved the problem, and can reduce a
    large result before the next one is made. `bytes_each` is the memory that one problem needs.
    """
    most = None if n_shapes is None else as_count(n_shapes, "n_shapes")
    sizes = plan_sizes(models[0], data, runs=_MANY_RUNS if most else 1, most=most)

    def work(index: int) -> tuple[int, T]:
        model = models[index]
        return index, finish(index, Prepared(model, data[index], sizes[index]).run(model))

    # Start with one data set of each shape, so that the programs compile in parallel. Then take
    # the longest runs first, so that no core is left with a long run at the end.
    first = {tuple(each.values()): index for index, each in enumerate(sizes)}.values()
    seconds = [models[0].execution.work(each).seconds for each in sizes]
    order = sorted(range(len(data)), key=lambda index: (index not in first, -seconds[index]))
    with progress_bar(len(data), models[0].name, "set", progress) as bar:
        results = dict(run_many(work, order, bytes_each, bar))
    return [results[index] for index in range(len(data))]


def run_many(
    work: Callable[[S], T], items: Sequence[S], bytes_each: float, bar: Any = None
) -> list[T]:
    """Return `work(item)` for each item, computed in parallel and counted on the progress bar.

    As many items run at once as there are cores, or fewer if the memory could not hold twice
    `bytes_each` for each. On a CPU this is faster than `vmap`, whose loop runs on a single core.
    On an accelerator, the items run one at a time.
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
    """Check a list of matrices, or a three-dimensional stack, and return the matrices as a list.

    `finite` refuses NaN and inf. With `sparse`, large sparse matrices are not made dense.
    """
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
    """Return `count` values, one for each data set, from a single value or from a list of them."""
    if np.ndim(value) == 0:
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} has {len(value)} values for {count} data sets. Pass one value, or one for "
            "each; arm_jax.sweep tries every value on every data set."
        )
    return list(value)
