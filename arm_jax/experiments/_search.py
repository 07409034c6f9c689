"""What gradient descent misses: a start of the wrong magnitude, and the jumps of a loss."""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from arm_jax.experiments._descent import Coordinates, Point, origin, recentred

FEW = 8  # Beyond this many numbers, the simplex method needs too many evaluations.
_MOST_STRIDES = 200
_SIMPLEX, _RESOLUTION = 0.5, 1e-4  # Its first and its last size, as relative changes.


def march(
    value_and_gradient: Callable[[Point, Coordinates], tuple[Any, Point]],
    coordinates: Coordinates,
    gradient: Point,
    name: str,
) -> tuple[Point, float]:
    """Move one parameter downhill, by factors of e, until the slope stops getting steeper.

    The slope shows the way even where the parameter is too small to change the rounded loss.

    Returns:
        The best point on the way, and the loss there: infinity if there is none.
    """
    direction: Any = -np.sign(gradient[name])
    start = best = origin(coordinates)
    lowest, steepest = math.inf, 0.0
    for strides in range(1, _MOST_STRIDES if abs(direction).sum() > 0 else 0):
        point = start | {name: coordinates[name].clip(strides * direction)}
        loss, gradient = jax.device_get(value_and_gradient(point, coordinates))
        if loss < lowest:
            best, lowest = point, float(loss)
        if not (slope := -(gradient[name] * direction).sum()) > steepest or not np.isfinite(loss):
            break
        steepest = float(slope)
    return best, lowest


def backtrack(
    value_and_gradient: Callable[[Point, Coordinates], tuple[Any, Point]],
    coordinates: Coordinates,
    gradient: Point,
    name: str,
    loss: float,
) -> Point:
    """Find the size of a parameter that starts at 0 and is measured in very small units.

    A parameter that is 0 has no size of its own, so its steps are of about 1. Here a step downhill
    is divided by 10 until it lowers `loss`. Returns the parameter's coordinate after that step;
    nothing if a step of 0.01 is already short enough, or if no step is.
    """
    for digits in range(2, 2 - int(np.log10(np.finfo(gradient[name].dtype).tiny))):
        step = {name: coordinates[name].clip(-np.sign(gradient[name]) * 10.0**-digits)}
        if value_and_gradient(origin(coordinates) | step, coordinates)[0] < loss:
            return step if digits > 2 else {}
    return {}


def simplex_search(
    value: Callable[[Point, Coordinates], Any],
    coordinates: Coordinates,
    loss: float,
    names: Collection[str],
    evaluations: int,
) -> tuple[Coordinates, float]:
    """Nelder and Mead's method on the named parameters, from the origin, where the loss is `loss`.

    It restarts around each result, since a simplex can collapse early and steps are relative to the
    origin. Returns coordinates whose origin is the best point, and the loss there.
    """
    from scipy import optimize  # It is slow to import.

    ends = np.cumsum([coordinates[name].span.size for name in names])

    def point_at(x: np.ndarray) -> dict[str, Any]:
        start, parts = origin(coordinates), zip(names, np.split(x, ends[:-1]), strict=True)
        return start | {k: t.reshape(start[k].shape).astype(start[k].dtype) for k, t in parts}

    def function(x: np.ndarray) -> float:
        found = float(value(point_at(x), coordinates))
        return found if math.isfinite(found) else np.finfo(float).max

    while evaluations > ends[-1] + 1:
        limits = [
            np.c_[coordinates[k].lowest.ravel(), coordinates[k].highest.ravel()] for k in names
        ]
        low, high = np.concatenate(limits).T
        simplex = np.r_[[np.zeros(ends[-1])], np.diag(np.where(high > -low, _SIMPLEX, -_SIMPLEX))]
        # No tolerance on the loss, whose units are unknown.
        options = {"xatol": _RESOLUTION, "fatol": math.inf, "maxfev": evaluations}
        result = optimize.minimize(
            function,
            simplex[0],
            method="Nelder-Mead",
            bounds=optimize.Bounds(low, high),
            options=options | {"initial_simplex": simplex.clip(low, high)},
        )
        if not result.fun < loss:
            break
        coordinates, loss = recentred(coordinates, point_at(result.x)), float(result.fun)
        evaluations -= result.nfev
    return coordinates, loss
