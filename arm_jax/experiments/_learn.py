"""`learn`: minimise a function of any pytree of numbers, surrogates and penalties.

The optimiser moves a point: a dict with a coordinate t for each parameter, which measures its
relative change. `Coordinates` map a point to the parameters' values. The origin, t = 0, gives the
starting values, and recentring moves the origin to the best point so far.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from arm_jax._core import (
    Range,
    as_count,
    as_real,
    is_traced,
    nan_unless,
    progress_bar,
    tuned_jit,
    warn,
)
from arm_jax.experiments._descent import Objective, as_optimizer, descend, index_of_lowest
from arm_jax.experiments._learnable import (
    ANY_SIGN,
    Coordinates,
    Point,
    learnable,
    origin,
    plain_values,
    recentred,
    values_at,
)
from arm_jax.experiments._search import line_search, rescaling_step, simplex_search
from arm_jax.prox import Penalty, Scalar, Surrogate

if TYPE_CHECKING:
    import optax

T = TypeVar("T")

_MOST_FOR_SIMPLEX = 8  # With more numbers than this, Nelder-Mead needs too many evaluations.
# Nelder-Mead may evaluate the loss this often for each gradient step. A gradient costs about three
# evaluations, so the search at most doubles the time.
_EVALUATIONS = 3
# `learn` warns if changing one parameter of its result would lower the loss further, by more than
# this share of the decrease so far.
_UNFINISHED = 0.1


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Learning(Generic[T]):
    """The result of `learn`.

    Attributes:
        parameters: The best point visited, with the structure of the start.
        loss: The objective there.
        losses: The objective before each step, so the first is the start's.
        path: A list of the parameters before each step, each with the structure of the start.
            The Nelder-Mead search that may follow the steps appears in neither `losses` nor `path`.
    """

    parameters: T
    loss: float
    losses: np.ndarray
    path: Sequence[T] = ()

    def __repr__(self) -> str:
        first = self.losses[0] if len(self.losses) else self.loss
        change = f"from {first:.6g} to {self.loss:.6g}"
        verdict = change if self.loss < first else f"{first:.6g}, and nothing beat the start"
        return f"Learning after {len(self.losses)} steps: loss {verdict}\n  {self.parameters!r}"


def learn(
    objective: Callable[[T], ArrayLike],
    start: T,
    *,
    steps: int = 100,
    optimizer: "optax.GradientTransformation | None" = None,
    progress: bool | None = None,
) -> Learning[T]:
    """Minimise `objective` by gradient descent. The result is never worse than `start`.

    The optimiser's steps are relative: a step of 0.1 changes a parameter by about a tenth. The
    parameters of surrogates and penalties stay in their ranges, and your own surrogate stays
    increasing. A surrogate's parameter without a declared range keeps its sign; plain numbers may
    change theirs. If a step lands where the objective is NaN (a prox is NaN for a negative tau),
    the step is halved, up to eight times.

    A gradient cannot see the jumps of a prox. So with the default optimiser, and up to eight
    numbers to learn, a Nelder-Mead search continues from the best step, for at most 3 * `steps`
    evaluations. There is a warning if scaling one parameter of the result would still lower the
    objective by much.

    Args:
        objective: A JAX function from a pytree like `start` to one real number. It is compiled.
        start: A pytree of numbers, arrays, surrogates and penalties. A single integer, Python's
            or NumPy's, is learned as a real number. Strings, Booleans and arrays of integers
            stay as they are.
        steps: The number of updates.
        optimizer: An optax optimiser. It replaces the default, which is Adam at a rate that decays
            from 0.3 to zero, followed by the search. The optimiser sees a pytree like `start`
            whose leaves are relative changes, zero at first. So masks and labels work, and weight
            decay pulls towards the start. Constraints, and steps that depend on the parameters'
            own values, do not work.
        progress: Show a progress bar. By default it appears after two seconds.

    Returns:
        A `Learning`, with `parameters`, `loss`, `losses` and `path`.

    >>> fit = learn(lambda p: (p["x"] + 2) ** 2, {"x": 1.0})
    >>> round(fit.parameters["x"], 2)
    -2.0
    """
    if not callable(objective):
        raise TypeError(f"objective is {objective!r}. Pass a function of the parameters.")
    steps = as_count(steps, "steps")
    is_default, optimizer = optimizer is None, as_optimizer(optimizer, steps)
    coordinates, names = _find_parameters(start)

    def with_values(values: dict[str, Any]) -> T:
        """Return `start` with the learned leaves replaced. A JAX array stays a JAX array."""

        def replaced(leaf: Any, name: str | None) -> Any:
            if name is None:
                return leaf
            return jnp.asarray(values[name]) if isinstance(leaf, jax.Array) else values[name]

        return jax.tree.map(replaced, start, names)

    # The coordinates are an argument, so that recentring them does not compile the loss again.
    def value(point: Point, coordinates: Coordinates) -> Scalar:
        parameters = with_values(values_at(coordinates, point))
        loss = jnp.asarray(objective(parameters))
        if loss.shape or jnp.iscomplexobj(loss):
            raise TypeError(
                f"objective must return one real number, but returns {loss.dtype} of shape "
                f"{loss.shape}. Return a mean or a norm."
            )
        valid = [x.parameters_in_range for x in _nodes(parameters).values() if _has_ranges(x)]
        loss = loss if jnp.issubdtype(loss.dtype, jnp.floating) else loss.astype(float)
        return nan_unless(jnp.array(valid, bool).all(), loss)

    if_flat = (
        "Check that the objective uses that parameter, and not only through a count or a "
        "comparison. Or start from another value: where a prox returns zero, its parameters have "
        "no effect."
    )
    problem = Objective(value, tuned_jit(jax.value_and_grad(value)), names, if_flat)
    first, gradient = jax.device_get(problem.value_and_gradient(origin(coordinates), coordinates))

    # Stage 1: one long step for the parameters that start at the wrong order of magnitude.
    path, losses = [], []
    if is_default and steps > 1 and (step := rescaling_step(problem, coordinates, first, gradient)):
        path, losses = [start], [float(first)]
        coordinates = recentred(coordinates, step)

    # Stage 2: gradient descent.
    batches = [coordinates] * (steps - len(path))
    with progress_bar(len(batches), "learn", "step", progress) as bar:
        points, found, flat = descend(
            problem, coordinates, origin(coordinates), optimizer, batches, bar
        )
    path += [with_values(plain_values(coordinates, point)) for point in points[: len(found)]]
    scores = [*found, float(problem.value_and_gradient(points[-1], coordinates)[0])]
    best = index_of_lowest(scores)
    coordinates, loss = recentred(coordinates, points[best]), scores[best]

    # Stage 3: Nelder-Mead from the best step. If the user's own optimiser never moved a parameter,
    # the user has frozen it on purpose, so the checks after this stage leave it out too.
    free = [k for k in coordinates if k not in flat and (is_default or np.any(points[-1][k]))]
    if is_default and 0 < sum(coordinates[name].offset.size for name in free) <= _MOST_FOR_SIMPLEX:
        coordinates, loss = simplex_search(problem, coordinates, loss, free, _EVALUATIONS * steps)

    _warn_if_unfinished(problem, coordinates, free, float(first))
    if not loss < first and any(np.any(gradient[name]) for name in free):
        warn(
            "No step beat the start, though the gradient there is not zero. Unless the start is "
            "a minimum, start each parameter at about the size that you expect of it."
        )
    learned = with_values(plain_values(coordinates, origin(coordinates))) if loss < first else start
    # The path begins with the user's own object, not with a copy rounded to JAX's dtype.
    return Learning(learned, loss, np.array(losses + found), [start, *path[1:]][: len(path)])


def _warn_if_unfinished(
    problem: Objective, coordinates: Coordinates, names: list[str], first: float
) -> None:
    """Warn if the origin is plainly no minimum. `first` is the loss at which learning started."""
    loss, gradient = jax.device_get(problem.value_and_gradient(origin(coordinates), coordinates))
    enough = _UNFINISHED * (first - loss) + np.finfo(loss.dtype).eps ** 0.5 * abs(loss)
    for name in names:
        if abs(offset := coordinates[name].offset).max() > np.finfo(offset.dtype).max / 8:
            warn(f"{name} grew until it nearly overflowed. Give the objective a minimum.")
            return
        _, lower = line_search(problem, coordinates, gradient, name)
        if lower < loss - enough:
            warn(
                f"learn ended at a loss of {loss:.6g}, which is no minimum: changing {name} alone "
                f"gives {lower:.6g}. Take more steps or a higher learning rate, or learn again "
                "from the result."
            )
            return


def _find_parameters(start: Any) -> tuple[Coordinates, Any]:
    """Find the leaves of `start` that are learned, and name them by path, as in start['f'].scale.

    Returns:
        The change of variables for each name; and a pytree like `start` that holds the names, with
        None for the leaves that stay fixed.
    """
    if is_traced(start):
        raise TypeError("learn is a Python loop, so start cannot be traced. Call it outside jit.")
    leaves, structure = jax.tree.flatten(start)
    # In this copy each leaf is its own position, which tells where a surrogate keeps a parameter.
    positions = _nodes(jax.tree.unflatten(structure, range(len(leaves))))
    coordinates, names = {}, [None] * len(leaves)

    def add(name: str, position: int, allowed: Range) -> None:
        array = np.asarray(as_real(leaves[position], name))
        if not np.isfinite(array).all():
            raise ValueError(f"{name} is {leaves[position]}. Start from finite values.")
        coordinates[name], names[position] = learnable(array, allowed), name  # type: ignore[call-overload]

    for path, node in _nodes(start).items():
        if _has_ranges(node):
            # Without a declared range, a surrogate's parameter keeps its sign. A parameter of a
            # penalty that has no surrogate may change its sign.
            keeps_sign = isinstance(getattr(node, "surrogate", node), Surrogate)
            for name, allowed in node.ranges.items():
                allowed = allowed if keeps_sign or allowed.low > -math.inf else ANY_SIGN
                add(f"{path}.{name}", positions[path].parameters[name], allowed)
        elif _is_number(node):
            add(path, positions[path], ANY_SIGN)
    if not coordinates:
        raise ValueError(
            f"start is {start!r:.60}, which has nothing to learn. Put a number in it, or a "
            "surrogate or a penalty that has parameters."
        )
    return coordinates, jax.tree.unflatten(structure, names)


def _nodes(tree: Any) -> dict[str, Any]:
    """Return the leaves of a pytree by their paths. A surrogate or a penalty counts as one leaf."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=_has_ranges)
    return {f"start{jax.tree_util.keystr(path)}": node for path, node in nodes}


def _has_ranges(node: Any) -> bool:
    return isinstance(node, Surrogate | Penalty)


def _is_number(node: Any) -> bool:
    """Whether a leaf is learned: a single Python or NumPy number, or an array of floats."""
    if type(node) in (int, float, complex) or isinstance(node, np.integer):
        return True
    return hasattr(node, "dtype") and jnp.issubdtype(node.dtype, jnp.inexact)
