"""What the results of the iterative solvers have in common."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from arm_jax._core import is_traced, namespace, nan_unless
from arm_jax.solver._status import Status, count_statuses, has_failed


class Result:
    """The fields and the repr of a solver's result, and the indexing of a batch from `vmap`."""

    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: Any

    def __getitem__(self, index: Any) -> Self:
        """The runs at `index`, which applies to the batch axes as it would to an array's."""
        batch = self._batch()
        xp = namespace(index) if is_traced(index) else np
        # Index a grid of the batch's shape first. An index such as `...` then cannot reach a
        # field's own axes, and NumPy raises for one that is out of range, which JAX would clamp.
        places = tuple(xp.asarray(grid)[index] for grid in np.indices(batch, np.int32))
        return jax.tree.map(lambda leaf: namespace(leaf, places).asarray(leaf)[places], self)

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(self._batch()[0]))

    def _batch(self) -> tuple[int, ...]:
        if not (batch := np.shape(self.status)):
            raise TypeError(f"This {type(self).__name__} is one run. Only a batch can be indexed.")
        return batch

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not hasattr(self.status, "__array__"):
            return f"{name}(abstract)"
        if batch := np.shape(self.status):
            return f"{name}s of shape {batch}{self._subject()}: {count_statuses(self.status)}"
        status, rank = Status(int(self.status)), getattr(self, "rank", None)
        subject = self._subject() + ("" if rank is None else f", rank {rank}")
        lines = [f"{name}{subject}: {status.name} after {self.n_iter} steps"]
        if int(self.n_iter):
            lines.append(", ".join(f"{k} {float(x):.6g}" for k, x in self._figures().items()))
        return "\n  ".join([*lines, self._status_message(status)])

    def _status_message(self, status: Status) -> str:
        """The last line of the repr. A subclass may add advice that suits its model."""
        return status.message

    def _subject(self) -> str:
        """The words after the class's name in the repr, such as " of 3 x 4"."""
        return ""

    def _figures(self) -> dict[str, Any]:
        """The numbers that the repr shows: by default, the history's last values, except rank."""
        record = self.history._asdict().items()
        return {k: np.asarray(x)[int(self.n_iter) - 1] for k, x in record if k != "rank"}


class _RunFields(NamedTuple):
    state: Any
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    history: Any


class Run(_RunFields, Result):  # type: ignore[misc]
    """The result of `iterate`: a named tuple, with leading batch axes after `vmap`.

    As in any tuple, an index picks a field. To get one run of a batch, use
    `jax.tree.map(lambda leaf: leaf[i], runs)`.

    Attributes:
        state: The last state.
        n_iter: The number of steps taken.
        status: A `Status` code.
        history: The records that the steps returned, with each field stacked to length max_iter,
            and NaN after the last step.
    """

    __repr__ = Result.__repr__


def outcome(run: Run) -> dict[str, Any]:
    """The keyword arguments that most result classes share: rank, n_iter, status and history."""
    rank = jnp.where(has_failed(run.status), 0, last(run, "rank")).astype(jnp.int32)
    return {"rank": rank, "n_iter": run.n_iter, "status": run.status, "history": run.history}


def last(run: Run, measure: str) -> Array:
    """The value of one field of the history at the last step taken."""
    return getattr(run.history, measure)[run.n_iter - 1]


def unless_failed(run: Run, value: Array) -> Array:
    """Return `value`, or NaN if the run failed, so that it cannot pass for a solution."""
    return nan_unless(~has_failed(run.status), value)
