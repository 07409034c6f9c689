"""What `run_model` must know of a model, beyond its mathematics, to pad, shard and time a run.

A model is an iterative method with its settings. Its method `scale` normalises or factorises the
data once, which gives the "scaled" data. To pad is to append zeros to arrays, so that data of
several shapes can share one compiled program.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

Data = dict[str, Any]  # The keyword arguments of `Model.scale`.
Sizes = dict[str, Any]  # The length of each named axis, such as {"m": 30, "n": 120}.


class Work(NamedTuple):
    """A count of a run's operations, from which its time is estimated.

    The estimate decides how much padding is worth a saved compilation, and whether a run is long
    enough for a progress bar.
    """

    steps: float  # The most steps that the run may take. The other fields describe one step.
    multiplications: Any  # Scalar multiplications in matrix products.
    entries: Any  # The size of the iterate, which a step reads or writes about twenty times.
    factorised: Any = 0  # The order of the largest symmetric matrix whose eigenvectors are found.

    @classmethod
    def of_spectral_prox(cls, steps: float, m: Any, n: Any) -> "Work":
        """The work of a run whose step is mostly a warm-started spectral prox of an m x n array."""
        order = np.minimum(m, n)
        return cls(steps, 2 * order * m * n, m * n, order)

    @property
    def seconds(self) -> Any:
        """A rough time for the whole run on one CPU core."""
        # The coefficients are seconds: for each unit of an eigendecomposition's work, and then for
        # each step, each multiplication and each entry.
        eigenvectors = 5e-10 * self.factorised**2 * np.minimum(self.factorised, 100)
        step = 1e-4 + 5e-11 * self.multiplications + 1.1e-8 * self.entries + eigenvectors
        return self.steps * step


class Execution:
    """How one model may be padded and sharded, and what its run costs.

    With the defaults of this class, a model runs at the true shape of its data, on the device that
    holds it. A subclass allows more by overriding `axes` and `work`, and rarely anything else.
    """

    # Whether a step contains a `while_loop` of its own, as every spectral prox does. On a CPU,
    # `vmap` then solves the problems of a batch one after another.
    has_inner_loops = True

    def __init__(self, model: Any) -> None:
        self.model = model

    @property
    def axes(self) -> Mapping[str, str]:
        """The arrays to pad and to shard, with a letter for each axis, such as {"M": "mn"}.

        The keys are names of fields in the data, the scaled data, the state or the result. Axes
        with the same letter have the same length, and are padded alike.
        """
        return {}

    def work(self, sizes: Sizes) -> Work | None:
        """The cost of a run, or None if it is unknown.

        To compare candidate paddings, `plan_sizes` passes an array of lengths for each axis.
        """
        return None

    def sizes(self, data: Data) -> Sizes:
        """The length of each named axis.

        An override may report zero for an axis that no step uses. Arrays with that axis then enter
        the program empty, so that data of any length along it shares the program.
        """
        named = (zip(self.axes[k], data[k].shape, strict=True) for k in data if k in self.axes)
        return {axis: size for axes in named for axis, size in axes}

    def restore(self, result: Any, scaled: Any) -> Any:
        """Complete the result in NumPy, if `sizes` kept an axis out of the compiled program."""
        return result

    def may_pad(self, sizes: Sizes) -> bool:
        """Whether appending zeros leaves the result unchanged.

        Zeros are appended to the scaled arrays, or on a mesh to the data before it is scaled.
        """
        return bool(self.axes)

    def sharded_axis(self, sizes: Sizes) -> str:
        """The axis to split among the devices of a mesh: the longest, or the last of a tie."""
        return max(reversed(sizes), key=sizes.__getitem__)

    def start_for_derivatives(self, data: Data) -> tuple[Any, Any]:
        """The run's constants and its first state, when a derivative in the data is being taken.

        Override this if the derivative of the model's `scale` can be infinite, as an SVD's is.
        """
        return self.model.start(self.model.scale(**data))
