"""The loop behind every model, that is, every iterative method with its settings.

A model's step maps `problem`, a pytree of the run's constants, and a state to the next state and a
record. The record is a NamedTuple of scalars, whose `change` is tested against the tolerance. A
`Run` holds the state, the number of steps, the status, and the history of all records.

A plain run is a `while_loop`. JAX cannot differentiate that in reverse, so for derivatives `replay`
takes the same steps again in a `scan`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from arm_jax._core import (
    divide,
    is_abstract,
    length,
    library_jit,
    max_over_vmap,
    peak,
    power_of_two_near,
    real_dtype,
)
from arm_jax.prox import Scalar, graduating_within, has_graduated
from arm_jax.solver._model import Model
from arm_jax.solver._parameters import parameters_in_range
from arm_jax.solver._result import Run
from arm_jax.solver._status import Status, has_failed
from arm_jax.solver._vmap import as_one_lane, frozen_unless

Count = Int[Array, ""]


@jax.numpy_dtype_promotion("standard")
def relative_change(new: PyTree[ArrayLike], old: PyTree[ArrayLike]) -> Scalar:
    """||new - old|| / ||old||, finite also where old is zero: a stopping measure for `iterate`.

    Both are arrays, or pytrees of them such as a whole state, in any units. The norms run over all
    real and complex entries together; counters, masks and random keys are left out. Pass all that
    the next step depends on: an iterate can rest while its multiplier still moves. A leaf in much
    larger units hides the others, so for such a state take the maximum over separate calls.
    NumPy's float64 keeps its range and precision, except under a JAX transformation without x64.

    Returns:
        A real scalar, which carries no derivative. If old is zero and new is not, it is the
        largest finite number of its dtype.

    >>> print(relative_change({"x": 0.0, "y": 3e-30}, {"x": 0.0, "y": 2e-30}).round(3))
    0.5
    """
    given, other = map(jax.tree.structure, (new, old))
    if given != other:  # type: ignore[operator]
        raise TypeError(f"new is a {given}, and old a {other}. Pass two of one structure.")
    leaves = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    pairs = [(a, b) for a, b in leaves if jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)]
    if not pairs:
        raise TypeError("new holds no real or complex numbers. Convert it with astype(float).")
    dtype = real_dtype(jnp.result_type(*jax.tree.leaves(pairs)))
    # Without x64, JAX would round NumPy's float64 to float32, in which 1e-60 is zero.
    with jax.enable_x64(jax.enable_x64.value or not is_abstract(pairs)):
        return _relative_change(pairs, dtype)


@functools.partial(library_jit, static_argnums=1)
def _relative_change(pairs: list[tuple[Any, Any]], dtype: np.dtype) -> Scalar:
    for a, b in pairs:
        if jnp.ndim(b) and (shape := jnp.shape(a)) != b.shape:
            raise ValueError(f"new has shape {shape}, and old {b.shape}. Pass two of one shape.")
    pairs = jax.tree.map(lambda x: jax.lax.stop_gradient(_at_least_float32(x)), pairs)
    new = [a for a, _ in pairs]
    old = [b + jnp.zeros_like(a) for a, b in pairs]
    # After this division, which is exact, the difference cannot overflow.
    unit = power_of_two_near(jnp.maximum(peak(new), peak(old)))
    change = length([a / unit - b / unit for a, b in zip(new, old, strict=True)])
    largest = float(jnp.finfo(dtype).max)
    ratio = divide(change, length([b / unit for b in old]), largest)
    # A change of zero or NaN is returned as it is.
    return jnp.where(change > 0, jnp.minimum(ratio, largest), change).astype(dtype)


def _at_least_float32(x: Any) -> Array:
    """Widen half precision, in which a sum of squares soon overflows or loses its small terms."""
    return jnp.asarray(x, jnp.promote_types(jax.typeof(x).dtype, np.float32))


def grow(mu: Scalar, rho: Scalar) -> Scalar:
    """The next penalty weight rho * mu of an augmented Lagrangian method, capped at 1 / eps^2.

    At the cap a step no longer changes the iterate. Without it, mu would overflow in a long run.
    """
    ceiling = jnp.maximum(mu, jnp.finfo(mu.dtype).eps ** -2)
    return jnp.where(rho * mu <= ceiling, rho * mu, ceiling)


def begin(model: Model[Any], problem: Any, state: Any) -> Run:
    """A run before its first step, with an empty history.

    The status MAX_ITER also stands for "still running", so it needs no update if the steps run out.
    """
    _, record = jax.eval_shape(_step, model, problem, state)
    # Under `jax_debug_nans`, a NaN that pads the history would be reported as the user's error.
    blank = 0 if jax.debug_nans.value else np.nan
    history = jax.tree.map(lambda field: jnp.full(model.max_iter, blank, field.dtype), record)
    valid = parameters_in_range(model, problem)
    status = jnp.where(valid, Status.MAX_ITER.value, Status.INVALID_PARAMETER.value)
    state = graduating_within(state, model.max_iter)
    return checked_for_nan(Run(state, jnp.int32(0), status.astype(jnp.int32), history))


def checked_for_nan(run: Run) -> Run:
    """Set the status to NONFINITE if the state holds a NaN and no failure is reported yet."""
    floats = [x for x in jax.tree.leaves(run.state) if jnp.issubdtype(x.dtype, jnp.inexact)]
    has_nan = jnp.array([jnp.isnan(leaf).any() for leaf in floats], bool).any()
    newly = has_nan & ~has_failed(run.status)
    return run._replace(status=jnp.where(newly, Status.NONFINITE.value, run.status))


def advance(model: Model[Any], problem: Any, run: Run, until: Count) -> Run:
    """Take steps until the run converges or fails, or has taken `until` steps in all."""
    return jax.lax.while_loop(
        lambda run: (run.status == Status.MAX_ITER.value) & (run.n_iter < until),
        lambda run: _take_step(model, problem, run),
        run,
    )


def to_the_end(model: Model[Any], problem: Any, run: Run) -> Run:
    return advance(model, problem, run, jnp.int32(model.max_iter))


def replay(model: Model[Any], problem: Any, run: Run, steps: Count) -> Run:
    """Take a known number of steps in a form that JAX can differentiate in reverse.

    One scan would store every state for the backward pass. Two nested, checkpointed scans of
    length sqrt(max_iter) store only 2 sqrt(max_iter) states, and recompute the others.
    """
    scan_length = math.isqrt(model.max_iter - 1) + 1
    most = max_over_vmap(steps)

    def step(run: Run, index: Count) -> Run:
        # Under `vmap`, a run that has stopped is still stepped along with the others, and may
        # overflow. Neither its values nor its derivatives may be kept from then on.
        goes_on = index < steps
        state, record = as_one_lane(_step)(*frozen_unless(goes_on, (model, problem, run.state)))
        history = jax.tree.map(lambda past, new: past.at[index].set(new), run.history, record)
        later = run._replace(state=state, history=history)
        return jax.tree.map(functools.partial(jnp.where, goes_on), later, run)

    def repeated(body: Callable[[Run, Count], Run], stride: int) -> Callable[[Run, Count], Run]:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def unless_done(run: Run, index: Count) -> tuple[Run, None]:
            return jax.lax.cond(index < most, body, lambda run, _: run, run, index), None

        offsets = stride * np.arange(scan_length, dtype=np.int32)
        return lambda run, first: jax.lax.scan(unless_done, run, first + offsets)[0]

    return repeated(repeated(step, 1), scan_length)(run, jnp.int32(0))


@library_jit
def _step(model: Model[Any], problem: Any, state: Any) -> tuple[Any, Any]:
    """Jitted, so that `begin`, `advance` and `replay` share one trace of the model's step."""
    return model.step(problem, state)


def _take_step(model: Model[Any], problem: Any, run: Run) -> Run:
    state, record = _step(model, problem, run.state)
    history = jax.tree.map(lambda past, new: past.at[run.n_iter].set(new), run.history, record)
    n_iter = run.n_iter + 1
    # A graduated surrogate changes from step to step, and must reach its final form first.
    converged = (n_iter >= model.min_iter) & (record.change < model.tol) & has_graduated(state)
    status = jnp.where(converged, Status.CONVERGED.value, run.status)
    status = jnp.where(jnp.isfinite(jnp.stack(record)).all(), status, Status.NONFINITE.value)
    return Run(state, n_iter, status, history)
