"""`run_model`, through which every model runs.

A model is an iterative method with its settings. Data is "scaled" once it has been normalised or
factorised by `model.scale`.

Under a JAX transformation, the whole run is traced. Concrete data, if the model allows it, is
scaled and padded with zeros in NumPy ("on the host"), so that similar shapes share a compiled
program, and the result is cut back to the true shape. With a mesh, the data is sharded over its
devices instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from arm_jax._core import (
    full_precision,
    is_abstract,
    is_transformed,
    on_host,
    one_blas_thread,
    placed_like,
    tuned_jit,
    typed_mesh,
)
from arm_jax.prox import scans_a_grid
from arm_jax.solver import _programs
from arm_jax.solver._execution import Data, Sizes
from arm_jax.solver._model import Model
from arm_jax.solver._padding import padded_shapes, resized
from arm_jax.solver._sharding import keep_spread, spread
from arm_jax.solver._status import warn_if_failed

R = TypeVar("R")

# A progress bar needs extra programs, so by default a run gets one only if it is estimated to take
# at least this many seconds, or if its model gives no estimate.
_LONG_RUN = 2.0
# A problem within both limits (entries of its largest array, estimated seconds) is compiled without
# optimisation, because optimising its program would take as long as a hundred runs. The exception
# is a surrogate from `from_function`, whose prox scans a grid and would be slow.
_SMALL_ENTRIES, _BRIEF_RUN = 2560, 0.021


def run_model(model: Model[R], data: Data, progress: bool | None = None, runs: float = 1) -> R:
    """Run the model on data that has been checked, and warn if the run fails.

    `runs` is how many similar calls the caller will make. Each repeats the work that is wasted on
    padding, so with more runs the data is padded less.
    """
    return _off_the_users_mesh(_run_model, model, data, progress=progress, runs=runs)


def _run_model(model: Model[R], data: Data, progress: bool | None, runs: float) -> R:
    sizes = model.execution.sizes(data)
    placed = spread(model, data)
    if is_abstract(model, placed):
        result = _programs.transformable(model, placed)
    else:
        with _threads_for(model, sizes):
            if _suits_the_host(model, placed):
                result = jax.device_put(prepare(model, data, runs).run(model, progress))
            else:
                scaled = _scale(model, placed)
                result = jax.block_until_ready(_run_scaled(model, scaled, sizes, progress))
    warn_if_failed(result.status, f"The run of {model.name}")  # type: ignore[attr-defined]
    if model.mesh is None:
        return result
    axis = model.execution.sharded_axis(sizes)  # `spread` may have padded it.
    return resized(model, result, {axis: sizes[axis]})


def start_model(model: Model[Any], data: Data) -> tuple[Any, Any]:
    """Return the run's constants and its first state, unpadded, for a loop that the user writes."""
    return _off_the_users_mesh(_start_model, model, data)


def _start_model(model: Model[Any], data: Data) -> tuple[Any, Any]:
    return _start(model, spread(model, data, pad=False))


def _off_the_users_mesh(
    function: Callable[..., R], model: Model[Any], data: Data, **static: Any
) -> R:
    """Call `function(model, data)` with the model's mesh, even if the user has set another.

    A model flattens its mesh to one axis, and JAX refuses arrays on that mesh while a different one
    is in force through `jax.set_mesh`. The result is moved back to the user's mesh.
    """
    if model.mesh is None or typed_mesh(data if is_transformed() else ()).empty:
        return function(model, data, **static)
    if is_transformed():
        return _compiled(function, tuple(static.items()), model, data)
    with jax.set_mesh(None):
        result = function(model, data, **static)
    return jax.device_put(result, placed_like(data, result, jax.sharding.get_mesh()))


@tuned_jit
@full_precision
def _start(model: Model[Any], data: Data) -> tuple[Any, Any]:
    problem, state = model.start(_scale(model, data))
    return problem, keep_spread(model, state)


def run_scaled(model: Model[R], padded: Any) -> R:
    """Run the model on `Prepared.padded`, under any transformation. The result is still padded."""
    return _programs.transformable(model, padded, is_scaled=True)


def on_host_or_compiled(function: Callable[..., R]) -> Callable[..., R]:
    """Decorate a `function(model, data, **static)` that is written for both NumPy and JAX.

    Concrete data is passed as NumPy arrays, so that a new shape costs no compilation. If the data
    is traced or sharded, or the model names no arrays to pad, the function is instead compiled as
    one program.
    """

    @functools.wraps(function)
    def call(model: Model[Any], data: Data, **static: Any) -> R:
        if _suits_the_host(model, data):
            return function(*on_host((model, data)), **static)
        return _compiled(function, tuple(static.items()), model, data)

    return call


@functools.partial(tuned_jit, static_argnums=(0, 1))
@full_precision
def _compiled(function: Callable[..., R], static: Any, model: Model[Any], data: Data) -> R:
    return function(model, data, **dict(static))


@on_host_or_compiled
def _scale(model: Model[Any], data: Data) -> Any:
    return keep_spread(model, model.scale(**data))


class Prepared(Generic[R]):
    """Concrete data that is scaled and padded once, to be solved with many parameter values.

    A caller that has the result of the model's `scale` already can pass it as `scaled`.
    """

    def __init__(self, model: Model[R], data: Data, sizes: Sizes, scaled: Any = None) -> None:
        self.scaled = on_host(_scale(model, data)) if scaled is None else scaled
        self.padded = resized(model, self.scaled, sizes)
        self._model, self._sizes = model, model.execution.sizes(data)

    def run(self, model: Model[R], progress: bool | None = False) -> R:
        """Solve the data, and return the result as NumPy arrays.

        `model` may differ from the one that prepared the data only in pytree leaves, such as lam.
        """
        return self.unpad(_run_scaled(model, self.padded, self._sizes, progress))

    def unpad(self, result: R) -> R:
        cut = resized(self._model, on_host(result), self._sizes)
        return self._model.execution.restore(cut, self.scaled)


def prepare(model: Model[R], data: Data, runs: float = 1) -> Prepared[R]:
    """Scale one data set, and pad it as much as suits that many runs."""
    return Prepared(model, data, *plan_sizes(model, [data], runs=runs))


def plan_sizes(
    model: Model[Any], data: Sequence[Data], *, runs: float = 1, most: int | None = None
) -> list[Sizes]:
    """Choose the padded sizes of each data set, with at most `most` different ones in all.

    `runs` is how often each data set will be solved. If the model cannot pad one of the data sets,
    all keep their true sizes.
    """
    exact = [model.execution.sizes(each) for each in data]
    if not all(map(model.execution.may_pad, exact)):
        return exact
    axes = [axis for axis, size in exact[0].items() if size]

    def seconds(shapes: np.ndarray) -> np.ndarray:
        sizes = dict(zip(axes, np.moveaxis(shapes, -1, 0), strict=True))
        return model.execution.work(exact[0] | sizes).seconds

    shapes = [[each[axis] for axis in axes] for each in exact]
    padded = padded_shapes(shapes, seconds, runs=runs, most=most)
    return [exact[0] | dict(zip(axes, shape, strict=True)) for shape in padded]


def _suits_the_host(model: Model[Any], data: Data) -> bool:
    """Whether to prepare the data in NumPy, which pays only if it can then be padded."""
    return bool(model.execution.axes) and model.mesh is None and not is_abstract(model, data)


def _run_scaled(model: Model[R], scaled: Any, sizes: Sizes, progress: bool | None) -> R:
    work = model.execution.work(sizes)
    if progress is None and work is not None and work.seconds < _LONG_RUN:
        progress = False
    # Under `jax_debug_nans` the run stays one program, so that it can be repeated without `jit`.
    if progress is not False and not jax.debug_nans.value:
        return _programs.step_by_step(model, scaled, progress)
    brief = work is not None and work.seconds <= _BRIEF_RUN and not scans_a_grid(model)
    small = brief and max(map(np.size, jax.tree.leaves(scaled))) <= _SMALL_ENTRIES
    return (_programs.in_one_piece_unoptimised if small else _programs.in_one_piece)(model, scaled)


def _threads_for(model: Model[Any], sizes: Sizes) -> Any:
    """Limit BLAS to one thread, unless the model factorises large matrices or its cost is unknown.

    Idle BLAS threads busy-wait, which takes the cores away from XLA.
    """
    work = model.execution.work(sizes)
    return one_blas_thread(np.inf if work is None else work.factorised)
