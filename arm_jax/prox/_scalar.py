"""What a surrogate is, and the scalar problem min_x tau * f(x) + (x - a)^2 / 2 over x >= 0."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from arm_jax._core import NON_NEGATIVE, STATIC, Range, as_real, check_range, divide, library_jit
from arm_jax.prox._parametrised import Parametrised

Values = Float[Array, "..."]
Scalar = Float[Array, ""]
Number = Float[ArrayLike, ""]

_NEWTON_STEPS = 80  # Enough for the slowest case, a triple root, where the error falls by 2/3.


class Surrogate(Parametrised):
    """A penalty on singular values, and a pytree of its parameters.

    Make one with a function of `arm_jax.surrogates`. Singular values lie along the last axis, in
    any order.
    """

    _label: str = dataclasses.field(default="", kw_only=True, metadata=STATIC)
    _declared: tuple[tuple[str, Range], ...] = dataclasses.field(
        default=(), kw_only=True, metadata=STATIC
    )

    def __call__(self, sigma: ArrayLike) -> Values:
        """The penalty of each singular value."""
        sigma = as_real(sigma, "sigma")
        return _value(as_surrogate(self, sigma.dtype), sigma)

    def slope(self, sigma: ArrayLike) -> Values:
        """The penalty's derivative at each singular value, from the right at zero."""
        sigma = as_real(sigma, "sigma")
        return _slope(as_surrogate(self, sigma.dtype), sigma)

    def prox(self, sigma: ArrayLike, tau: ArrayLike) -> Values:
        """The global minimiser x >= 0 of tau * sum(self(x)) + ||x - sigma||^2 / 2."""
        check_range(tau, "tau", NON_NEGATIVE)
        sigma = as_real(sigma, "sigma")
        weight = as_real(tau, "tau").astype(sigma.dtype)
        return _prox(as_surrogate(self, sigma.dtype), sigma, weight)

    def named(self, name: str) -> Self:
        """A copy that legends and tables call `name`. It shares the original's compiled programs.

        >>> import arm_jax as aj
        >>> f = aj.surrogates.from_function(lambda s, a: s / (s + a), a=1.0).named("mine")
        >>> str(f), f.replace(a=2.0)
        ('mine', mine(a=2))
        """
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"name is {name!r}. Pass a string that is not empty.")
        return dataclasses.replace(self, _label=name)

    def within(self, **ranges: tuple[float | None, float | None]) -> Self:
        """A copy whose parameters must lie in these ranges, each `(low, high)` with both ends.

        `learn` and `tune` stay inside them, and `replace` and `sweep` refuse a value outside.
        None sets no limit, so `(None, None)` lets a parameter change its sign while it is learned.
        The limits of a built-in surrogate hold as well.
        """
        self._check_names(ranges)
        own = super().ranges
        declared = {name: _narrowed(own[name], ends, name) for name, ends in ranges.items()}
        for name, allowed in declared.items():
            cure = "Widen the range, or first move the parameter into it with replace."
            check_range(self.parameters[name], f"{name} of {self._title}", allowed, cure)
        merged = dict(self._declared) | declared
        return dataclasses.replace(self, _declared=tuple(sorted(merged.items())))

    @property
    def ranges(self) -> dict[str, Range]:
        """Each parameter's bounds `low` and `high`, and `closed` if `low` itself is allowed."""
        return super().ranges | dict(self._declared)

    def __str__(self) -> str:
        return self._label or repr(self)

    @property
    def _title(self) -> str:
        return self._label or self._name

    def _astype(self, dtype: DTypeLike) -> Self:
        """Also drops the name, which as static data would give each name a program of its own."""
        cast = super()._astype(dtype)
        return dataclasses.replace(cast, _label="") if self._label else cast

    @property
    def by_position(self) -> bool:
        """Whether a value's penalty depends on its place among the others, by size."""
        return False

    @property
    def _vanishes_at_zero(self) -> bool:
        return True

    def _value(self, x: Values) -> Values:
        raise NotImplementedError

    def _slope(self, x: Values) -> Values:
        return elementwise_derivative(self._value, x)

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        """Points that include every positive local minimiser. Others do no harm."""
        raise NotImplementedError

    def _minimise(self, a: Values, tau: Scalar) -> Values:
        # One candidate after another, since over a matrix's entries XLA's argmin is slow.
        best, least = jnp.zeros_like(a), jnp.full_like(a, jnp.inf)
        for candidate in (best, *self._candidates(a, tau)):
            x = jnp.clip(jnp.nan_to_num(candidate), 0, a)
            gradient = self._gradient(x, a, tau)
            # Objectives alone tell points apart only to sqrt(eps). This vanishes at minimisers.
            violation = jnp.where(x > 0, abs(gradient), jnp.maximum(-gradient, 0))
            score = self._objective(x, a, tau) + violation
            best, least = jnp.where(score < least, x, best), jnp.where(score < least, score, least)
        return best

    def _objective(self, x: Values, a: Values, tau: Scalar) -> Values:
        """The scalar objective, divided by a so that it cannot overflow."""
        x, a, tau = jnp.broadcast_arrays(x, a, tau)
        return tau * divide(self._value(x), a) + (x - a) * divide(x - a, a) / 2

    def _gradient(self, x: Values, a: Values, tau: Scalar) -> Values:
        x, a, tau = jnp.broadcast_arrays(x, a, tau)
        return x - a + tau * jnp.where(tau == 0, 0, self._slope(x))

    def _prox(self, a: Values, tau: Scalar) -> Values:
        return _minimiser(self, a, tau)


def _narrowed(own: Range, ends: Any, name: str) -> Range:
    """The part of `own` between the two `ends`."""
    cure = "Pass (low, high): two plain numbers with low < high, or None for no limit."
    try:
        pairs = zip(ends, (-math.inf, math.inf), strict=True)
        low, high = (default if end is None else float(end) for end, default in pairs)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The range of {name} is {ends!r}. {cure}") from error
    if not low < high:
        raise ValueError(f"The range of {name} is {ends!r}, which has no room. {cure}")
    closed = own.closed or low > own.low or low == own.low == -math.inf
    return Range(max(low, own.low), min(high, own.high), closed)


def check_surrogate(surrogate: object) -> Surrogate:
    if not isinstance(surrogate, Surrogate):
        raise TypeError(
            f"surrogate is {surrogate!r}, which is not a Surrogate. Call a function of "
            "arm_jax.surrogates, such as arctan() or from_function(f)."
        )
    return surrogate


def as_surrogate(surrogate: object, dtype: DTypeLike) -> Surrogate:
    """The user's `surrogate` argument, with its parameters in `dtype`."""
    surrogate = check_surrogate(surrogate)
    surrogate._check_unbatched()
    return surrogate._astype(dtype)


def elementwise_derivative(function: Callable[[Values], Values], x: Values) -> Values:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def positive_part(shrunk: Values, a: Values) -> Values:
    """max(shrunk, 0), with half the slope at the kink. Where `a` is zero too there is no kink."""
    return jnp.where(shrunk < 0, 0, jnp.where((shrunk == 0) & (a > 0), shrunk / 2, shrunk))


def newton_candidates(f: Surrogate, a: Values, tau: Scalar, knee: Number = 0.0) -> list[Values]:
    """The local minimisers, for a penalty whose slope is concave below `knee` and convex above.

    The objective's gradient has the same shape, so it crosses zero upwards at most once on each
    side, and Newton's method reaches that crossing monotonically from 0 and from a.
    """
    start = jnp.stack([jnp.zeros_like(a), a])
    rising = jnp.array([True, False]).reshape(2, *(1,) * a.ndim)

    def improve(carry: tuple[Values, Array, Array]) -> tuple[Values, Array, Array]:
        x, _, count = carry
        gradient, curvature = jax.jvp(lambda x: f._gradient(x, a, tau), (x,), (jnp.ones_like(x),))
        new = x - divide(gradient, jnp.where(jnp.isfinite(gradient), curvature, 0))
        new = jnp.where(rising, jnp.minimum(new, knee), jnp.maximum(new, knee))
        moved = (curvature > 0) & jnp.where(rising, new > x, new < x)
        return jnp.where(moved, new, x), moved.any(), count + 1

    x, _, _ = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _NEWTON_STEPS),
        improve,
        (start, jnp.array(True), jnp.int32(0)),
    )
    return list(x)


def dc_iteration(f: Surrogate, a: Values, tau: Scalar, start: Values, steps: int) -> Values:
    """The paper's DC iteration: linearise the penalty at x, then soft-threshold."""

    def step(_: int, x: Values) -> Values:
        # An infinite slope at zero holds x there, and must stay out of the derivative.
        stuck = jnp.isinf(f._slope(jax.lax.stop_gradient(x)))
        shrunk = a - tau * f._slope(jnp.where(stuck, 1, x))
        return jnp.where(stuck & (tau > 0), 0, positive_part(shrunk, a))

    return jax.lax.fori_loop(0, steps, step, start)


def _in_order(f: Surrogate, method: Callable[..., Values], sigma: Values, *rest: Values) -> Values:
    """A surrogate's own methods may assume descending values."""
    if not (f.by_position and sigma.ndim):
        return method(sigma, *rest)
    order = jnp.argsort(sigma, descending=True, stable=True)
    results = method(*(jnp.take_along_axis(x, order, -1) for x in (sigma, *rest)))
    return jnp.take_along_axis(results, jnp.argsort(order), -1)


_value = library_jit(lambda f, sigma: _in_order(f, f._value, sigma))
_slope = library_jit(lambda f, sigma: _in_order(f, f._slope, sigma))


@library_jit
def _prox(f: Surrogate, a: Values, tau: Values) -> Values:
    a, tau = jnp.broadcast_arrays(a, tau)
    return jnp.where((tau >= 0) & f.parameters_in_range, _in_order(f, f._prox, a, tau), jnp.nan)


@jax.custom_jvp
def _minimiser(f: Surrogate, a: Values, tau: Scalar) -> Values:
    return jnp.where(jnp.isfinite(a), f._minimise(jnp.maximum(a, 0), tau), a)


@_minimiser.defjvp
def _minimiser_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Values, Values]:
    """Implicit differentiation of the stationarity condition, averaged over both sides of x."""
    f, a, tau = primals
    x = _minimiser(f, a, tau)
    eps = float(jnp.finfo(a.dtype).eps)
    rounding, imbalance = 16 * eps * a, abs(f._gradient(x, a, tau))
    nothing = jnp.finfo(a.dtype).tiny ** 0.4  # `from_function` takes slopes just right of zero.
    moves = imbalance <= jnp.where(x > 0, eps**0.5 * a, jnp.where(a == 0, nothing, rounding))
    # On the edge of the dead zone only one side moves. At a = 0 the two are mirror images.
    on_edge = (a > 0) & (x <= rounding) & (abs(f._gradient(0 * x, a, tau)) <= rounding)
    safe = jnp.where(moves & jnp.isfinite(f._slope(x)), x, 1)
    sides = jnp.stack([safe * (1 - 16 * eps), safe * (1 + 16 * eps)])

    def shrunk(f: Surrogate, a: Values, tau: Scalar) -> Values:
        _, a, tau = jnp.broadcast_arrays(sides, a, tau)
        return a - jnp.where(a == 0, 0, tau * f._slope(sides))

    _, push = jax.jvp(shrunk, primals, tangents)
    curvature = 1 + jnp.broadcast_to(tau, sides.shape) * elementwise_derivative(f._slope, sides)
    gain = jnp.where(moves[None] & (curvature > 0), divide(1, curvature), 0)
    return x, jnp.mean(push * jnp.where(on_edge[None], gain / 2, gain), axis=0)
