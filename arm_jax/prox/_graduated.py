"""Graduated non-convexity: surrogates that start near the nuclear norm and sharpen in a loop.

At each step the surrogate f is replaced by c * f(sigma / c), where c falls geometrically to 1. The
current c travels in the warm start of `warm_prox`, as a `Stage`, so a model that calls `warm_prox`
needs no code for it. The warm start is the state that one call of a prox hands to the next.
"""

import dataclasses
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike

from arm_jax._core import Range, real_dtype
from arm_jax.prox._builtin import ARCTAN
from arm_jax.prox._scalar import Number, Scalar, Surrogate, Values, check_surrogate

T = TypeVar("T")

# The two parameters that `graduated` adds to those of the surrogate, with their ranges.
_SCHEDULE = {"start": Range(1, closed=True), "rate": Range(0, 1)}


class _Wrapper(Surrogate):
    """The function c * surrogate(sigma / c), for another surrogate."""

    surrogate: Surrogate
    c = 1  # A constant here, and a traced field in `_Stretched`.

    @property
    def by_position(self) -> bool:
        return self.surrogate.by_position

    @property
    def _vanishes_at_zero(self) -> bool:  # type: ignore[override]
        return self.surrogate._vanishes_at_zero

    def _value(self, x: Values) -> Values:
        return self.c * self.surrogate._value(x / self.c)

    def _slope(self, x: Values) -> Values:
        return self.surrogate._slope(x / self.c)

    def _prox(self, a: Values, tau: Scalar) -> Values:
        return self.c * self.surrogate._prox(a / self.c, tau / self.c)


class _Graduated(_Wrapper):
    """A surrogate with a schedule for c, which a loop follows in a `Stage`. Elsewhere c is 1."""

    start: Number = 1.0
    rate: Number = 1.0

    @property
    def parameters(self) -> dict[str, Any]:
        return self.surrogate.parameters | {"start": self.start, "rate": self.rate}

    @property
    def _ranges(self) -> dict[str, Range]:  # type: ignore[override]
        return self.surrogate.ranges | _SCHEDULE

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return super().parameters_in_range & self.surrogate.parameters_in_range

    def __repr__(self) -> str:
        return f"{self._title}({self.surrogate!r}, {self._listed(_SCHEDULE)})"

    def _with(self, parameters: dict[str, Any]) -> Self:
        own = {name: value for name, value in parameters.items() if name in _SCHEDULE}
        inner = {name: value for name, value in parameters.items() if name not in own}
        return dataclasses.replace(self, **own, surrogate=self.surrogate.replace(**inner))

    def _check_unbatched(self) -> None:
        self.surrogate._check_unbatched()
        self._check_shapes(_SCHEDULE)

    def _astype(self, dtype: DTypeLike) -> Self:
        # The inner surrogate may have its own way to cast, so it is set aside and cast separately.
        schedule = Surrogate._astype(dataclasses.replace(self, surrogate=None), dtype)  # type: ignore[arg-type]
        return dataclasses.replace(schedule, surrogate=self.surrogate._astype(dtype))  # type: ignore[return-value]


class _Stretched(_Wrapper):
    """A surrogate at one fixed value of c."""

    c: Scalar  # type: ignore[assignment]


def graduated(
    surrogate: Surrogate = ARCTAN, start: Number = 20.0, rate: Number = 0.96
) -> Surrogate:
    """A surrogate that starts nearly convex, and sharpens to `surrogate` during a solver's run.

    Step t of the run uses

        c * surrogate(sigma / c),  with c = max(start * rate^t, 1).

    For a large c that is nearly a multiple of the nuclear norm, which has no poor local minima for
    the early steps to fall into. This needs a finite slope at zero, which `rank` and `schatten`
    with p < 1 lack. On `truncated_nuclear` and `weighted_nuclear`, c has no effect.

    A run does not count as converged before c is 1. If `max_iter` is too small for c to reach 1 at
    the given rate, c falls faster.

    `solve`, `minimize`, `robust_pca`, `complete`, `complete_tensor`, `factorize` and any loop that
    calls `warm_prox` follow the schedule. `recover`, `inpaint` and `complete(preset="exact")` do
    not.

    Args:
        surrogate: The surrogate at which the schedule ends. The result has its parameters too.
        start: The value of c at the first step, at least 1.
        rate: The factor by which each step multiplies c, with 0 < rate <= 1.

    Returns:
        A `Surrogate`. Outside a loop, its value and its prox are those of `surrogate`.

    >>> graduated(start=10).replace(scale=0.5)
    graduated(arctan(scale=0.5), start=10, rate=0.96)
    """
    check_surrogate(surrogate)
    for name in surrogate.parameters.keys() & _SCHEDULE.keys():
        raise ValueError(
            f"surrogate is {surrogate!r}, which has a parameter {name} already. Graduate a "
            "surrogate only once, and give a parameter of your own another name."
        )
    return _Graduated(surrogate).replace(start=start, rate=rate)


def stretched(surrogate: Surrogate, c: Scalar) -> Surrogate:
    """Return c * surrogate(sigma / c): the same slope at zero, levelling off c times later."""
    return _Stretched(surrogate, c)


def as_graduated(surrogate: Surrogate, start: Number, rate: Number) -> Surrogate:
    """Give a surrogate this schedule, unless the user has already given it one."""
    return surrogate if isinstance(surrogate, _Graduated) else graduated(surrogate, start, rate)


def at_first_step(surrogate: Surrogate) -> Surrogate:
    """Return the function that the first step of a run uses: stretched by `start`, if graduated."""
    if not isinstance(surrogate, _Graduated):
        return surrogate
    return _Stretched(surrogate.surrogate, surrogate.start)  # type: ignore[arg-type]


class Stage(NamedTuple):
    """The warm start of a graduated surrogate: its place in the schedule, and all other state."""

    c: Scalar  # The value of c that the latest step used.
    upcoming: Scalar  # The value of c that the next step will use.
    rate: Scalar  # The factor from one value of c to the next.
    rest: Any  # The warm start that the penalty would have without a schedule.


def first_stage(surrogate: Surrogate, dtype: DTypeLike, rest: T) -> Stage | T:
    """Wrap the warm start `rest` in a `Stage` if the surrogate is graduated, or else return it."""
    if not isinstance(surrogate, _Graduated):
        return rest
    start, rate = (jnp.asarray(x, real_dtype(dtype)) for x in (surrogate.start, surrogate.rate))
    return Stage(start, start, rate, rest)


def next_stage(warm: T) -> T:
    """Advance the schedule by one step. A warm start without a schedule is returned as it is."""
    if not isinstance(warm, Stage):
        return warm
    return warm._replace(c=warm.upcoming, upcoming=jnp.maximum(warm.upcoming * warm.rate, 1))  # type: ignore[return-value]


def at_stage(surrogate: Surrogate, warm: Any) -> tuple[Surrogate, Any]:
    """Return the surrogate at the current value of c, and the warm start without its schedule."""
    if not isinstance(warm, Stage):
        return surrogate, warm
    return _Stretched(surrogate, warm.c), warm.rest


def with_rest(warm: Any, rest: Any) -> Any:
    """Replace everything in the warm start but its schedule, if it has one, by `rest`."""
    return warm._replace(rest=rest) if isinstance(warm, Stage) else rest


def has_graduated(state: Any) -> Bool[Array, ""]:
    """Return whether every schedule in a loop's state had reached c = 1 in the latest step."""
    stages = filter(_is_stage, jax.tree.leaves(state, is_leaf=_is_stage))
    return jnp.array([jnp.all(stage.c <= 1) for stage in stages], bool).all()


def graduating_within(state: T, steps: int) -> T:
    """Speed up each schedule in a loop's state that would not reach c = 1 within `steps` steps."""

    def shortened(stage: Any) -> Any:
        if not _is_stage(stage):
            return stage
        if steps == 1:
            return stage._replace(upcoming=jnp.ones_like(stage.upcoming))
        # The rate is lowered by a few eps, or rounding could leave c just above 1 at the last step.
        enough = stage.upcoming ** (-1 / (steps - 1)) * (1 - 8 * jnp.finfo(stage.rate.dtype).eps)
        return stage._replace(rate=jnp.minimum(stage.rate, enough))

    return jax.tree.map(shortened, state, is_leaf=_is_stage)


def _is_stage(node: Any) -> bool:
    return isinstance(node, Stage)
