"""Surrogates that start near the nuclear norm, and sharpen with each step of a loop."""

import dataclasses
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike

from arm_jax._core import Range, real_dtype
from arm_jax.prox._builtin import ARCTAN
from arm_jax.prox._scalar import Number, Scalar, Surrogate, Values, check_surrogate

T = TypeVar("T")

_SCHEDULE = {"start": Range(1, closed=True), "rate": Range(0, 1)}


class _Wrapper(Surrogate):
    surrogate: Surrogate

    @property
    def by_position(self) -> bool:
        return self.surrogate.by_position

    @property
    def _vanishes_at_zero(self) -> bool:
        return self.surrogate._vanishes_at_zero


class _Graduated(_Wrapper):
    """Outside a loop it is the surrogate at which it ends."""

    start: Number = 1.0
    rate: Number = 1.0
    _name = "graduated"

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
        schedule = Surrogate._astype(dataclasses.replace(self, surrogate=None), dtype)  # type: ignore[arg-type]
        return dataclasses.replace(schedule, surrogate=self.surrogate._astype(dtype))  # type: ignore[return-value]

    def _value(self, x: Values) -> Values:
        return self.surrogate._value(x)

    def _slope(self, x: Values) -> Values:
        return self.surrogate._slope(x)

    def _prox(self, a: Values, tau: Scalar) -> Values:
        return self.surrogate._prox(a, tau)


class _Stretched(_Wrapper):
    """c * surrogate(sigma / c)."""

    c: Scalar

    def _value(self, x: Values) -> Values:
        return self.c * self.surrogate._value(x / self.c)

    def _slope(self, x: Values) -> Values:
        return self.surrogate._slope(x / self.c)

    def _prox(self, a: Values, tau: Scalar) -> Values:
        return self.c * self.surrogate._prox(a / self.c, tau / self.c)


def graduated(
    surrogate: Surrogate = ARCTAN, start: Number = 20.0, rate: Number = 0.96
) -> Surrogate:
    """`surrogate`, approached through c * surrogate(sigma / c), with c falling at each step.

    For a large c that is nearly a multiple of the nuclear norm, whose problem has no poor local
    minima to be caught in. Every model, and any loop over `warm_prox`, follows the schedule. A run
    does not converge before c is 1, and lowers c faster if `max_iter` would otherwise be too few.

    Args:
        surrogate: The one to end at. Its parameters are the result's too.
        start: c at the first step.
        rate: The factor by which c falls, until it is 1.

    Returns:
        A `Surrogate`, whose own value and prox are those of `surrogate`.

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
    """c * surrogate(sigma / c), which has the same slope at zero and bends c times later."""
    return _Stretched(surrogate, c)


def as_graduated(surrogate: Surrogate, start: Number, rate: Number) -> Surrogate:
    """`graduated`, unless the surrogate has a schedule of its own."""
    return surrogate if isinstance(surrogate, _Graduated) else graduated(surrogate, start, rate)


def at_first_step(surrogate: Surrogate) -> Surrogate:
    if not isinstance(surrogate, _Graduated):
        return surrogate
    return _Stretched(surrogate.surrogate, surrogate.start)  # type: ignore[arg-type]


class Stage(NamedTuple):
    """How far a graduated surrogate has come, around the rest of a warm start."""

    c: Scalar  # The last step used this value.
    upcoming: Scalar
    rate: Scalar
    rest: Any


def first_stage(surrogate: Surrogate, dtype: DTypeLike, rest: T) -> Stage | T:
    """The warm start for a loop: only `rest`, unless the surrogate is graduated."""
    if not isinstance(surrogate, _Graduated):
        return rest
    start, rate = (jnp.asarray(x, real_dtype(dtype)) for x in (surrogate.start, surrogate.rate))
    return Stage(start, start, rate, rest)


def next_stage(warm: T) -> T:
    if not isinstance(warm, Stage):
        return warm
    return warm._replace(c=warm.upcoming, upcoming=jnp.maximum(warm.upcoming * warm.rate, 1))  # type: ignore[return-value]


def at_stage(surrogate: Surrogate, warm: Any) -> tuple[Surrogate, Any]:
    """The surrogate as it is at this stage, and the rest of the warm start."""
    if not isinstance(warm, Stage):
        return surrogate, warm
    return _Stretched(surrogate, warm.c), warm.rest


def with_rest(warm: Any, rest: Any) -> Any:
    return warm._replace(rest=rest) if isinstance(warm, Stage) else rest


def has_graduated(state: Any) -> Bool[Array, ""]:
    """Whether every surrogate in a loop's state was at its end in the last step."""
    stages = filter(_is_stage, jax.tree.leaves(state, is_leaf=_is_stage))
    return jnp.array([jnp.all(stage.c <= 1) for stage in stages], bool).all()


def graduating_within(state: T, steps: int) -> T:
    """A loop's state, with its rates lowered where `steps` would be too few for them."""

    def hurried(stage: Any) -> Any:
        if not _is_stage(stage):
            return stage
        if steps == 1:
            return stage._replace(upcoming=jnp.ones_like(stage.upcoming))
        # The margin outweighs the rounding of each step's product.
        enough = stage.upcoming ** (-1 / (steps - 1)) * (1 - 8 * jnp.finfo(stage.rate.dtype).eps)
        return stage._replace(rate=jnp.minimum(stage.rate, enough))

    return jax.tree.map(hurried, state, is_leaf=_is_stage)


def _is_stage(node: Any) -> bool:
    return isinstance(node, Stage)
