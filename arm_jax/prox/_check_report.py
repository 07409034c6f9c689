"""The report that `check_prox` returns."""

import dataclasses
from typing import NamedTuple

import numpy as np


class Failure(NamedTuple):
    """One check that failed on one input. Calling `prox(A, tau)` reproduces the result.

    Attributes:
        check: The name of the check, such as "global minimum".
        name: A description of the matrix, such as "the identity" or "inputs[0]".
        A, tau: The input of the prox.
        detail: What was wrong, in words.
    """

    check: str
    name: str
    A: np.ndarray
    tau: float
    detail: str


@dataclasses.dataclass(frozen=True, repr=False)
class ProxReport:
    """The outcome of `check_prox`. It is true if nothing failed, and prints as a table.

    Attributes:
        failures: A `Failure` for each check that failed on an input.
        counts: For each check, the number of pairs of a matrix and a tau on which it ran.
        skipped: For each check that could not run, the reason.
    """

    failures: tuple[Failure, ...]
    counts: dict[str, int]
    skipped: dict[str, str]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the checks that failed."""
        names = {failure.check for failure in self.failures}
        return tuple(check for check in self.counts if check in names)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = ["The prox passed." if self.passed else "The prox FAILED."]
        for check, count in self.counts.items():
            failures = [failure for failure in self.failures if failure.check == check]
            if failures:
                first = failures[0]
                lines.append(f"  {check:<20}FAILED on {len(failures)} of {count}")
                lines.append(f"    first on {first.name}, tau = {first.tau:g}: {first.detail}")
            elif check in self.skipped:
                lines.append(f"  {check:<20}skipped: {self.skipped[check]}")
            else:
                lines.append(f"  {check:<20}passed on {count}")
        return "\n".join(lines)
