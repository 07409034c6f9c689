"""Solving many data sets of different shapes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
from jaxtyping import ArrayLike

from arm_jax.models.arm._solution import Solution
from arm_jax.models.arm._solve import OPTIONS, make_settings
from arm_jax.prox import Number, Penalty
from arm_jax.solver import as_data_sets, one_each, run_each, warn_if_failed

T = TypeVar("T")


def solve_many(
    Xs: Iterable[ArrayLike],
    lam: Number | Sequence[float],
    loss: str | Penalty = OPTIONS["loss"],
    *,
    n_shapes: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Solution]:
    """`solve` for each data set, sharing a few compiled programs and all of the CPU's cores.

    `lam` is one number, or one for each data set. The data sets are padded with zeros to a few
    common shapes, each of which is compiled once, and `n_shapes` limits their number. The default
    suits a single call. In repeated calls, more shapes pay off because they need less padding.
    Nothing is padded if the penalty acts on Z's entries, or if zeros could change the loss. The
    other options are those of `solve`, except `mesh`.

    Returns:
        A `Solution` for each data set.

    >>> [s.Z.shape for s in solve_many([[[1.0, 2.0, 3.0]], [[1.0, 0.0], [0.0, 1.0]]], lam=1.0)]
    [(3, 3), (2, 2)]
    """
    data, options = as_data_sets(Xs, "Xs"), {"lam": lam, "loss": loss, **options}
    solutions = solve_each(data, options, lambda _, solution: solution, n_shapes, progress)
    for index, solution in enumerate(solutions):
        warn_if_failed(solution.status, f"The run on Xs[{index}]")
    return jax.device_put(solutions)


def solve_each(
    data: list[Any],
    options: dict[str, Any],
    finish: Callable[[int, Solution], T],
    n_shapes: int | None,
    progress: bool | None,
    bytes_to_finish: int = 0,
) -> list[T]:
    """Solve each data set, and return the list of `finish(index, solution)`.

    `finish` runs in the thread that solved the data set, so that its work is parallel too.
    `bytes_to_finish` is the memory that it needs, which limits how many threads run at once.
    """
    if options.get("mesh") is not None:
        raise ValueError("mesh is not an option here. Pass it to solve or to sweep.")
    if not data:
        return []
    settings = [
        make_settings(X.dtype, **options | {"lam": lam}).for_data(X.shape)
        for X, lam in zip(data, one_each(options["lam"], "lam", len(data)), strict=True)
    ]
    largest = max(settings[0].bytes_needed(X.shape) for X in data) + bytes_to_finish
    return run_each(settings, [{"X": X} for X in data], finish, largest, n_shapes, progress)
