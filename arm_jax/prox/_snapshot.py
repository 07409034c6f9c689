"""A user's scalar function as it was at one moment, whatever becomes of the variables it reads."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from arm_jax._core import Formula, UsersFunction, identify, is_traced, warn, without_mesh

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # Each parameter's name and shape.
Numbers = tuple[tuple[Any, ...], ...]  # There is a tuple for each formula.


@dataclasses.dataclass(frozen=True)
class Snapshot(UsersFunction):
    """The formulas of `source(sigma, **parameters)`, one for each dtype and shape of parameters.

    It is static pytree data. Without its numbers it equals every snapshot of the same operations.
    """

    source: Callable[..., ArrayLike] = dataclasses.field(compare=False)
    signatures: tuple[tuple[str, Shapes], ...]
    formulas: tuple[Formula, ...]
    numbers: Numbers = dataclasses.field(compare=False)
    _numbers_key: Hashable = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_numbers_key", identify(self.numbers))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.signatures, self.formulas, self._numbers_key))

    @classmethod
    def take(cls, source: Callable[..., ArrayLike], shapes: Shapes) -> Self:
        """Record both precisions, since float64 may be enabled only later."""
        dtypes = ["float64", "float32"] if jax.enable_x64.value else ["float32", "float64"]
        snapshot = cls(source, (), (), ())._with_formula(dtypes[0], shapes)
        if is_traced(snapshot.numbers):  # A traced value belongs to the present precision.
            return snapshot
        try:
            return snapshot._with_formula(dtypes[1], shapes)
        except (TypeError, ValueError):  # Written for one dtype, which then serves for both.
            return snapshot

    def with_numbers(self, numbers: Numbers) -> Self:
        return dataclasses.replace(self, numbers=numbers)

    def takes(self, parameters: dict[str, Any]) -> bool:
        """Whether it has a formula for parameters of these shapes, which it lacks for a batch."""
        return any(shapes_of(parameters) == known for _, known in self.signatures)

    def covering(self, shapes: Shapes) -> Self:
        """With formulas for parameters of these shapes too, if the source can still give them."""
        if any(shapes == known for _, known in self.signatures):
            return self
        try:
            now = self.take(self.source, self.signatures[0][1])
            added = self.take(self.source, shapes)
        except (TypeError, ValueError, IndexError):  # A batch, which vmap will take apart.
            return self
        if not now._entries() <= self._entries():
            return self
        return type(self)(
            self.source,
            self.signatures + added.signatures,
            self.formulas + added.formulas,
            self.numbers + added.numbers,
        )

    def __call__(self, numbers: Numbers, sigma: Array, parameters: dict[str, Any]) -> Array:
        """The value at one sigma. `numbers` serve if the snapshot does not hold its own."""
        shapes = shapes_of(parameters)
        fitting = [index for index, (_, known) in enumerate(self.signatures) if known == shapes]
        if not fitting:
            raise ValueError(
                "f must return one number for one singular value, and does so for parameters of "
                f"shapes {dict(self.signatures[0][1])}, but they have shapes {dict(shapes)}. To "
                "try several values of a parameter, use jax.vmap or arm_jax.sweep. If f, or a "
                "variable that it reads, has changed, call from_function again."
            )
        index = min(fitting, key=lambda index: self.signatures[index][0] != sigma.dtype)
        try:
            (value,) = self.formulas[index]((self.numbers or numbers)[index], sigma, parameters)
        except FloatingPointError as error:  # From `jax.debug_nans`, which sees only the record.
            error.add_note(f"It arose in the surrogate's own function, {self.source!r}.")
            raise
        return value.astype(sigma.dtype)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so the source is recorded again and given these numbers."""
        texts = [formula.text for formula in self.formulas]
        return _restore, (self.source, self.signatures, texts, self.numbers)

    def _entries(self) -> set[Hashable]:
        return set(zip(self.formulas, map(identify, self.numbers), strict=False))

    def _with_formula(self, dtype: str, shapes: Shapes) -> Self:
        parameters = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes}
        with (
            jax.enable_x64(dtype == "float64"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
            jax.disable_jit(),  # A jitted part would answer with the values of its earlier trace.
            without_mesh(),
            warnings.catch_warnings(),
        ):
            # Constants are narrowed for the float32 formula, which the user may never need.
            warnings.filterwarnings("ignore", "Explicitly requested dtype|overflow encountered")
            formula, numbers, _ = Formula.record(
                lambda sigma, parameters: _as_number(self.source(sigma, **parameters), dtype),
                jax.ShapeDtypeStruct((), dtype),
                parameters,
            )
        return type(self)(
            self.source,
            (*self.signatures, (dtype, shapes)),
            (*self.formulas, formula),
            (*self.numbers, numbers),
        )


def shapes_of(parameters: dict[str, Any]) -> Shapes:
    return tuple(sorted((name, np.shape(value)) for name, value in parameters.items()))


def _as_number(result: Any, dtype: str) -> Array:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(result)]
    if shapes != [()] or isinstance(result, tuple | list | dict):
        raise ValueError(
            f"f must return one number for one singular value, but returns shapes {shapes}. To "
            "try several values of a parameter, use jax.vmap or arm_jax.sweep."
        )
    return jnp.asarray(result, dtype)


def _bare(text: str) -> str:
    """Without the precision of products, which older pickles lack, and so without layout."""
    return re.sub(r"\s|precision=\(.*?\)", "", text)


def _restore(source: Any, signatures: Any, texts: list[str], numbers: Numbers) -> Snapshot:
    snapshot = Snapshot(source, (), (), ())
    for dtype, shapes in signatures:
        snapshot = snapshot._with_formula(dtype, shapes)
    if [_bare(formula.text) for formula in snapshot.formulas] == list(map(_bare, texts)):
        return snapshot.with_numbers(numbers)
    warn(
        f"The pickled surrogate's function {source!r} now traces to other operations, because it "
        "or JAX has changed. The surrogate follows the function as it is now; check that this is "
        "what you want."
    )
    return snapshot
