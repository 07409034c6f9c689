"""The checked arguments of `solve`, and the names by which `sweep` and `tune` vary them."""

import dataclasses
import math
from typing import Any, Self

from arm_jax._core import STATIC, Range, check_fits
from arm_jax.prox import Penalty, Scalar
from arm_jax.solver import RANGES, Model

# The solver's own numbers that can be swept or learned, in the order of a sweep's axes.
_SOLVER_NUMBERS = ("lam", "rho", "mu0")
# A penalty's parameter with one of these names needs its prefix, as in "surrogate__alpha". Plain
# "alpha" is the exponent of the affinity in `cluster`.
_RESERVED_NAMES = (*_SOLVER_NUMBERS, "alpha")
_LIVE_ARRAYS = 12  # About how many arrays of the size of Z a step holds in memory at once.


class Settings(Model[Any]):
    """The checked arguments of `solve`, as a pytree.

    The numbers are traced leaves, so new values reuse a compiled program. A change to a static
    field, or to the kind of a penalty, compiles a new one.
    """

    lam: Scalar
    mu0: Scalar
    rho: Scalar
    loss: Penalty
    penalty: Penalty
    reduce: bool = dataclasses.field(metadata=STATIC)
    max_rank: int | None = dataclasses.field(metadata=STATIC)

    @property
    def in_row_space(self) -> bool:
        """Whether Z is held as coordinates in the basis V of X's right singular vectors.

        That requires a penalty with the same value on the coordinates as on Z itself.
        """
        return self.penalty.traits.ignores_rotations

    @property
    def in_column_space(self) -> bool:
        """Whether E too is held as coordinates, in the basis U of X's left singular vectors.

        No step then needs X itself.
        """
        traits = self.loss.traits
        return self.in_row_space and traits.ignores_rotations and traits.ignores_padding

    def owners(self) -> dict[str, Penalty]:
        """Map each prefix of a name such as "loss__delta" to the penalty that it refers to."""
        return {"surrogate": self.penalty, "penalty": self.penalty, "loss": self.loss}

    def numbers(self) -> dict[str, tuple[Any, Range]]:
        """Map the name of every number that can be swept or learned to its value and its range."""
        found = {name: (getattr(self, name), RANGES[name][0]) for name in _SOLVER_NUMBERS}
        for name, (field, parameter) in self._places().items():
            owner = getattr(self, field)
            found[name] = owner.parameters[parameter], owner.ranges[parameter]
        return found

    def with_numbers(self, numbers: dict[str, Any]) -> Self:
        """Return a copy with these numbers replaced. Unknown names are ignored."""
        changes: dict[str, dict[str, Any]] = {"penalty": {}, "loss": {}}
        for name, (field, parameter) in self._places().items():
            if name in numbers:
                changes[field][parameter] = numbers[name]
        own = {name: numbers[name] for name in _SOLVER_NUMBERS if name in numbers}
        owners = {field: getattr(self, field).replace(**new) for field, new in changes.items()}
        return dataclasses.replace(self, **own, **owners)

    def options_for(self, numbers: dict[str, Any]) -> dict[str, Any]:
        """Translate named numbers into keyword arguments for `solve`.

        A parameter such as "scale" goes into a new `penalty` or `loss`. Any other name is returned
        as it is. `penalty` is included even if none of its parameters is named.
        """
        changed, places = self.with_numbers(numbers), self._places()
        options = {name: value for name, value in numbers.items() if name not in places}
        fields = {"penalty", *(places[name][0] for name in numbers if name in places)}
        return options | {field: getattr(changed, field) for field in sorted(fields)}

    def _places(self) -> dict[str, tuple[str, str]]:
        """Map each name of a penalty's parameter to its field here and its own name there.

        For example, "loss__delta" gives ("loss", "delta"). A name without a prefix refers to the
        penalty on Z if that has such a parameter, and otherwise to the loss.
        """
        places: dict[str, tuple[str, str]] = {}
        for prefix, owner in self.owners().items():
            for name in owner.parameters:
                place = "loss" if prefix == "loss" else "penalty", name
                if name not in _RESERVED_NAMES:
                    places.setdefault(name, place)
                places[f"{prefix}__{name}"] = place
        return places

    def rows(self, shape: tuple[int, ...]) -> int:
        """The number of rows of Z's coordinates, for data of this shape."""
        reduced = self.reduce and self.in_row_space
        return min(*shape, self.max_rank or shape[1]) if reduced else shape[1]

    def bytes_needed(self, shape: tuple[int, ...]) -> int:
        """Estimate the memory that one run takes, for data of this shape."""
        # About 2 arrays of the size of X are live, or 7 if E and Y1 have that size too.
        data_rows = shape[0] * (2 if self.in_column_space else 7)
        return (_LIVE_ARRAYS * self.rows(shape) + data_rows) * shape[1] * self.lam.dtype.itemsize

    def for_data(self, shape: tuple[int, ...]) -> Self:
        """Prepare the penalties for data of this shape. Raise if the run cannot fit in memory."""
        n, dtype = shape[1], self.lam.dtype
        cure = "Cap the rank with max_rank." if self.reduce else "Use reduce=True."
        cure = cure if self.in_row_space else "Use a spectral penalty, or fewer samples."
        state = self.rows(shape), math.ceil(n / (self.mesh.size if self.mesh else 1))  # Per device.
        check_fits("The solver's state", state, dtype, cure, _LIVE_ARRAYS, on_device=True)
        loss, penalty = self.loss.prepare(shape, dtype), self.penalty.prepare((n, n), dtype)
        return dataclasses.replace(self, loss=loss, penalty=penalty)
