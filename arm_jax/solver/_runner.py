"""The one way to run a model: on the host or traced, padded, sharded, with a progress bar."""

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

_LONG_RUN = 2.0  # Seconds, as estimated, from which a progress bar is worth its extra programs.
# With no larger array and no longer run, optimising the program takes as long as a hundred runs.
_SMALL_ENTRIES, _BRIEF_RUN = 2560, 0.021


def run_model(model: Model[R], data: Data, progress: bool | None = None, runs: float = 1) -> R:
    """The model's result for checked data. On the host its padding suits `runs` such calls."""
    return _off_the_users_mesh(_run_model, model, data, progress=progress, runs=runs)


def _run_model(model: Model[R], data: Data, progress: bool | None, runs: float) -> R:
    sizes = model.execution.sizes(data)
    placed = spread(model, data)
    if is_abstract(model, placed):
        result = _programs.transformable(model, placed)
    else:
        with _threads_for(model, sizes):
            if _suits_the_host(model, placed):
                prepared = Prepared(model, data, *plan_sizes(model, [data], runs=runs))
                result = jax.device_put(prepared.run(model, progress))
            else:
                scaled = _scale(model, placed)
                result = jax.block_until_ready(_run_scaled(model, scaled, sizes, progress))
    warn_if_failed(result.status, f"The run of {model.name}")  # type: ignore[attr-defined]
    if model.mesh is None:
        return result
    axis = model.execution.sharded_axis(sizes)
    return resized(model, result, {axis: sizes[axis]})


def start_model(model: Model[Any], data: Data) -> tuple[Any, Any]:
    """The problem and the first state, without padding, for a loop of the caller's own."""
    return _off_the_users_mesh(_start_model, model, data)


def _start_model(model: Model[Any], data: Data) -> tuple[Any, Any]:
    return _start(model, spread(model, data, pad=False))


def _off_the_users_mesh(
    function: Callable[..., R], model: Model[Any], data: Data, **static: Any
) -> R:
    """A model has its own mesh of one axis, which JAX refuses while the user's mesh is in force."""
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
    """The padded result for `Prepared.padded`, under any transformation."""
    return _programs.transformable(model, padded, is_scaled=True)


def on_host_or_compiled(function: Callable[..., R]) -> Callable[..., R]:
    """`function(model, data, **static)`: with NumPy arrays if it can be, or else as one program."""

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
    """Concrete data, scaled and padded once, for any models that differ only in their numbers."""

    def __init__(self, model: Model[R], data: Data, sizes: Sizes, scaled: Any = None) -> None:
        self.scaled = on_host(_scale(model, data)) if scaled is None else scaled
        self.padded = resized(model, self.scaled, sizes)
        self._model, self._sizes = model, model.execution.sizes(data)

    def run(self, model: Model[R], progress: bool | None = False) -> R:
        """The result, in NumPy."""
        return self.unpad(_run_scaled(model, self.padded, self._sizes, progress))

    def unpad(self, result: R) -> R:
        cut = resized(self._model, on_host(result), self._sizes)
        return self._model.execution.restore(cut, self.scaled)


def prepare(model: Model[R], data: Data, runs: float = 1) -> Prepared[R]:
    return Prepared(model, data, *plan_sizes(model, [data], runs=runs))


def plan_sizes(
    model: Model[Any], data: Sequence[Data], *, runs: float = 1, most: int | None = None
) -> list[Sizes]:
    """The sizes at which to run each data set `runs` times, with at most `most` different ones."""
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
    """Only padding gains from the host: there many shapes can be made into one."""
    return bool(model.execution.axes) and model.mesh is None and not is_abstract(model, data)


def _run_scaled(model: Model[R], scaled: Any, sizes: Sizes, progress: bool | None) -> R:
    work = model.execution.work(sizes)
    if progress is None and work is not None and work.seconds < _LONG_RUN:
        progress = False
    if progress is not False and not jax.debug_nans.value:
        return _programs.step_by_step(model, scaled, progress)
    brief = work is not None and work.seconds <= _BRIEF_RUN and not scans_a_grid(model)
    small = brief and max(map(np.size, jax.tree.leaves(scaled))) <= _SMALL_ENTRIES
    return (_programs.in_one_piece_unoptimised if small else _programs.in_one_piece)(model, scaled)


def _threads_for(model: Model[Any], sizes: Sizes) -> Any:
    work = model.execution.work(sizes)
    return one_blas_thread(np.inf if work is None else work.factorised)
