"""How a run ended."""

import collections
import enum
from typing import Any

import numpy as np

from arm_jax._core import is_traced, warn


class Status(enum.IntEnum):
    """How a run ended. Results hold it as an integer array, so that it survives `jit`.

    Attributes:
        CONVERGED: The history's `change`, usually a relative change of the iterate, fell below tol.
        MAX_ITER: The run took max_iter steps. That does not count as a failure: a method whose
            penalty weight mu grows at each step, as the paper's does, often ends this way.
        NONFINITE: The data or an iterate holds NaN or inf.
        INVALID_PARAMETER: A traced parameter is out of range.
    """

    CONVERGED = 0
    MAX_ITER = 1
    NONFINITE = 2
    INVALID_PARAMETER = 3

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The relative change fell below tol.",
    Status.MAX_ITER: "Stopped at max_iter, an ordinary outcome. Raise max_iter to go further.",
    Status.NONFINITE: "The data or an iterate holds NaN or inf. Check the data, and scale it to "
    "moderate values or use float64.",
    Status.INVALID_PARAMETER: "A traced parameter is out of range. Call outside jit with the same "
    "values for an error that names it.",
}


def has_failed(status: Any) -> Any:
    return (status != Status.CONVERGED.value) & (status != Status.MAX_ITER.value)


def count_statuses(status: Any) -> str:
    """Summarise an array of statuses, for example as "30 CONVERGED, 2 MAX_ITER"."""
    counts = collections.Counter(np.ravel(status).tolist())
    return ", ".join(f"{counts[code]} {Status(code).name}" for code in sorted(counts))


def warn_if_failed(status: Any, what: str = "The run") -> None:
    """Warn if a concrete status is a failure. Under `jit` the caller must check the status."""
    if not is_traced(status) and has_failed(code := int(status)):
        warn(f"{what} ended with {Status(code).name}. {Status(code).message}")
