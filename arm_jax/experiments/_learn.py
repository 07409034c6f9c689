"""Learning any pytree of numbers, surrogates and penalties by gradient descent."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from arm_jax._core import as_count, as_real, is_traced, nan_unless, progress_bar, tuned_jit, warn
from arm_jax.experiments import _descent
from arm_jax.experiments._descent import Coordinates, Objective, Point, origin, recentred
from arm_jax.experiments._learnable import ANY_SIGN, Learnable, learnable
from arm_jax.experiments._search import FEW, backtrack, march, simplex_search
from arm_jax.prox import Penalty, Scalar, Surrogate

if TYPE_CHECKING:
    import optax

T = TypeVar("T")

_FAR = 5  # Factors of e. A start that is too small by as many is corrected in the first step.
_EVALUATIONS = 3  # For each step. A gradient costs about as much, so the search doubles the time.
_UNFINISHED = 0.1  # A gain of this share of the whole, still to be had, is reported.
_IF_FLAT = (
    "Check that the objective uses it, and not only through a count or a comparison; or start "
    "from another value, since a prox that returns zero hides its parameters."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Learning(Generic[T]):
    """The result of `learn`.

    Attributes:
        parameters: The best point visited, with the structure of the start.
        loss: The objective there.
        losses: The objective before each step, so the first is the start's.
        path: A list of the parameters before each step, each with the structure of the start.
            The search that may follow the steps is in neither of the two.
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

    The optimiser's steps are relative: one of 0.1 changes a parameter by about a tenth. Those of
    surrogates and penalties stay in their ranges, and your own surrogate stays increasing. Without
    a range, a surrogate's parameter keeps its sign; plain numbers may change theirs. A step to
    where the objective is NaN, as a prox is for a negative tau, is halved until it is finite.

    A gradient cannot see the jumps of a prox. So by default, and for up to eight numbers, the
    Nelder-Mead search goes on from the best step, for at most 3 * `steps` evaluations. There is a
    warning if scaling one parameter of the result would still lower the objective by much.

    Args:
        objective: A JAX function from a pytree like `start` to one real number. It is compiled.
        start: A pytree of numbers, arrays, surrogates and penalties. A single integer, Python's
            or NumPy's, is learned as a real number. Strings, Booleans and arrays of integers
            stay as they are.
        steps: The number of updates.
        optimizer: An optax optimiser, in place of both Adam, with a rate that decays from 0.3 to
            zero, and the search. It sees a pytree like `start`, but of relative changes that
            start at zero. So masks and labels work, and weight decay pulls towards the start;
            constraints and steps that depend on the parameters' values do not work.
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
    is_default, optimizer = optimizer is None, _descent.as_optimizer(optimizer, steps)
    coordinates: Coordinates = _coordinates(start)

    def value(point: Point, coordinates: Coordinates) -> Scalar:
        parameters = _with_values(start, _descent.values_at(coordinates, point))
        loss = jnp.asarray(objective(parameters))
        if loss.shape or jnp.iscomplexobj(loss):
            raise TypeError(
                f"objective must return one real number, but returns {loss.dtype} of shape "
                f"{loss.shape}. Return a mean or a norm."
            )
        valid = [x.parameters_in_range for x in _nodes(parameters).values() if _has_ranges(x)]
        loss = loss if jnp.issubdtype(loss.dtype, jnp.floating) else loss.astype(float)
        return nan_unless(jnp.array(valid, bool).all(), loss)

    def parameters_at(coordinates: Coordinates, point: Point) -> T:
        return _with_values(start, _descent.plain_values(coordinates, point))

    problem = Objective(value, tuned_jit(jax.value_and_grad(value)), _IF_FLAT)
    first, gradient = jax.device_get(problem.value_and_gradient(origin(coordinates), coordinates))
    leap = _leap(problem, coordinates, first, gradient) if is_default and steps > 1 else None
    path, losses = ([start], [float(first)]) if leap else ([], [])
    coordinates = recentred(coordinates, leap) if leap else coordinates
    with progress_bar(steps - len(path), "learn", "step", progress) as bar:
        batches, shaped = [coordinates] * (steps - len(path)), _for_structure(optimizer, start)
        points, found, idle = _descent.descend(
            problem, coordinates, origin(coordinates), shaped, batches, bar
        )
    path += [parameters_at(coordinates, point) for point in points[: len(found)]]
    # A jump is invisible to the gradient, so the last point need not be the best.
    scores = np.array([*found, problem.value_and_gradient(points[-1], coordinates)[0]], float)
    best = int(np.where(np.isfinite(scores), scores, math.inf).argmin())
    coordinates, loss = recentred(coordinates, points[best]), float(scores[best])

    # A parameter that the user's optimiser never moved is frozen on purpose.
    free = [k for k in coordinates if k not in idle and (is_default or np.any(points[-1][k]))]
    if is_default and 0 < sum(coordinates[name].span.size for name in free) <= FEW:
        search = tuned_jit(value), coordinates, loss, free, _EVALUATIONS * steps
        coordinates, loss = simplex_search(*search)
    _warn_if_unfinished(problem, coordinates, free, float(first))
    if not loss < first and any(np.any(gradient[name]) for name in free):
        warn(
            "No step beat the start, though the gradient there is not zero. Unless the start is "
            "a minimum, start each parameter at about the size that you expect of it."
        )
    learned = parameters_at(coordinates, origin(coordinates)) if loss < first else start
    return Learning(learned, loss, np.array(losses + found), [start, *path[1:]][: len(path)])


def _leap(problem: Objective, coordinates: Coordinates, loss: float, gradient: Point) -> Point:
    """The point at which the parameters that start far too small have grown; empty if none does."""
    start, far = origin(coordinates), {}
    for name in coordinates:
        point, found = march(problem.value_and_gradient, coordinates, gradient, name)
        if abs(point[name]).max() >= _FAR and -math.inf < found < loss:
            far[name] = point[name]
        elif not coordinates[name].span.any() and not found < loss:
            far |= backtrack(problem.value_and_gradient, coordinates, gradient, name, loss)
    return (
        start | far
        if far and problem.value_and_gradient(start | far, coordinates)[0] < loss
        else {}
    )


def _warn_if_unfinished(
    problem: Objective, coordinates: Coordinates, names: list[str], first: float
) -> None:
    loss, gradient = jax.device_get(problem.value_and_gradient(origin(coordinates), coordinates))
    enough = _UNFINISHED * (first - loss) + np.finfo(loss.dtype).eps ** 0.5 * abs(loss)
    for name in names:
        if abs(span := coordinates[name].span).max() > np.finfo(span.dtype).max / 8:
            warn(f"{name} grew until it nearly overflowed. Give the objective a minimum.")
            return
        _, lower = march(problem.value_and_gradient, coordinates, gradient, name)
        if lower < loss - enough:
            warn(
                f"learn ended at a loss of {loss:.6g}, which is no minimum: changing {name} alone "
                f"gives {lower:.6g}. Take more steps or a higher learning rate, or learn again "
                "from the result."
            )
            return


def _for_structure(optimizer: Any, start: Any) -> "optax.GradientTransformation":
    """An optimiser of points that shows `optimizer` pytrees like `start`, with None where fixed."""
    import optax

    structure: Any = jax.tree.structure(start)
    places: dict[str, int] = {}  # Each parameter's position among the leaves.
    for path, node in _nodes(structure.unflatten(range(structure.num_leaves))).items():
        parts = node.parameters if _has_ranges(node) else {}
        places |= {f"{path}.{name}": place for name, place in parts.items()} or {path: node}

    def tree(point: Point) -> Any:
        leaves = {places[name]: t for name, t in point.items()}
        return structure.unflatten(map(leaves.get, range(structure.num_leaves)))

    def update(gradient: Point, state: Any, point: Point, *, value_fn: Any, **extra: Any) -> Any:
        def flat(tree: Any) -> Point:
            leaves = structure.flatten_up_to(tree)
            return {name: leaves[places[name]] for name in point}

        extra |= {"grad": tree(gradient), "value_fn": lambda t: value_fn(flat(t))}
        inner = optax.with_extra_args_support(optimizer)
        change, state = inner.update(tree(gradient), state, tree(point), **extra)
        return flat(change), state

    return optax.GradientTransformationExtraArgs(lambda point: optimizer.init(tree(point)), update)  # type: ignore[arg-type]


def _has_ranges(node: Any) -> bool:
    return isinstance(node, Surrogate | Penalty)


def _has_surrogate(node: Any) -> bool:
    return isinstance(getattr(node, "surrogate", node), Surrogate)


def _is_number(node: Any) -> bool:
    """Whether a leaf is learned: a single Python or NumPy number, or an array of floats."""
    if type(node) in (int, float, complex) or isinstance(node, np.integer):
        return True
    return hasattr(node, "dtype") and jnp.issubdtype(node.dtype, jnp.inexact)


def _nodes(tree: Any) -> dict[str, Any]:
    """The numbers, surrogates and penalties of a pytree, by their paths."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=_has_ranges)
    return {f"start{jax.tree_util.keystr(path)}": node for path, node in nodes}


def _coordinates(start: Any) -> dict[str, Learnable]:
    if is_traced(start):
        raise TypeError("learn loops on the host, so start cannot be traced. Call it outside jit.")
    found: dict[str, Learnable] = {}
    for path, node in _nodes(start).items():
        if _has_ranges(node):
            for name, value in node.parameters.items():
                value, allowed = _as_start(value, name), node.ranges[name]
                if allowed.low == -math.inf and not _has_surrogate(node):
                    allowed = ANY_SIGN
                found[f"{path}.{name}"] = learnable(value, allowed)
        elif _is_number(node):
            found[path] = learnable(_as_start(node, path))
    if not found:
        raise ValueError(
            f"start is {start!r:.60}, which has nothing to learn. Put a number in it, or a "
            "surrogate or a penalty that has parameters."
        )
    return found


def _as_start(value: Any, name: str) -> np.ndarray:
    array = np.asarray(as_real(value, name))
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is {value}. Start from finite values.")
    return array


def _with_values(start: T, values: dict[str, Any]) -> T:
    def changed(path: str, node: Any) -> Any:
        if _has_ranges(node):
            return node.replace(**{name: values[f"{path}.{name}"] for name in node.parameters})
        if path not in values:
            return node
        return jnp.asarray(values[path]) if isinstance(node, jax.Array) else values[path]

    structure = jax.tree.structure(start, is_leaf=_has_ranges)
    return jax.tree.unflatten(structure, [changed(*each) for each in _nodes(start).items()])
