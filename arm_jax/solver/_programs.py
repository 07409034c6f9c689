"""The three ways to compile the run of a model, which is an iterative method with its settings.

`in_one_piece` is a single program. `step_by_step` returns to Python every few steps, for a progress
bar. `transformable` carries the rules for `vmap` and for derivatives. All take the same steps.
"""

import functools
import time
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from arm_jax._core import batched_like, full_precision, progress_bar, tuned_jit
from arm_jax.solver import _loop
from arm_jax.solver._execution import Data
from arm_jax.solver._model import Model
from arm_jax.solver._result import Run
from arm_jax.solver._sharding import keep_spread
from arm_jax.solver._status import Status, has_failed
from arm_jax.solver._vmap import frozen_unless, in_turn_under_vmap

R = TypeVar("R")

# The time, and the fewest steps, between updates of a progress bar. A running program cannot be
# interrupted, so Ctrl-C also takes effect at these updates.
_UPDATE_SECONDS, _FEWEST_STEPS = 0.1, 5


@full_precision
def _begin(model: Model[Any], scaled: Any) -> tuple[Any, Run]:
    problem, state = model.start(scaled)
    return problem, _loop.begin(model, problem, keep_spread(model, state))


@full_precision
def _finish(model: Model[R], problem: Any, run: Run) -> R:
    return model.finish(problem, _loop.checked_for_nan(run))


@full_precision
def _in_one_piece(model: Model[R], scaled: Any) -> R:
    problem, run = _begin(model, scaled)
    return _finish(model, problem, _loop.to_the_end(model, problem, run))


in_one_piece = tuned_jit(_in_one_piece)
in_one_piece_unoptimised = tuned_jit(_in_one_piece, optimised=False)

_begin_program, _finish_program = tuned_jit(_begin), tuned_jit(_finish)
_advance_in_place = tuned_jit(full_precision(_loop.advance), donate_argnums=2)


def step_by_step(model: Model[R], scaled: Any, progress: bool | None) -> R:
    """Run the model a few steps at a time, and update a progress bar in between."""
    model = jax.device_put(model)  # NumPy arrays would be copied to the device in every call.
    problem, run = _begin_program(model, scaled)
    steps = _FEWEST_STEPS
    with progress_bar(model.max_iter, model.name, "step", progress) as bar:
        while int(run.status) == Status.MAX_ITER and (done := int(run.n_iter)) < model.max_iter:
            until: Any = np.int32(min(done + steps, model.max_iter))
            started = time.perf_counter()
            run = _advance_in_place(model, problem, run, until)
            bar.update(int(run.n_iter) - done)
            steps = max(
                _FEWEST_STEPS, int(steps * _UPDATE_SECONDS / (time.perf_counter() - started))
            )
    return _finish_program(model, problem, run)


@functools.partial(tuned_jit, static_argnames="is_scaled")
def transformable(model: Model[R], data: Any, *, is_scaled: bool = False) -> R:
    """Run the model in a form that works under `jit`, `vmap`, `grad` and their compositions.

    `is_scaled` says that `data` has already been normalised or factorised by `model.scale`.
    """
    return _run(is_scaled, model, data)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def _run(is_scaled: bool, model: Model[R], data: Any) -> tuple[R, Run]:
    """Return the result, and the step count and status, which the derivative rule needs."""
    problem, run = _begin(model, data if is_scaled else model.scale(**data))
    # The loop needs its own `full_precision`: `vmap` traces it again after this function has
    # returned, when the decorator above no longer applies.
    loop = in_turn_under_vmap(full_precision(_loop.to_the_end), model.execution.has_inner_loops)
    run = _loop.checked_for_nan(loop(model, problem, run))
    results = model.finish(problem, run), run._replace(state=None, history=None)
    return batched_like(run.status, results)


@functools.partial(_run.defjvp, symbolic_zeros=True)
@full_precision
def _run_jvp(is_scaled: bool, primals: tuple[Model[Any], Data], tangents: Any) -> Any:
    """Run first, and then replay the same steps with their derivatives.

    The first run tells how many steps to replay, and whether the run fails. A failed run gets the
    derivative zero, because its NaN would spoil the gradient of every parameter that it shares
    with other runs, as in a `vmap` over data sets.
    """
    _, ended = results = _run(is_scaled, *primals)
    leaves, structure = jax.tree.flatten(primals)
    # Differentiate only in the leaves whose tangent is not known to be zero.
    moving = {i: d for i, d in enumerate(jax.tree.leaves(tangents)) if not _is_zero(d)}
    data_moves = not all(map(_is_zero, jax.tree.leaves(tangents[1])))
    succeeded = ~has_failed(ended.status)

    def replayed(moved: dict[int, Any]) -> Any:
        moved = frozen_unless(succeeded, moved)
        model, data = jax.tree.unflatten(
            structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        if data_moves and not is_scaled:
            problem, state = model.execution.start_for_derivatives(data)
        else:
            problem, state = model.start(data if is_scaled else model.scale(**data))
        run = _loop.begin(model, problem, keep_spread(model, state))
        run = _loop.replay(model, problem, run, jnp.where(succeeded, ended.n_iter, 0))
        return model.finish(problem, run._replace(n_iter=ended.n_iter, status=ended.status)), ended

    return results, jax.jvp(replayed, ({i: leaves[i] for i in moving},), (moving,))[1]


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)
