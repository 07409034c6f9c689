"""Gradient descent with optax, in coordinates that keep parameters in their ranges."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from arm_jax._core import warn
from arm_jax.experiments._learnable import Learnable
from arm_jax.prox import Scalar

if TYPE_CHECKING:
    import optax

Point = dict[str, Array]  # The optimiser's coordinates, by parameter. The start is zero.
Coordinates = Mapping[str, Learnable]

_RETREATS = 8  # How often a step is halved, to return to where the loss is finite.


class Objective(NamedTuple):
    """Two functions of a point and a batch."""

    value: Callable[[Point, Any], Scalar]  # Traceable, for optimisers with a line search.
    value_and_gradient: Callable[[Point, Any], tuple[Any, Point]]
    if_flat: str  # What to try if a gradient is zero.


@jax.jit
def values_at(coordinates: Coordinates, point: Point) -> dict[str, Array]:
    return {name: each.value(point[name]) for name, each in coordinates.items()}


def plain_values(coordinates: Coordinates, point: Point) -> dict[str, Any]:
    """Scalars get the fewest digits that their dtype needs, so a start of 0.1 comes back as 0.1."""
    values = jax.device_get(values_at(coordinates, point))
    return {k: values[k] if values[k].ndim else float(str(values[k])) for k in coordinates}


def origin(coordinates: Coordinates) -> Point:
    return {name: jnp.zeros_like(each[0]) for name, each in coordinates.items()}


def as_optimizer(optimizer: Any, steps: int) -> "optax.GradientTransformation":
    import optax  # It is slow to import.

    if optimizer is None:
        return optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.9)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer is {optimizer!r}. Pass one such as optax.adam(0.1).")
    return optimizer


def descend(
    objective: Objective,
    coordinates: Coordinates,
    start: Point,
    optimizer: "optax.GradientTransformation",
    batches: Iterable[Any],
    bar: Any,
) -> tuple[list[Point], list[float]]:
    """A step for each batch: the points visited, and the loss at all of them but the last."""
    import optax

    @jax.jit
    def update(point: Point, state: Any, loss: Scalar, gradient: Point, batch: Any) -> Any:
        extra = {"value": loss, "grad": gradient, "value_fn": lambda t: objective.value(t, batch)}
        with jax.numpy_dtype_promotion("standard"):  # optax's schedules and counters need it.
            change, state = optax.with_extra_args_support(optimizer).update(
                gradient, state, point, **extra
            )
        moved: Any = optax.apply_updates(point, change)
        return {name: each.clip(moved[name]) for name, each in coordinates.items()}, state

    losses: list[float] = []
    points, state, idle = [start], optimizer.init(start), set(start)
    for step, batch in enumerate(batches):
        for _ in range(1 + _RETREATS if step else 1):
            loss, gradient = jax.device_get(objective.value_and_gradient(points[-1], batch))
            if all(np.isfinite(x).all() for x in (loss, *gradient.values())):
                break
            points[-1] = jax.tree.map(lambda a, b: (a + b) / 2, points[-2:][0], points[-1])
        else:
            warn(
                f"The loss or its gradient is not finite at step {step}, so learning stopped. "
                "Lower the learning rate, start from other values, rescale the data or use "
                "float64. jax.debug_nans finds the operation: often a norm or a root at zero. "
                "A surrogate of your own must stay increasing."
            )
            return points, losses
        point, state = update(points[-1], state, loss, gradient, batch)
        points.append(point)
        losses.append(float(loss))
        idle -= {name for name, part in gradient.items() if part.any()}
        bar.update()
    if idle:
        names = " and ".join(sorted(idle))
        warn(f"The gradient in {names} was zero at every step. {objective.if_flat}")
    return points, losses
