"""What `from_function` keeps of a user's function: one recording for each precision and shape.

A recording (`Recorded`) holds the operations of a function and its "numbers": the values that its
captured variables had when it was traced. It is valid for one dtype and one shape of each argument.
A surrogate may later be used in another precision, or with parameters of other shapes. So it keeps
several recordings, and also the function itself, for pickling and for recording it again.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from arm_jax._core import (
    Recorded,
    UsersFunction,
    identify,
    is_traced,
    record_function,
    warn,
    without_mesh,
)

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # Each parameter's name and shape.
Signature = tuple[str, Shapes]  # The dtype and the shapes that a recording was traced with.


@dataclasses.dataclass(frozen=True)
class Snapshot(UsersFunction):
    """Recordings of `source(sigma, **parameters)`, one for each of the `signatures`.

    A snapshot is not a pytree but a hashable value, so that the recorded numbers do not show up
    among a surrogate's leaves. Snapshots are equal if their operations and numbers are.
    """

    source: Callable[..., ArrayLike] = dataclasses.field(compare=False)
    signatures: tuple[Signature, ...]
    # Empty while the surrogate has moved the recordings to a field of its own, which it does to
    # pass their numbers to a compiled function as pytree leaves.
    recordings: tuple[Recorded, ...] = dataclasses.field(compare=False)
    _keys: tuple[Hashable, ...] = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        keys = tuple((each.formula, identify(each.numbers)) for each in self.recordings)
        object.__setattr__(self, "_keys", keys)

    @classmethod
    def take(cls, source: Callable[..., ArrayLike], shapes: Shapes) -> Self:
        """Record `source` in both precisions, since the user may enable float64 only later."""
        dtypes = ["float64", "float32"] if jax.enable_x64.value else ["float32", "float64"]
        recordings = [_record(source, dtypes[0], shapes)]
        # A captured tracer exists only in the present precision.
        if not is_traced(recordings):
            # A function written for one dtype fails in the other. One recording then serves both.
            with contextlib.suppress(TypeError, ValueError):
                recordings.append(_record(source, dtypes[1], shapes))
        signatures = tuple((dtype, shapes) for dtype in dtypes[: len(recordings)])
        return cls(source, signatures, tuple(recordings))

    def takes(self, parameters: dict[str, Any]) -> bool:
        """Whether some recording fits these parameters' shapes. False for a batch for `vmap`."""
        return any(shapes_of(parameters) == known for _, known in self.signatures)

    def extended_to(self, shapes: Shapes) -> Self:
        """Add recordings for parameters of other shapes, or return `self` if that is impossible."""
        try:
            added = self.take(self.source, shapes)
            repeated = self.take(self.source, self.signatures[0][1])
        except (TypeError, ValueError, IndexError):  # Probably a batch that `vmap` will take apart.
            return self
        if not set(repeated._keys) <= set(self._keys):  # A variable that `source` reads changed.
            return self
        return type(self)(
            self.source, self.signatures + added.signatures, self.recordings + added.recordings
        )

    def index_for(self, dtype: Any, parameters: dict[str, Any]) -> int:
        """Which recording fits the parameters' shapes; the one in `dtype` if there are two."""
        shapes = shapes_of(parameters)
        fitting = [index for index, (_, known) in enumerate(self.signatures) if known == shapes]
        if not fitting:
            raise ValueError(
                "f must return one number for one singular value, and does so for parameters of "
                f"shapes {dict(self.signatures[0][1])}, but they have shapes {dict(shapes)}. To "
                "try several values of a parameter, use jax.vmap or arm_jax.sweep. If f, or a "
                "variable that it reads, has changed, call from_function again."
            )
        return min(fitting, key=lambda index: self.signatures[index][0] != dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the function, its numbers and its printed jaxprs. A jaxpr cannot be pickled."""
        texts = [each.formula.text for each in self.recordings]
        numbers = tuple(each.numbers for each in self.recordings)
        return _restore, (self.source, self.signatures, texts, numbers)


def shapes_of(parameters: dict[str, Any]) -> Shapes:
    return tuple(sorted((name, np.shape(value)) for name, value in parameters.items()))


def _record(source: Callable[..., ArrayLike], dtype: str, shapes: Shapes) -> Recorded:
    """Trace `source` for one scalar sigma, whatever JAX settings the caller has in force."""
    parameters = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes}
    with (
        jax.enable_x64(dtype == "float64"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(),  # A jitted helper would keep the values that it read when first traced.
        without_mesh(),
        warnings.catch_warnings(),
    ):
        # Do not warn of constants that are rounded for a float32 recording that may never be used.
        warnings.filterwarnings("ignore", "Explicitly requested dtype|overflow encountered")
        recorded, _ = record_function(
            lambda sigma, parameters: _as_number(source(sigma, **parameters), dtype),
            jax.ShapeDtypeStruct((), dtype),
            parameters,
            only_inexact=True,  # A surrogate casts all its leaves to floating point.
        )
    return recorded


def _as_number(result: Any, dtype: str) -> Array:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(result)]
    if shapes != [()] or isinstance(result, tuple | list | dict):
        raise ValueError(
            f"f must return one number for one singular value, but returns shapes {shapes}. To "
            "try several values of a parameter, use jax.vmap or arm_jax.sweep."
        )
    return jnp.asarray(result, dtype)


def restored(source: Any, signatures: tuple[Signature, ...], numbers: Any) -> Snapshot:
    """Record `source` again, and put the `numbers` from a pickle in place of those it reads now."""
    recordings = tuple(
        dataclasses.replace(_record(source, *signature), numbers=stored)
        for signature, stored in zip(signatures, numbers, strict=False)
    )
    return Snapshot(source, signatures, recordings)


def _restore(source: Any, signatures: Any, texts: list[str], numbers: Any) -> Snapshot:
    """Unpickle a snapshot. Pickles refer to this function by name, so it must not move."""
    recordings = tuple(_record(source, *signature) for signature in signatures)
    if all(each.formula.matches(text) for each, text in zip(recordings, texts, strict=True)):
        return restored(source, signatures, numbers)
    warn(
        f"The pickled surrogate's function {source!r} now traces to other operations, because it "
        "or JAX has changed. The surrogate follows the function as it is now; check that this is "
        "what you want."
    )
    return Snapshot(source, signatures, recordings)
