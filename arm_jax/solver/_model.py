"""The interface of an iterative method: `scale`, `start`, `step` and `finish`."""

import dataclasses
from typing import Any, ClassVar, Generic, TypeVar

from jax.sharding import Mesh

from arm_jax._core import STATIC, Pytree
from arm_jax.prox import Scalar
from arm_jax.solver._execution import Execution
from arm_jax.solver._result import Run

R = TypeVar("R")


class Model(Pytree, Generic[R]):
    """An iterative method, whose settings are the fields of a subclass.

    A subclass states its mathematics in the four methods below. `run_model` calls them in order,
    and repeats `step` until the record's `change` is below `tol`. It supplies the history, the
    status, derivatives and the progress bar.

    Padding appends zeros to the arrays, so that data of several shapes share a compiled program. A
    model that gains from padding or sharding describes its arrays in a subclass of `Execution`, and
    attaches it with `execution = property(ThatSubclass)`.
    """

    _: dataclasses.KW_ONLY
    tol: Scalar
    max_iter: int = dataclasses.field(metadata=STATIC)
    # The first step at which the run may stop. A model sets it above 1 if its `change` can be small
    # in the first steps, far from a solution.
    min_iter: int = dataclasses.field(default=1, metadata=STATIC)
    mesh: Mesh | None = dataclasses.field(default=None, metadata=STATIC)

    name: ClassVar[str]  # The name of the public function, for progress bars and warnings.
    execution = property(Execution)

    def scale(self, **data: Any) -> Any:
        """Normalise or factorise the data, once. Except on a mesh, this comes before any padding.

        Outside `jit` the arguments may be NumPy arrays, and the method must then use NumPy alone:
        JAX would compile a new program for every shape of the data, which padding exists to avoid.
        """
        return data

    def start(self, scaled: Any) -> tuple[Any, Any]:
        """Return a pair: `problem`, the pytree of the run's constants, and the first state."""
        raise NotImplementedError

    def step(self, problem: Any, state: Any) -> tuple[Any, Any]:
        """Return the next state, and a record: a NamedTuple of scalars with a field `change`."""
        raise NotImplementedError

    def finish(self, problem: Any, run: Run) -> R:
        """Turn the finished run into the user's result, in the units of the original data."""
        return run  # type: ignore[return-value]
