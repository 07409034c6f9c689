"""Learning any pytree of numbers, surrogates and penalties by gradient descent."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from arm_jax._core import as_count, as_real, is_traced, nan_unless, progress_bar, tuned_jit
from arm_jax.experiments import _descent
from arm_jax.experiments._descent import Objective, Point
from arm_jax.experiments._learnable import ANY_SIGN, Learnable, learnable
from arm_jax.prox import Penalty, Scalar, Surrogate

if TYPE_CHECKING:
    import optax

T = TypeVar("T")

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
    """

    parameters: T
    loss: float
    losses: np.ndarray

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
    surrogates and penalties stay in their ranges, and your own surrogate stays increasing. Plain
    numbers may change sign. A step to where the objective is NaN, as a prox is for a negative tau,
    is halved until it is finite.

    Args:
        objective: A JAX function from a pytree like `start` to one real number. It is compiled.
        start: A pytree of numbers, arrays, surrogates and penalties. Strings, Booleans and
            arrays of integers in it stay as they are.
        steps: The number of updates.
        optimizer: Any optax optimiser. By default Adam, with a rate that decays from 0.3 to zero.
        progress: Show a progress bar. By default it appears after two seconds.

    Returns:
        A `Learning`, with `parameters`, `loss` and `losses`.

    >>> fit = learn(lambda p: (p["x"] + 2) ** 2, {"x": 1.0})
    >>> round(fit.parameters["x"], 2)
    -2.0
    """
    if not callable(objective):
        raise TypeError(f"objective is {objective!r}. Pass a function of the parameters.")
    steps = as_count(steps, "steps")
    optimizer = _descent.as_optimizer(optimizer, steps)
    coordinates = _coordinates(start)

    def value(point: Point, batch: None = None) -> Scalar:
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

    problem = Objective(value, tuned_jit(jax.value_and_grad(value)), _IF_FLAT)
    with progress_bar(steps, "learn", "step", progress) as bar:
        points, losses = _descent.descend(
            problem, coordinates, _descent.origin(coordinates), optimizer, [None] * steps, bar
        )
    # A jump is invisible to the gradient, so the last point need not be the best.
    scores = np.array([*losses, problem.value_and_gradient(points[-1], None)[0]], float)
    best = int(np.where(np.isfinite(scores), scores, math.inf).argmin())
    learned = _with_values(start, _descent.plain_values(coordinates, points[best]))
    return Learning(learned if best else start, float(scores[best]), np.array(losses))


def _has_ranges(node: Any) -> bool:
    return isinstance(node, Surrogate | Penalty)


def _has_surrogate(node: Any) -> bool:
    return isinstance(getattr(node, "surrogate", node), Surrogate)


def _is_inexact_array(node: Any) -> bool:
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
        elif type(node) in (int, float, complex) or _is_inexact_array(node):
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
