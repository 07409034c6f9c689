"""The one estimate of time, by which shapes are padded and progress bars are started."""

from typing import Any, NamedTuple

import numpy as np


class Work(NamedTuple):
    """The number of steps that a run may take, and what each of them does."""

    steps: float
    multiplications: Any  # Only those in products of matrices count.
    entries: Any  # Of the iterate, which a step passes over about twenty times.
    factorised: Any = 0  # The side of a symmetric matrix whose eigenvectors are found.

    @classmethod
    def of_spectral_prox(cls, steps: float, m: Any, n: Any) -> "Work":
        """For steps that are mostly one `warm_prox` of an m x n matrix."""
        side = np.minimum(m, n)
        return cls(steps, 2 * side * m * n, m * n, side)

    @property
    def seconds(self) -> Any:
        """A rough time on one core."""
        eigenvectors = 5e-10 * self.factorised**2 * np.minimum(self.factorised, 100)
        step = 1e-4 + 5e-11 * self.multiplications + 1.1e-8 * self.entries + eigenvectors
        return self.steps * step
