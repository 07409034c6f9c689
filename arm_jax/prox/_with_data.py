"""The base class of the constraints and likelihoods that hold data, such as bounds or counts."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike

from arm_jax._core import is_traced
from arm_jax.prox._parametrised import show
from arm_jax.prox._penalty import Penalty


class WithData(Penalty):
    """A penalty whose fields are numbers or arrays that broadcast to the shape of its argument.

    The fields are pytree leaves, so JAX can trace them and differentiate with respect to them.
    """

    _takes_whole_stacks = True
    _takes_complex: ClassVar[bool] = False
    _rule: ClassVar[str]  # The condition that `_allowed` tests, worded for an error message.

    def _allowed(self) -> Bool[Array, "..."]:
        """Return for each entry whether its data is valid. The data may be NumPy or JAX arrays."""
        raise NotImplementedError

    def _checked(self) -> Self:
        """Return the penalty, or raise an error if its data is concrete and invalid."""
        if not is_traced(self) and not np.all(self._allowed()):
            raise ValueError(f"{self!r} is not valid. {self._rule}")
        return self

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return jnp.all(self._allowed())

    def prepare(self, shape: tuple[int, ...], dtype: DTypeLike) -> Penalty:
        if np.dtype(dtype).kind == "c" and not self._takes_complex:
            raise TypeError(
                f"{self._name} needs a real array, but got {dtype}. Pass its real part."
            )
        for name, data in vars(self).items():
            sizes = zip(np.shape(data)[::-1], shape[::-1], strict=False)
            if np.ndim(data) > len(shape) or any(size not in (1, whole) for size, whole in sizes):
                raise ValueError(
                    f"{name} of {self._name} has shape {np.shape(data)}, which does not broadcast "
                    f"to the array's shape {shape}. Pass one number, or one for each entry."
                )
        return self._astype(dtype)

    def __repr__(self) -> str:
        fields = (
            f"{name}={f'<array of shape {np.shape(data)}>' if np.ndim(data) else show(data)}"
            for name, data in vars(self).items()
        )
        return f"{self._name}({', '.join(fields)})"
