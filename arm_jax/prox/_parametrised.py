"""What surrogates and penalties share: each is a pytree of named parameters with ranges."""

import dataclasses
import math
import re
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike

from arm_jax._core import Pytree, Range, as_real, check_range, is_complex, is_traced, real_dtype

ANY_NUMBER = Range(-math.inf)  # The range of a parameter that declares none.


class Parametrised(Pytree):
    """The base class of surrogates and penalties: a pytree of named parameters with ranges."""

    _ranges: ClassVar[dict[str, Range]] = {}  # The fields that are parameters, and their ranges.
    _parameter_ndim: ClassVar[int] = 0  # 1 if a parameter may be a vector. More axes are a batch.

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name."""
        return {name: getattr(self, name) for name in self._ranges}

    @property
    def ranges(self) -> dict[str, Range]:
        """Each parameter's bounds `low` and `high`, and `closed` if `low` itself is allowed."""
        return {name: self._ranges.get(name, ANY_NUMBER) for name in self.parameters}

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        """Whether all parameters are in range. Only traced ones can fail: concrete ones raise."""
        checks = [jnp.all(self.ranges[k].holds(v)) for k, v in self.parameters.items()]
        return jnp.all(jnp.array(checks, bool))

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return a copy with the named parameters changed. A value out of range is an error."""
        self._check_names(parameters)
        for name, value in parameters.items():
            check_range(value, f"{name} of {self._title}", self.ranges[name])
        return self._with({name: as_parameter(value, name) for name, value in parameters.items()})

    def __repr__(self) -> str:
        return f"{self._title}({self._listed(self.parameters)})"

    @property
    def _name(self) -> str:
        """The name of the public function that makes this object: the class name in snake case."""
        return re.sub("(?<=[a-z])(?=[A-Z])", "_", type(self).__name__.lstrip("_")).lower()

    @property
    def _title(self) -> str:
        """What the repr and error messages call this object. A subclass may let users set it."""
        return self._name

    def _check_names(self, names: Iterable[str]) -> None:
        for name in set(names) - self.parameters.keys():
            raise TypeError(
                f"{self!r} has no parameter {name!r}. Its parameters are {list(self.parameters)}."
            )

    def _listed(self, names: Iterable[str]) -> str:
        return ", ".join(f"{name}={show(self.parameters[name])}" for name in names)

    def _with(self, parameters: dict[str, Any]) -> Self:
        """`replace` without its checks."""
        return dataclasses.replace(self, **parameters)  # type: ignore[type-var]

    def _check_unbatched(self) -> None:
        """Raise if a parameter has batch axes. Such an object can only be an input of `vmap`."""
        self._check_shapes(self.parameters)

    def _check_shapes(self, names: Iterable[str]) -> None:
        for name in names:
            if np.ndim(value := self.parameters[name]) > self._parameter_ndim:
                raise ValueError(
                    f"{name} of {self._title} must be one "
                    f"{'vector' if self._parameter_ndim else 'number'}, but has shape "
                    f"{np.shape(value)}. Use jax.vmap or arm_jax.sweep to try several values."
                )

    def _astype(self, dtype: DTypeLike) -> Self:
        """Cast the leaves to the real dtype of the data, so that they do not promote the data."""

        def cast(leaf: Any) -> Any:
            if is_complex(leaf):  # Only a constant inside a user's function can be complex.
                return leaf
            real = real_dtype(dtype)
            return leaf.astype(real) if hasattr(leaf, "astype") else np.asarray(leaf, real)

        return jax.tree.map(cast, self)


class UsersParameters(Parametrised):
    """The parameters of a user's own function, which may have any name, shape and sign."""

    arguments: dict[str, Any]

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.arguments)

    def _with(self, parameters: dict[str, Any]) -> Self:
        return dataclasses.replace(self, arguments=self.arguments | parameters)

    def _check_unbatched(self) -> None:
        """Accept any shape. A batch shows later, as a wrong shape of the function's result."""


def as_parameter(value: Any, name: str) -> Any:
    """Copy a user's number or array, without rounding float64 even if JAX is in 32-bit mode."""
    if isinstance(value, int | float):
        return float(value)  # A Python float also lets surrogates be compared with `==`.
    if isinstance(value, jax.Array) or is_traced(value):
        return as_real(value, name)
    with jax.enable_x64(True):
        return np.array(as_real(value, name))


def show(value: Any) -> str:
    """Format a parameter for a repr, with six significant digits."""
    if is_traced(value) or not isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return repr(value)
    return np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format})
