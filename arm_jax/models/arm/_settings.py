"""The arguments of `solve`: their defaults, their checks, and where each named number lives."""

import dataclasses
from typing import Any, NamedTuple, Self

from jax.sharding import Mesh

from arm_jax._core import STATIC, Range, check_fits
from arm_jax.prox import ARCTAN, Number, Penalty, Scalar, Surrogate
from arm_jax.solver import RANGES, Model

_SOLVER_NUMBERS = ("lam", "rho", "mu0")  # Those that are swept and learned, in the order of axes.
_TAKEN = (*_SOLVER_NUMBERS, "alpha")  # Bare, these never name a parameter of a penalty.
_LIVE_ARRAYS = 12  # State-sized arrays that a step holds at once.


class Options(NamedTuple):
    """The optional arguments of `solve`. These are the only copy of their defaults."""

    loss: str | Penalty = "l21"
    mu0: Number = 1.7
    rho: Number = 1.05
    tol: Number = 1e-5
    max_iter: int = 150
    surrogate: Surrogate = ARCTAN
    penalty: Penalty | str | None = None
    dc_steps: int | None = None
    reduce: bool = True
    max_rank: int | None = None
    mesh: Mesh | None = None


DEFAULT, OPTIONS = Options(), Options._fields


class Settings(Model[Any]):
    """The checked arguments of `solve`. Numbers are leaves; the rest selects the program."""

    lam: Scalar
    mu0: Scalar
    rho: Scalar
    loss: Penalty
    penalty: Penalty
    reduce: bool = dataclasses.field(metadata=STATIC)
    max_rank: int | None = dataclasses.field(metadata=STATIC)

    @property
    def in_row_space(self) -> bool:
        """Whether the penalty is content with Z's coordinates in the row space of X."""
        return self.penalty.traits.ignores_rotations

    @property
    def in_column_space(self) -> bool:
        """Whether E can be coordinates too, so that no step touches X itself."""
        traits = self.loss.traits
        return self.in_row_space and traits.ignores_rotations and traits.ignores_padding

    def owners(self) -> dict[str, Penalty]:
        """What has parameters of its own, by the prefix that singles them out."""
        return {"surrogate": self.penalty, "penalty": self.penalty, "loss": self.loss}

    def numbers(self) -> dict[str, tuple[Any, Range]]:
        """The value and the range of everything that can be swept or learned, by name."""
        found = {name: (getattr(self, name), RANGES[name][0]) for name in _SOLVER_NUMBERS}
        for name, (field, parameter) in self._places().items():
            owner = getattr(self, field)
            found[name] = owner.parameters[parameter], owner.ranges[parameter]
        return found

    def with_numbers(self, numbers: dict[str, Any]) -> Self:
        """A copy with the `numbers` that it has changed."""
        changes: dict[str, dict[str, Any]] = {"penalty": {}, "loss": {}}
        for name, (field, parameter) in self._places().items():
            if name in numbers:
                changes[field][parameter] = numbers[name]
        own = {name: numbers[name] for name in _SOLVER_NUMBERS if name in numbers}
        owners = {field: getattr(self, field).replace(**new) for field, new in changes.items()}
        return dataclasses.replace(self, **own, **owners)

    def options_for(self, numbers: dict[str, Any]) -> dict[str, Any]:
        """The options of `solve` that carry these `numbers`. Other names are passed through."""
        changed, places = self.with_numbers(numbers), self._places()
        options = {name: value for name, value in numbers.items() if name not in places}
        fields = {"penalty", *(places[name][0] for name in numbers if name in places)}
        return options | {field: getattr(changed, field) for field in sorted(fields)}

    def _places(self) -> dict[str, tuple[str, str]]:
        """The field and the parameter behind each name. A bare name goes to its first owner."""
        places: dict[str, tuple[str, str]] = {}
        for prefix, owner in self.owners().items():
            for name in owner.parameters:
                place = "loss" if prefix == "loss" else "penalty", name
                if name not in _TAKEN:
                    places.setdefault(name, place)
                places[f"{prefix}__{name}"] = place
        return places

    def rows(self, shape: tuple[int, ...]) -> int:
        """The number of rows of Z's coordinates, for data of this shape."""
        reduced = self.reduce and self.in_row_space
        return min(*shape, self.max_rank or shape[1]) if reduced else shape[1]

    def bytes_needed(self, shape: tuple[int, ...]) -> int:
        """About the memory that one solve takes, for data of this shape."""
        data_rows = shape[0] * (2 if self.in_column_space else 7)
        return (_LIVE_ARRAYS * self.rows(shape) + data_rows) * shape[1] * self.lam.dtype.itemsize

    def for_data(self, shape: tuple[int, ...]) -> Self:
        """The settings, ready for data of this shape, if memory can hold the run."""
        n, dtype = shape[1], self.lam.dtype
        cure = "Cap the rank with max_rank." if self.reduce else "Use reduce=True."
        cure = cure if self.in_row_space else "Use a spectral penalty, or fewer samples."
        state = self.rows(shape), -(-n // (self.mesh.size if self.mesh else 1))
        check_fits("The solver's state", state, dtype, cure, _LIVE_ARRAYS, on_device=True)
        loss, penalty = self.loss.prepare(shape, dtype), self.penalty.prepare((n, n), dtype)
        return dataclasses.replace(self, loss=loss, penalty=penalty)
