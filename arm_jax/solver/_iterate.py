"""`iterate`, which runs a user's step function in the same loop as the library's solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from arm_jax._core import Recorded, as_count, full_precision, is_complex, record_function
from arm_jax.prox import Number
from arm_jax.solver._execution import Execution
from arm_jax.solver._model import Model
from arm_jax.solver._parameters import as_numbers
from arm_jax.solver._result import Run
from arm_jax.solver._runner import run_model

P = TypeVar("P")
S = TypeVar("S")

Step = Callable[[P, S], tuple[S, Any]]

_ARRAY_TYPES = jax.Array, np.ndarray, np.generic, int, float, complex


def iterate(
    step: Step[P, S],
    problem: P,
    state: S,
    *,
    tol: Number = 1e-5,
    max_iter: int = 150,
    progress: bool | None = None,
) -> Run:
    """Repeat `state, record = step(problem, state)` until `record.change < tol`.

    The test applies from the fourth step on. NaN or inf in a record, or NaN in the first or last
    state, gives the status NONFINITE. Works under `jit`, `vmap`, `grad`, `jvp` and `shard_map`;
    derivatives follow the steps taken, and store about 2 sqrt(max_iter) states.

    Each call traces `step` again, which takes a few milliseconds, so changes to the variables that
    it reads take effect. It is compiled again only if its operations or custom derivatives differ.

    Args:
        step: A pure JAX function. Its record is a NamedTuple of real scalars, one named `change`.
        problem: A pytree of what stays constant: arrays, and perhaps functions. If it has an
            attribute `parameters_in_range` that is false, the status is INVALID_PARAMETER.
        state: A pytree of what changes.
        tol, max_iter: When to stop. `tol=0` takes every step.
        progress: Show a progress bar outside `jit`. By default it appears after two seconds, in a
            terminal or a notebook.

    Returns:
        A `Run`, with `state`, `n_iter`, `status` and `history`.

    >>> from typing import NamedTuple
    >>> Record = NamedTuple("Record", [("change", float)])
    >>> def heron(a, x):
    ...     return (x + a / x) / 2, Record(abs(x * x - a))
    >>> run = iterate(heron, 2.0, 1.0)
    >>> print(f"{run.state:.4f}", run.n_iter)
    1.4142 4
    """
    max_iter = as_count(max_iter, "max_iter")
    leaves, structure = jax.tree.flatten(problem)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, _ARRAY_TYPES)}

    def whole(arrays: dict[int, Any]) -> Any:
        """Rebuild the problem from traced arrays and its other leaves, such as functions."""
        return jax.tree.unflatten(structure, [arrays.get(i, x) for i, x in enumerate(leaves)])

    checked = full_precision(lambda arrays, state: _checked(step, whole(arrays), state))
    recorded, (after, record) = record_function(checked, arrays, state)
    check = None
    # `hasattr` evaluates a property, which outside `jit` compiles each of its operations. `dir`
    # finds the property without evaluating it.
    if "parameters_in_range" in dir(problem) or hasattr(problem, "parameters_in_range"):
        check, _ = record_function(lambda x: whole(x).parameters_in_range, arrays)
    state = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, after)
    tolerance = as_numbers(record.change.dtype, tol=tol)
    users_problem = _UsersProblem(arrays, check)
    model = _UsersModel(recorded, users_problem, **tolerance, max_iter=max_iter, min_iter=4)
    return run_model(model, {"state": state}, progress)


class _UsersProblem(NamedTuple):
    arrays: dict[int, Any]  # The leaves of the user's problem that JAX can trace, by position.
    check: Recorded | None  # Computes the problem's `parameters_in_range`, if it has that.

    @property
    def parameters_in_range(self) -> Bool[Array, ""] | bool:
        return self.check is None or self.check(self.arrays)


class _UsersExecution(Execution):
    @property
    def has_inner_loops(self) -> bool:  # type: ignore[override]
        return self.model.function.formula.has_while_loop


class _UsersModel(Model[Run]):
    function: Recorded
    problem: _UsersProblem
    name = "iterate"
    execution = property(_UsersExecution)

    def start(self, scaled: dict[str, Any]) -> tuple[None, Any]:
        return None, scaled["state"]

    def step(self, problem: None, state: S) -> tuple[S, Any]:
        return self.function(self.problem.arrays, state)


def _checked(step: Step[P, S], problem: P, state: S) -> tuple[S, Any]:
    """Call the user's step, check what it returns, and cast the record to one float dtype.

    The history is padded with NaN, so even a count in the record must be a float.
    """
    result: Any = step(problem, state)
    new, record = result if isinstance(result, tuple) and len(result) == 2 else [result] * 2
    if "change" not in getattr(record, "_fields", ()) or any(map(np.ndim, record)):
        raise TypeError(
            "step must return (state, record), where record is a NamedTuple of scalars with a "
            f"field `change`, but returns shapes {jax.tree.map(np.shape, result)}."
        )
    if (after := jax.tree.map(np.shape, new)) != (before := jax.tree.map(np.shape, state)):
        raise TypeError(f"step turns a state of shapes {before} into {after}. Keep its shapes.")
    fields = {name: jnp.asarray(field) for name, field in record._asdict().items()}
    if names := [name for name, field in fields.items() if is_complex(field)]:
        raise TypeError(
            f"The {names[0]} in step's record is complex. Record its abs or its real part."
        )
    dtype = (
        fields["change"].dtype if jnp.issubdtype(fields["change"].dtype, jnp.floating) else float
    )
    return new, type(record)(*(field.astype(dtype) for field in fields.values()))
