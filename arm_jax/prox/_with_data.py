"""What the constraints and the likelihoods share: data for each entry, and a root finder."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike

from arm_jax._core import divide, is_traced
from arm_jax.prox._parametrised import show
from arm_jax.prox._penalty import Penalty
from arm_jax.prox._scalar import Values

_NEWTON_STEPS = 100  # The slowest case, the logistic prox, takes about log(tau) steps.


class WithData(Penalty):
    """A penalty whose fields are numbers or arrays, which broadcast to the shape of its argument.

    They are leaves, so they can be traced and differentiated.
    """

    _takes_whole_stacks = True
    _takes_complex: ClassVar[bool] = False
    _rule: ClassVar[str]  # What `_allowed` tests, as a message for the user.

    def _allowed(self) -> Bool[Array, "..."]:
        """For each entry, whether its data is valid. It is written for NumPy and JAX alike."""
        raise NotImplementedError

    def _checked(self) -> Self:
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


def newton_root(function: Callable[[Values], Values], start: Values) -> Values:
    """The root of an increasing function that is concave from `start` up to that root.

    Newton's iterates then rise monotonically. Derivatives are those of the exact root, by the
    implicit function theorem.
    """

    def newton_step(x: Values) -> Values:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return x - divide(value, jax.lax.stop_gradient(slope))

    def rise(carry: tuple[Values, Any, Any]) -> tuple[Values, Any, Any]:
        x, _, count = carry
        new = jax.lax.stop_gradient(newton_step(x))
        return jnp.where(new > x, new, x), (new > x).any(), count + 1

    root, *_ = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _NEWTON_STEPS),
        rise,
        (jax.lax.stop_gradient(start), jnp.array(True), jnp.int32(0)),
    )
    # A loop has no reverse derivative. One more step, outside it, carries the root's derivative.
    return newton_step(root)
