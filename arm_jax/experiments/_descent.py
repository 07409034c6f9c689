"""The loop of gradient steps that `learn` and `tune` share, with any optax optimiser.

The optimiser moves a point: a dict with a coordinate t for each parameter. If a parameter's range
is the positive numbers, t is log(value / start). `Coordinates` map a point back to the values.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from arm_jax._core import divide, warn
from arm_jax.experiments._learnable import Coordinates, Point
from arm_jax.prox import Scalar

if TYPE_CHECKING:
    import optax

_HALVINGS = 8  # A step that lands where the loss is not finite is halved at most this many times.


class Objective(NamedTuple):
    """What `descend` minimises.

    Attributes:
        value: The loss, as a function of a point and a batch. A batch is some training sets for
            `tune`, and the `Coordinates` for `learn`. Optimisers with a line search call this
            function under `jit`.
        value_and_gradient: The loss and its gradient, as a function of the same two arguments.
        names: The pytree that the user's optimiser expects to see, with each parameter's name in
            the place of that parameter, and None in the place of leaves that are not learned.
        if_flat: Advice for the warning that a parameter's gradient was always zero.
    """

    value: Callable[[Point, Any], Scalar]
    value_and_gradient: Callable[[Point, Any], tuple[Any, Point]]
    names: Any
    if_flat: str


def as_optimizer(optimizer: Any, steps: int) -> "optax.GradientTransformation":
    """Check the user's optimiser, or return the default: Adam at a rate that decays to zero."""
    import optax  # Imported late, because importing optax is slow.

    def normalise(gradient: Point, units: Point, _: Any = None) -> tuple[Point, Point]:
        """Divide each parameter's gradient by the size of its first gradient that was not zero.

        In exact arithmetic Adam ignores the scale of the loss. In practice its epsilon swamps a
        tiny gradient, and the square of a huge one overflows.
        """
        units = jax.tree.map(lambda g, u: jnp.where(u > 0, u, abs(g).max()), gradient, units)
        return jax.tree.map(divide, gradient, units), units

    if optimizer is None:
        return optax.chain(
            optax.GradientTransformation(optax.tree_utils.tree_zeros_like, normalise),  # type: ignore[arg-type]
            optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.9),
        )
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)  # type: ignore[arg-type]
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer is {optimizer!r}, which is not an optax.GradientTransformation. Pass the "
            "result of a call such as optax.adam(0.1)."
        )
    return optimizer


def descend(
    objective: Objective,
    coordinates: Coordinates,
    start: Point,
    optimizer: "optax.GradientTransformation",
    batches: Iterable[Any],
    bar: Any,
) -> tuple[list[Point], list[float], set[str]]:
    """Take one step of the optimiser for each batch, and count it on the progress bar.

    Returns:
        The points visited, from `start` on; the loss at each of them but the last; and the names
        of the parameters whose gradient was zero at every step.
    """
    import optax

    def as_tree(point: Point) -> Any:
        return jax.tree.map(point.get, objective.names)

    def as_point(tree: Any) -> Point:
        return dict(zip(jax.tree.leaves(objective.names), jax.tree.leaves(tree), strict=True))

    @jax.jit
    def update(point: Point, state: Any, loss: Scalar, gradient: Any, batch: Any) -> Any:
        # optax's schedules and counters mix dtypes, which fails if the user set strict promotion.
        with jax.numpy_dtype_promotion("standard"), _explaining_optimizer_errors():
            change, state = optax.with_extra_args_support(optimizer).update(
                gradient,
                state,
                as_tree(point),
                value=loss,
                grad=gradient,
                value_fn=lambda tree: objective.value(as_point(tree), batch),
            )
        moved: Any = optax.apply_updates(point, as_point(change))
        return {name: each.clip(moved[name]) for name, each in coordinates.items()}, state

    losses: list[float] = []
    with _explaining_optimizer_errors():
        points, state, flat = [start], optimizer.init(as_tree(jax.device_put(start))), set(start)
    for step, batch in enumerate(batches):
        for _ in range(1 + _HALVINGS if step else 1):
            loss, gradient = jax.device_get(objective.value_and_gradient(points[-1], batch))
            if all(np.isfinite(x).all() for x in (loss, *gradient.values())):
                break
            # Go halfway back to the previous point. The start has none, and stays where it is.
            points[-1] = jax.tree.map(lambda a, b: (a + b) / 2, points[-2:][0], points[-1])
        else:
            warn(
                f"The loss or its gradient is not finite at step {step}, so learning stopped. "
                "Lower the learning rate, start from other values, rescale the data or use "
                "float64. jax.debug_nans finds the operation: often a norm or a root at zero. "
                "A surrogate of your own must stay increasing."
            )
            return points, losses, flat
        point, state = update(points[-1], state, loss, as_tree(gradient), batch)
        points.append(point)
        losses.append(float(loss))
        flat -= {name for name, part in gradient.items() if part.any()}
        bar.update()
    if flat:
        names = " and ".join(sorted(flat))
        warn(f"The gradient in {names} was zero at every step. {objective.if_flat}")
    return points, losses, flat


def index_of_lowest(losses: Sequence[float]) -> int:
    """Return the position of the lowest finite loss, the first if several tie; 0 if none is finite.

    Callers use it because the last point of a descent need not be the best. A prox can jump when a
    singular value crosses its threshold, and the gradient does not see the jump coming.
    """
    return int(np.where(np.isfinite(losses), losses, np.inf).argmin())


@contextlib.contextmanager
def _explaining_optimizer_errors() -> Iterator[None]:
    """Turn an error from inside optax into one that says which optimisers cannot be used."""
    try:
        yield
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise TypeError(
            f"optimizer cannot be used here: {error}\nIts masks and labels must have the structure "
            "of the parameters. It is given only their gradient, value and value_fn. An optimiser "
            "that needs more cannot serve: lookahead needs its own type of parameters, sam in "
            "opaque mode needs grad_fn, and dpsgd needs a gradient for each example."
        ) from error
