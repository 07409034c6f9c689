"""Zero padding, so that problems of many shapes share a few compiled programs.

XLA compiles a program for each shape, which often takes longer than solving the problem. So
arrays are padded for as long as the wasted work costs less than the compilation that it saves.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from arm_jax._core import namespace
from arm_jax.solver._execution import Sizes
from arm_jax.solver._model import Model

T = TypeVar("T")

Shapes = Float[np.ndarray, "*problems axes"]
Seconds = Callable[[Shapes], Float[np.ndarray, "*problems"]]  # Each problem's run time.

_COMPILE_SECONDS = 3.0  # The time that one core takes to compile one program.

# If all problems have one shape, it is rounded up, so that later calls can share the program.
_ROUNDING_SECONDS = 0.3  # The time that the rounding may waste: a tenth of a compilation.
# The grids to which a length may be rounded, from coarse to fine, as points per factor of two.
_SIZES_PER_DOUBLING = (0.5, 1, 2, 4, 8, 16, 32)
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 40  # A step on a smaller matrix is hardly any faster.
# The number of runs is rounded to a power of this, so that a parameter sweep with a few more
# points gets the same padding and reuses the program.
_RUNS_STEP = 8

# If the problems have several shapes, they are merged into groups with one padded shape each.
# Two programs compile in parallel, so the second is almost free. The last two groups are merged
# only if their padding wastes less than `_NOTICEABLE_SECONDS`, or if the caller allows one shape.
_FEW_PROGRAMS = 2
_NOTICEABLE_SECONDS = 0.2
# Merging takes time cubic in the number of shapes, so more shapes than this are rounded first.
_MOST_GROUPS = 256


def pad(array: Any, shape: Sequence[int]) -> Any:
    """Bring `array` to `shape`, by appending zeros to each axis or by cutting off its end."""
    if array.shape == tuple(shape):
        return array
    kept = array[tuple(map(slice, shape))]
    extra = [(0, new - old) for new, old in zip(shape, kept.shape, strict=True)]
    return kept if kept.shape == tuple(shape) else namespace(kept).pad(kept, extra)


def resized(model: Model[Any], fields: T, sizes: Sizes) -> T:
    """Pad or cut the arrays among `fields` to `sizes`, which gives lengths such as {"m": 32}.

    `model.execution.axes` names these arrays, with a letter for each of their axes. An axis that
    `sizes` does not name is kept.
    """

    def resize(array: Any, axes: str) -> Any:
        return pad(array, list(map(sizes.get, axes, array.shape)))

    return map_named_arrays(model, resize, fields)


def map_named_arrays(model: Model[Any], function: Callable[[Any, str], Any], fields: Any) -> Any:
    """Apply `function(array, axes)` to each field that `Execution.axes` names; keep the others.

    `fields` is a dict, a NamedTuple or a dataclass, and the result has the same type.
    """
    named = named_fields(fields)
    new = {k: function(named[k], axes) for k, axes in model.execution.axes.items() if k in named}
    if hasattr(fields, "_replace"):
        return fields._replace(**new)
    return fields | new if isinstance(fields, dict) else dataclasses.replace(fields, **new)


def named_fields(fields: Any) -> dict[str, Any]:
    """The fields of a NamedTuple, a dataclass or a dict, by name."""
    return fields._asdict() if hasattr(fields, "_asdict") else getattr(fields, "__dict__", fields)


def padded_shapes(
    shapes: Sequence[Sequence[int]], seconds: Seconds, *, runs: float = 1, most: int | None = None
) -> list[tuple[int, ...]]:
    """Choose a padded shape for each problem, with at most `most` different shapes in all.

    `runs` is how often each problem will be solved. Every run repeats the work that is wasted on
    padding, so more runs lead to less padding.
    """
    exact = np.array(shapes, float)
    grids = np.stack([_round_up(exact, count) for count in _SIZES_PER_DOUBLING])
    if np.all(exact == exact[0]):
        repeats = _RUNS_STEP ** round(math.log(max(runs * len(exact), 1), _RUNS_STEP))
        padded = 0 * exact + _coarsest(exact[0], grids[:, 0], lambda x: repeats * seconds(x))
    else:
        few = (x for x in [exact, *grids[::-1]] if len(np.unique(x, axis=0)) <= _MOST_GROUPS)
        group = np.unique(next(few, grids[0]), axis=0, return_inverse=True)[1].ravel()
        padded = _merge(exact, group, lambda sizes: runs * seconds(sizes), most or len(exact))
    return [tuple(axes) for axes in padded.astype(int).tolist()]


def _round_up(sizes: Shapes, per_doubling: float) -> Shapes:
    """Round each length up to a grid that has `per_doubling` points for each factor of two."""
    least = np.append(np.full(sizes.shape[-1] - 1, _FEWEST_ROWS), _FEWEST_COLUMNS)
    doublings = np.log2(np.maximum(sizes / least, 1))
    if per_doubling < 1:
        return least * 2 ** (np.ceil(doublings * per_doubling) / per_doubling)
    step = least * 2 ** (np.ceil(doublings) - 1) / per_doubling
    return np.ceil(np.ceil(np.maximum(sizes, least) / step) * step)


def _coarsest(exact: Shapes, rounded: Shapes, seconds: Seconds) -> Shapes:
    """Choose one of the `rounded` lengths, or the exact one, for each axis.

    Among the combinations that waste at most `_ROUNDING_SECONDS`, take the one from the coarsest
    grids, because the most other shapes will round to it.
    """
    choices, axes = np.vstack([rounded, exact]), np.arange(len(exact))
    grids = np.indices((len(choices),) * len(exact)).reshape(len(exact), -1).T
    waste = seconds(choices[grids, axes]) - seconds(exact)
    best = np.lexsort((waste, grids.sum(axis=1), waste > _ROUNDING_SECONDS))[0]
    return choices[grids[best], axes]


def _merge(exact: Shapes, group: np.ndarray, seconds: Seconds, most: int) -> Shapes:
    """Merge groups of problems greedily, and return the padded shape of each problem.

    `group` numbers each problem's group. The pair whose common shape wastes the least time is
    merged, for as long as that is cheaper than a compilation or more than `most` groups remain.
    """
    counts = np.bincount(group).astype(float)
    sizes = np.zeros((len(counts), exact.shape[1]))
    np.maximum.at(sizes, group, exact)
    while len(sizes) > 1:
        merged = np.maximum(sizes[:, None], sizes)
        apart = counts * seconds(sizes)
        waste = (counts[:, None] + counts) * seconds(merged) - apart[:, None] - apart
        waste[np.tril_indices(len(sizes))] = np.inf
        first, second = np.unravel_index(waste.argmin(), waste.shape)
        worth = _COMPILE_SECONDS if len(sizes) > _FEW_PROGRAMS else _NOTICEABLE_SECONDS
        if waste[first, second] > worth and len(sizes) <= most:
            break
        sizes[first], counts[first] = merged[first, second], counts[first] + counts[second]
        sizes, counts = np.delete(sizes, second, axis=0), np.delete(counts, second)
        group = np.where(group == second, first, group - (group > second))
    return sizes[group]
