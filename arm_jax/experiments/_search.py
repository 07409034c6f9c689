"""Searches that make up for two weaknesses of gradient descent, for `learn`.

Gradient steps are too short for a start of the wrong order of magnitude, and they cannot see the
jumps of a loss.

A point holds a coordinate t for each parameter, in which a step of 1 multiplies the parameter by
about e. `Coordinates` map a point to the parameters' values, and the origin, t = 0, gives the
present values. The objectives here are functions of a point and the coordinates.
"""

import math
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from arm_jax._core import tuned_jit
from arm_jax.experiments._descent import Objective
from arm_jax.experiments._learnable import Coordinates, Point, origin, recentred

_MOST_FACTORS = 200  # A line search multiplies a parameter by e at most this many times.
_FAR = 5  # A start is far off if the parameter should be e ** 5 = 148 times larger or smaller.
_FIRST_SIMPLEX, _LAST_SIMPLEX = 0.5, 1e-4  # Nelder-Mead's first and last simplex size, in t.


def rescaling_step(
    objective: Objective, coordinates: Coordinates, loss: float, gradient: Point
) -> Point:
    """Return a first step that corrects the parameters that start at the wrong order of magnitude.

    `loss` and `gradient` are those at the origin. The result is empty if no parameter needs such a
    step, or if the steps for the single parameters do not lower the loss when taken together.
    """
    step: Point = {}
    for name in coordinates:
        point, found = line_search(objective, coordinates, gradient, name)
        if abs(point[name]).max() >= _FAR and -math.inf < found < loss:
            step[name] = point[name]
        elif not coordinates[name].offset.any() and not found < loss:
            step |= _step_from_zero(objective, coordinates, gradient, name, loss)
    point = origin(coordinates) | step
    return point if step and objective.value_and_gradient(point, coordinates)[0] < loss else {}


def line_search(
    objective: Objective, coordinates: Coordinates, gradient: Point, name: str
) -> tuple[Point, float]:
    """Move one parameter downhill from the origin by factors of e, while the slope gets steeper.

    The slope decides when to stop, and not the loss, because a parameter that is far too small
    does not change the rounded loss at all.

    Returns:
        The best point on the way and the loss there; the origin and infinity if there is none.
    """
    direction: Any = -np.sign(gradient[name])
    start = best = origin(coordinates)
    lowest, steepest = math.inf, 0.0
    for factors in range(1, _MOST_FACTORS if abs(direction).sum() > 0 else 0):
        point = start | {name: coordinates[name].clip(factors * direction)}
        loss, gradient = jax.device_get(objective.value_and_gradient(point, coordinates))
        if loss < lowest:
            best, lowest = point, float(loss)
        if not (slope := -(gradient[name] * direction).sum()) > steepest or not np.isfinite(loss):
            break
        steepest = float(slope)
    return best, lowest


def _step_from_zero(
    objective: Objective, coordinates: Coordinates, gradient: Point, name: str, loss: float
) -> Point:
    """Find a first step for a parameter that starts at 0 and whose best value is tiny.

    A parameter that is 0 has no size of its own, so its steps are of about 1. Here a step downhill
    is divided by 10 until it lowers `loss`. Returns the parameter's coordinate after that step;
    nothing if a step of 0.01 is already short enough, or if no step is.
    """
    downhill: Any = -np.sign(gradient[name])
    for digits in range(2, 2 - int(np.log10(np.finfo(gradient[name].dtype).tiny))):
        step = {name: coordinates[name].clip(downhill * 10.0**-digits)}
        if objective.value_and_gradient(origin(coordinates) | step, coordinates)[0] < loss:
            return step if digits > 2 else {}
    return {}


def simplex_search(
    objective: Objective,
    coordinates: Coordinates,
    loss: float,
    names: Collection[str],
    evaluations: int,
) -> tuple[Coordinates, float]:
    """Run SciPy's Nelder-Mead method on the named parameters, which needs no gradient.

    The search begins at the origin, where the loss is `loss`. It restarts from each result until
    that no longer helps or the `evaluations` are used up, because a simplex can collapse before it
    reaches a minimum.

    Returns:
        Coordinates whose origin is the best point found, and the loss there.
    """
    from scipy import optimize  # Imported late, because importing it is slow.

    value = tuned_jit(objective.value)
    ends = np.cumsum([coordinates[name].offset.size for name in names])

    def point_at(x: np.ndarray) -> dict[str, Any]:
        start, parts = origin(coordinates), zip(names, np.split(x, ends[:-1]), strict=True)
        return start | {k: t.reshape(start[k].shape).astype(start[k].dtype) for k, t in parts}

    def function(x: np.ndarray) -> float:
        found = float(value(point_at(x), coordinates))
        return found if math.isfinite(found) else np.finfo(float).max

    while evaluations > ends[-1] + 1:
        low = np.concatenate([coordinates[name].t_low.ravel() for name in names])
        high = np.concatenate([coordinates[name].t_high.ravel() for name in names])
        # Each edge of the first simplex points away from the nearer bound.
        edges = np.diag(np.where(high > -low, _FIRST_SIMPLEX, -_FIRST_SIMPLEX))
        result = optimize.minimize(
            function,
            np.zeros(ends[-1]),
            method="Nelder-Mead",
            bounds=optimize.Bounds(low, high),
            options={
                "initial_simplex": np.r_[[np.zeros(ends[-1])], edges].clip(low, high),
                "xatol": _LAST_SIMPLEX,
                "fatol": math.inf,  # The loss has unknown units, so no tolerance on it makes sense.
                "maxfev": evaluations,
            },
        )
        if not result.fun < loss:
            break
        coordinates, loss = recentred(coordinates, point_at(result.x)), float(result.fun)
        evaluations -= result.nfev
    return coordinates, loss
