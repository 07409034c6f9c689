"""Gradient descent with optax, in coordinates that keep parameters in their ranges."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from arm_jax._core import Range, divide, warn
from arm_jax.experiments._learnable import Learnable, learnable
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
    return {name: np.zeros_like(each.span) for name, each in coordinates.items()}  # type: ignore[misc]


def recentred(coordinates: Coordinates, point: Point) -> Coordinates:
    """Coordinates for the same ranges, with their origin at `point`."""
    values = jax.device_get(values_at(coordinates, point))
    return {k: learnable(values[k], Range(x.low, x.high, True)) for k, x in coordinates.items()}


def as_optimizer(optimizer: Any, steps: int) -> "optax.GradientTransformation":
    import optax  # It is slow to import.

    def in_first_units(gradient: Point, units: Point, _: Any = None) -> tuple[Point, Point]:
        """Adam would ignore the units of the loss, but for its epsilon and the range of squares."""
        units = jax.tree.map(lambda g, u: jnp.where(u > 0, u, abs(g).max()), gradient, units)
        return jax.tree.map(divide, gradient, units), units

    if optimizer is None:
        return optax.chain(
            optax.GradientTransformation(optax.tree_utils.tree_zeros_like, in_first_units),  # type: ignore[arg-type]
            optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.9),
        )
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
) -> tuple[list[Point], list[float], set[str]]:
    """A step for each batch.

    Returns:
        The points visited, the loss at all of them but the last, and the names of the parameters
        that never had a gradient.
    """
    import optax

    @jax.jit
    def update(point: Point, state: Any, loss: Scalar, gradient: Point, batch: Any) -> Any:
        extra = {"value": loss, "grad": gradient, "value_fn": lambda t: objective.value(t, batch)}
        # optax's schedules and counters need the standard promotion.
        with jax.numpy_dtype_promotion("standard"), _explaining_refusal():
            change, state = optax.with_extra_args_support(optimizer).update(
                gradient, state, point, **extra
            )
        moved: Any = optax.apply_updates(point, change)
        return {name: each.clip(moved[name]) for name, each in coordinates.items()}, state

    losses: list[float] = []
    with _explaining_refusal():
        points, state, idle = [start], optimizer.init(jax.device_put(start)), set(start)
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
            return points, losses, idle
        point, state = update(points[-1], state, loss, gradient, batch)
        points.append(point)
        losses.append(float(loss))
        idle -= {name for name, part in gradient.items() if part.any()}
        bar.update()
    if idle:
        names = " and ".join(sorted(idle))
        warn(f"The gradient in {names} was zero at every step. {objective.if_flat}")
    return points, losses, idle


@contextlib.contextmanager
def _explaining_refusal() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise TypeError(
            f"optimizer cannot be used here: {error}\nIts masks and labels must have the structure "
            "of the parameters. It gets their gradient, value and value_fn, so one that needs "
            "more cannot serve: parameters of its own kind (lookahead), grad_fn (an opaque sam), "
            "or a gradient for each example (dpsgd)."
        ) from error
