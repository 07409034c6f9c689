"""The class `Surrogate`, and the scalar problem to which Theorem 2.1 reduces the prox.

For a surrogate f and a singular value a, that problem is

    minimise  tau * f(x) + (x - a)^2 / 2  over x >= 0.

Throughout this file `a` is the input and `x` the unknown. The problem need not be convex, so by
default a surrogate lists the points at which a local minimum can lie, and the best one is taken.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from arm_jax._core import NON_NEGATIVE, STATIC, Range, as_real, check_range, divide, library_jit
from arm_jax.prox._fixed_point import fixed_point
from arm_jax.prox._parametrised import Parametrised

Values = Float[Array, "..."]
Scalar = Float[Array, ""]
Number = Float[ArrayLike, ""]


class Surrogate(Parametrised):
    """A function f whose sum over a matrix's singular values stands in for the matrix's rank.

    Make one with a function of `arm_jax.surrogates`, such as `arctan` or `from_function`. A
    surrogate is a pytree whose leaves are its parameters, so JAX can trace, vmap and differentiate
    them. Its methods take singular values along the last axis of an array, in any order.

    >>> import arm_jax as aj
    >>> f = aj.surrogates.arctan().replace(scale=0.5)
    >>> f.parameters
    {'scale': 0.5}
    """

    # `named` sets the label, and `within` sets the declared ranges.
    _label: str = dataclasses.field(default="", kw_only=True, metadata=STATIC)
    _declared: tuple[tuple[str, Range], ...] = dataclasses.field(
        default=(), kw_only=True, metadata=STATIC
    )

    _vanishes_at_zero = True  # Whether f(0) is known to be 0.

    def __call__(self, sigma: ArrayLike) -> Values:
        """Return f(sigma), the penalty of each singular value."""
        sigma = as_real(sigma, "sigma")
        return _value(as_surrogate(self, sigma.dtype), sigma)

    def slope(self, sigma: ArrayLike) -> Values:
        """Return f'(sigma) for each singular value. At zero it is the derivative from the right."""
        sigma = as_real(sigma, "sigma")
        return _slope(as_surrogate(self, sigma.dtype), sigma)

    def prox(self, sigma: ArrayLike, tau: ArrayLike) -> Values:
        """Return the global minimiser over x >= 0 of tau * sum(f(x)) + ||x - sigma||^2 / 2.

        Args:
            sigma: The singular values to shrink.
            tau: The weight of the penalty, at least 0. It broadcasts against `sigma`.
        """
        check_range(tau, "tau", NON_NEGATIVE)
        sigma = as_real(sigma, "sigma")
        weight = as_real(tau, "tau").astype(sigma.dtype)
        return _prox(as_surrogate(self, sigma.dtype), sigma, weight)

    def named(self, name: str) -> Self:
        """Return a copy that legends and tables call `name`. Renaming causes no recompilation.

        >>> import arm_jax as aj
        >>> f = aj.surrogates.from_function(lambda s, a: s / (s + a), a=1.0).named("mine")
        >>> str(f), f.replace(a=2.0)
        ('mine', mine(a=2))
        """
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"name is {name!r}. Pass a string that is not empty.")
        return dataclasses.replace(self, _label=name)

    def within(self, **ranges: tuple[float | None, float | None]) -> Self:
        """Return a copy whose parameters are restricted to the given ranges.

        `learn` and `tune` stay inside the ranges, and `replace` and `sweep` refuse a value outside
        them. The limits of a built-in surrogate still hold as well.

        Args:
            **ranges: For each parameter, `(low, high)` with both ends included. None sets no limit,
                so `(None, None)` lets a parameter of `from_function` change its sign while it is
                learned.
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
        """Each parameter's range: the bounds `low` and `high`, and `closed` if `low` is allowed."""
        return super().ranges | dict(self._declared)

    def __str__(self) -> str:
        return self._label or repr(self)

    @property
    def _title(self) -> str:
        return self._label or self._name

    def _astype(self, dtype: DTypeLike) -> Self:
        """Cast the parameters to `dtype`, and drop the name that `named` gave.

        The name is static pytree data, so `jit` would compile again for each new name.
        """
        cast = super()._astype(dtype)
        return dataclasses.replace(cast, _label="") if self._label else cast

    @property
    def by_position(self) -> bool:
        """Whether the penalty of a singular value depends on its position in descending order.

        This is true of `truncated_nuclear` and `weighted_nuclear`.
        """
        return False

    # A subclass implements the methods below. They take arrays that have already been checked.

    def _value(self, x: Values) -> Values:
        """Return f(x)."""
        raise NotImplementedError

    def _slope(self, x: Values) -> Values:
        """Return f'(x), by autodiff unless a subclass has a more accurate formula."""
        return elementwise_derivative(self._value, x)

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        """List the candidates: points that include every positive local minimiser.

        Extra points do no harm, since the objective decides between them. The default is right for
        a smooth f whose slope is convex; any other surrogate must override it.
        """
        return newton_candidates(self, a, tau)

    def _minimise(self, a: Values, tau: Scalar) -> Values:
        """Return the global minimiser: for each entry, the best of zero and the candidates."""
        # A running minimum, because XLA's argmin is slow when `a` holds all entries of a matrix.
        best, least = jnp.zeros_like(a), jnp.full_like(a, jnp.inf)
        for candidate in (best, *self._candidates(a, tau)):
            x = jnp.clip(jnp.nan_to_num(candidate), 0, a)
            gradient = self._gradient(x, a, tau)
            # The objective is flat near a minimum, so its values cannot rank points that lie within
            # sqrt(eps) of one. Adding the violation of first-order optimality breaks such ties.
            violation = jnp.where(x > 0, abs(gradient), jnp.maximum(-gradient, 0))
            score = self._objective(x, a, tau) + violation
            best, least = jnp.where(score < least, x, best), jnp.where(score < least, score, least)
        return best

    def _objective(self, x: Values, a: Values, tau: Scalar) -> Values:
        """Return (tau * f(x) + (x - a)^2 / 2) / a. Dividing by a keeps the square finite."""
        x, a, tau = jnp.broadcast_arrays(x, a, tau)
        return tau * divide(self._value(x), a) + (x - a) * divide(x - a, a) / 2

    def _gradient(self, x: Values, a: Values, tau: Scalar) -> Values:
        """Return the derivative of tau * f(x) + (x - a)^2 / 2 in x, without 0 * inf at tau = 0."""
        x, a, tau = jnp.broadcast_arrays(x, a, tau)
        return x - a + tau * jnp.where(tau == 0, 0, self._slope(x))

    def _prox(self, a: Values, tau: Scalar) -> Values:
        """Return the global minimiser, in a form that JAX can differentiate."""
        return _minimiser(self, a, tau)


def _narrowed(own: Range, ends: Any, name: str) -> Range:
    """Intersect a parameter's `own` range with the `(low, high)` that was passed to `within`."""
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
    """Return the argument if it is a `Surrogate`, and raise a TypeError otherwise."""
    if not isinstance(surrogate, Surrogate):
        raise TypeError(
            f"surrogate is {surrogate!r}, which is not a Surrogate. Call a function of "
            "arm_jax.surrogates, such as arctan() or from_function(f)."
        )
    return surrogate


def as_surrogate(surrogate: object, dtype: DTypeLike) -> Surrogate:
    """Check that a user's argument is a single surrogate, and cast its parameters to `dtype`."""
    surrogate = check_surrogate(surrogate)
    surrogate._check_unbatched()
    return surrogate._astype(dtype)


def elementwise_derivative(function: Callable[[Values], Values], x: Values) -> Values:
    """Differentiate a function that acts on each entry separately, at every entry of x."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def positive_part(shrunk: Values, a: Values) -> Values:
    """Return max(shrunk, 0), where `shrunk` is what remains of a >= 0 after a threshold.

    At the kink shrunk = 0 the derivative is halved, which gives the mean of the two one-sided
    derivatives. If `a` is zero too, then nothing was subtracted, and there is no kink.
    """
    return jnp.where(shrunk < 0, 0, jnp.where((shrunk == 0) & (a > 0), shrunk / 2, shrunk))


def newton_candidates(
    f: Surrogate, a: Values, tau: Scalar, inflection: Number = 0.0
) -> list[Values]:
    """Find the local minimisers, for an f whose slope is concave up to `inflection`, then convex.

    The objective's gradient x - a + tau * f'(x) has the same shape, so it crosses zero upwards at
    most once on each side of `inflection`. Newton's method reaches the lower crossing monotonically
    from 0, and the upper one from a. The two searches run together, stacked along a new first axis.
    """
    start = jnp.stack([jnp.zeros_like(a), a])
    rising = jnp.array([True, False]).reshape(2, *(1,) * a.ndim)

    def newton_step(x: Values) -> Values:
        gradient, curvature = jax.jvp(lambda x: f._gradient(x, a, tau), (x,), (jnp.ones_like(x),))
        new = x - divide(gradient, jnp.where(jnp.isfinite(gradient), curvature, 0))
        new = jnp.where(rising, jnp.minimum(new, inflection), jnp.maximum(new, inflection))
        # A search that would turn back has converged, or has no minimum on its side.
        advances = (curvature > 0) & jnp.where(rising, new > x, new < x)
        return jnp.where(advances, new, x)

    return list(fixed_point(newton_step, start))


def dc_iteration(f: Surrogate, a: Values, tau: Scalar, start: Values, steps: int) -> Values:
    """Take `steps` steps of the paper's difference-of-convex (DC) iteration from `start`.

    Each step replaces f by its tangent at x and solves the resulting convex problem, which gives
    x = max(a - tau * f'(x), 0). The iteration can end in a local minimum that is not the global
    one.
    """

    def step(_: int, x: Values) -> Values:
        # If f is infinitely steep at zero, an x that has reached zero stays there. The slope is
        # then evaluated at 1 instead and discarded, since inf would turn derivatives into NaN.
        stuck = jnp.isinf(f._slope(jax.lax.stop_gradient(x)))
        shrunk = a - tau * f._slope(jnp.where(stuck, 1, x))
        return jnp.where(stuck & (tau > 0), 0, positive_part(shrunk, a))

    return jax.lax.fori_loop(0, steps, step, start)


def _in_order(f: Surrogate, method: Callable[..., Values], sigma: Values, *rest: Values) -> Values:
    """Call a method of f on singular values in any order.

    The methods of a `by_position` surrogate assume descending values, so for such an f the values
    are sorted first, and the results are put back in the caller's order.
    """
    if not (f.by_position and sigma.ndim):
        return method(sigma, *rest)
    order = jnp.argsort(sigma, descending=True, stable=True)
    results = method(*(jnp.take_along_axis(x, order, -1) for x in (sigma, *rest)))
    return jnp.take_along_axis(results, jnp.argsort(order), -1)


_value = library_jit(lambda f, sigma: _in_order(f, f._value, sigma))
_slope = library_jit(lambda f, sigma: _in_order(f, f._slope, sigma))


@library_jit
def _prox(f: Surrogate, a: Values, tau: Values) -> Values:
    """Compute `Surrogate.prox`. A traced tau or parameter that is out of range gives NaN."""
    a, tau = jnp.broadcast_arrays(a, tau)
    return jnp.where((tau >= 0) & f.parameters_in_range, _in_order(f, f._prox, a, tau), jnp.nan)


@jax.custom_jvp
def _minimiser(f: Surrogate, a: Values, tau: Scalar) -> Values:
    """Solve the scalar problem. An entry of `a` that is not finite is returned as it is."""
    return jnp.where(jnp.isfinite(a), f._minimise(jnp.maximum(a, 0), tau), a)


@_minimiser.defjvp
def _minimiser_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Values, Values]:
    """Differentiate the minimiser implicitly, through its condition x - a + tau * f'(x) = 0.

    That gives dx = d(a - tau * f'(x)) / (1 + tau * f''(x)), with x held fixed in the numerator.
    The formula is averaged over two points just left and right of x, so that where f'' jumps the
    result is the mean of the one-sided derivatives.
    """
    f, a, tau = primals
    x = _minimiser(f, a, tau)
    eps = float(jnp.finfo(a.dtype).eps)
    rounding, residual = 16 * eps * a, abs(f._gradient(x, a, tau))
    # At a = 0 the residual should be exactly 0, but `from_function` evaluates its slope slightly to
    # the right of zero, which leaves a tiny one.
    negligible = jnp.finfo(a.dtype).tiny ** 0.4
    # A minimiser that is not stationary is held at zero or at a kink of f, and has derivative 0.
    stationary = residual <= jnp.where(x > 0, eps**0.5 * a, jnp.where(a == 0, negligible, rounding))
    # If x = 0 and `a` lies exactly on the threshold tau * f'(0), x moves when `a` grows and stays 0
    # when `a` falls, so the derivative is halved. At a = 0 it is not halved, since the prox of a
    # matrix is an odd function, and so has the same derivative on both sides of zero.
    on_threshold = (a > 0) & (x <= rounding) & (abs(f._gradient(0 * x, a, tau)) <= rounding)
    safe = jnp.where(stationary & jnp.isfinite(f._slope(x)), x, 1)  # Keeps inf out of the formula.
    nearby = jnp.stack([safe * (1 - 16 * eps), safe * (1 + 16 * eps)])

    def shrunk(f: Surrogate, a: Values, tau: Scalar) -> Values:
        _, a, tau = jnp.broadcast_arrays(nearby, a, tau)
        return a - jnp.where(a == 0, 0, tau * f._slope(nearby))

    _, d_shrunk = jax.jvp(shrunk, primals, tangents)
    curvature = 1 + jnp.broadcast_to(tau, nearby.shape) * elementwise_derivative(f._slope, nearby)
    gain = jnp.where(stationary[None] & (curvature > 0), divide(1, curvature), 0)
    return x, jnp.mean(d_shrunk * jnp.where(on_threshold[None], gain / 2, gain), axis=0)
