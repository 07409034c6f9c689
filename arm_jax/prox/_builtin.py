"""The built-in surrogates. Each states its penalty and where its minimisers can lie."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from arm_jax._core import NON_NEGATIVE, POSITIVE, Range, divide, power_of_two_near
from arm_jax.prox._scalar import Number, Scalar, Surrogate, Values, newton_candidates, positive_part

Factory = TypeVar("Factory", bound=Callable[..., Surrogate])

# The property tests run on every entry, called without arguments.
BUILTIN: dict[str, Callable[..., Surrogate]] = {}


def register(factory: Factory) -> Factory:
    BUILTIN[factory.__name__] = factory
    return factory


class _Scaled(Surrogate):
    """A smooth function of sigma / scale with a convex slope."""

    scale: Number = 1.0
    _ranges = {"scale": POSITIVE}

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return newton_candidates(self, a, tau)


class _Arctan(_Scaled):
    _name = "arctan"

    def _value(self, x: Values) -> Values:
        return jnp.arctan(x / self.scale)

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return newton_candidates(self, a, tau, knee=self.scale / math.sqrt(3))


@register
def arctan(scale: Number = 1.0) -> Surrogate:
    """arctan(sigma / scale), the paper's surrogate at scale 1. A smaller scale is closer to rank.

    >>> print(np.round(arctan().prox([3.0, 0.5], 1.0).tolist(), 3))
    [2.893 0.   ]
    """
    return _Arctan().replace(scale=scale)


ARCTAN = arctan()  # The default of every `surrogate` argument.


class _LogDet(_Scaled):
    _name = "log_det"

    def _value(self, x: Values) -> Values:
        return jnp.log1p(x / self.scale)


@register
def log_det(scale: Number = 1.0) -> Surrogate:
    """log(1 + sigma / scale)."""
    return _LogDet().replace(scale=scale)


class _Geman(_Scaled):
    _name = "geman"

    def _value(self, x: Values) -> Values:
        return x / (x + self.scale)

    def _slope(self, x: Values) -> Values:
        return (1 + x / self.scale) ** -2 / self.scale  # Autodiff's form cancels for large x.


@register
def geman(scale: Number = 1.0) -> Surrogate:
    """sigma / (sigma + scale)."""
    return _Geman().replace(scale=scale)


class _Laplace(_Scaled):
    _name = "laplace"

    def _value(self, x: Values) -> Values:
        return -jnp.expm1(-x / self.scale)

    def _slope(self, x: Values) -> Values:
        return jnp.exp(-x / self.scale) / self.scale  # Autodiff's form cancels for large x.


@register
def laplace(scale: Number = 1.0) -> Surrogate:
    """1 - exp(-sigma / scale)."""
    return _Laplace().replace(scale=scale)


class _Schatten(Surrogate):
    p: Number = 0.5
    _name = "schatten"
    _ranges = {"p": Range(0, 1)}

    def _value(self, x: Values) -> Values:
        return jnp.where(x == 0, 0, jnp.where(x == 0, 1, x) ** self.p)

    def _slope(self, x: Values) -> Values:
        at_zero = jnp.where(self.p == 1, 1, jnp.inf)
        return jnp.where(x == 0, at_zero, self.p * jnp.where(x == 0, 1, x) ** (self.p - 1))

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return newton_candidates(self, a, tau)


@register
def schatten(p: Number = 0.5) -> Surrogate:
    """sigma ** p, for 0 < p <= 1."""
    return _Schatten().replace(p=p)


class _Nuclear(Surrogate):
    _name = "nuclear"

    def _value(self, x: Values) -> Values:
        return x

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return [a - tau]


@register
def nuclear() -> Surrogate:
    """sigma: the nuclear norm, the convex surrogate."""
    return _Nuclear()


class _Folded(Surrogate):
    """A penalty that grows as its threshold squared, and so overflows long before its prox does."""

    threshold: Number = 1.0

    def _minimise(self, a: Values, tau: Scalar) -> Values:
        unit = power_of_two_near(jnp.asarray(self.threshold, a.dtype))
        scaled = self._with({"threshold": self.threshold / unit})
        return Surrogate._minimise(scaled, a / unit, tau) * unit


class _MCP(_Folded):
    gamma: Number = 3.0
    _name = "mcp"
    _ranges = {"threshold": POSITIVE, "gamma": POSITIVE}

    def _value(self, x: Values) -> Values:
        x = jnp.minimum(x, self.gamma * self.threshold)
        return self.threshold * x - x * x / (2 * self.gamma)

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return [divide(a - tau * self.threshold, 1 - tau / self.gamma), a]


@register
def mcp(threshold: Number = 1.0, gamma: Number = 3.0) -> Surrogate:
    """The minimax concave penalty: the slope falls from `threshold` to 0 at gamma * threshold."""
    return _MCP().replace(threshold=threshold, gamma=gamma)


class _SCAD(_Folded):
    gamma: Number = 3.7
    _name = "scad"
    _ranges = {"threshold": POSITIVE, "gamma": Range(1)}

    def _value(self, x: Values) -> Values:
        x = jnp.minimum(x, self.gamma * self.threshold)
        beyond = jnp.maximum(x - self.threshold, 0)
        return self.threshold * x - beyond * beyond / (2 * (self.gamma - 1))

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        bend = tau / (self.gamma - 1)
        return [
            a - tau * self.threshold,
            divide(a - bend * self.gamma * self.threshold, 1 - bend),
            a,
        ]


@register
def scad(threshold: Number = 1.0, gamma: Number = 3.7) -> Surrogate:
    """SCAD: the slope is `threshold` up to sigma = threshold, then falls to 0 at gamma times it."""
    return _SCAD().replace(threshold=threshold, gamma=gamma)


class _CappedL1(Surrogate):
    cap: Number = 1.0
    _name = "capped_l1"
    _ranges = {"cap": POSITIVE}

    def _value(self, x: Values) -> Values:
        return jnp.minimum(x, self.cap)

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return [a - tau, a]


@register
def capped_l1(cap: Number = 1.0) -> Surrogate:
    """min(sigma, cap)."""
    return _CappedL1().replace(cap=cap)


class _Rank(Surrogate):
    _name = "rank"

    def _value(self, x: Values) -> Values:
        return jnp.sign(x)

    def _slope(self, x: Values) -> Values:
        return jnp.where(x == 0, jnp.inf, jnp.zeros_like(x))

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return [a]


@register
def rank() -> Surrogate:
    """The rank itself: 1 for each nonzero singular value."""
    return _Rank()


class _Positional(Surrogate):
    """sum_i w_i sigma_i, where the weight depends on the position in descending order."""

    @property
    def by_position(self) -> bool:
        return True

    def _weights(self, size: int) -> Float[Array, " size"]:
        raise NotImplementedError

    def _value(self, x: Values) -> Values:
        weights = self._weights(x.shape[-1]) if x.ndim else self._weights(1)[0]
        return x * jnp.broadcast_to(weights, x.shape)

    def _prox(self, a: Values, tau: Scalar) -> Values:
        shifted = jnp.atleast_1d(a - tau * self._slope(a))
        x = jnp.vectorize(_pool_inversions, signature="(r)->(r)")(shifted)
        return positive_part(x.reshape(a.shape), a)


def _pool_inversions(y: Float[Array, " r"]) -> Float[Array, " r"]:
    """The descending sequence nearest to y, by pooling adjacent violators.

    Falling weights can lift a later value above an earlier one, and singular values cannot swap.
    """
    may_pool = np.arange(len(y)) > 0

    def means(starts: Bool[Array, " r"]) -> Float[Array, " r"]:
        run = jnp.cumsum(starts) - 1
        sums, sizes = (jax.ops.segment_sum(v, run, len(y)) for v in (y, jnp.ones_like(y)))
        return sums[run] / sizes[run]

    def pool(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, _ = carry
        x = jax.lax.stop_gradient(means(starts))
        inverted = starts & may_pool & (x > jnp.roll(x, 1))
        return starts ^ inverted, inverted.any()

    first = jnp.ones(len(y), bool), jnp.array(True)
    return means(jax.lax.while_loop(lambda carry: carry[1], pool, first)[0])


class _TruncatedNuclear(_Positional):
    keep: Number = 1.0
    _name = "truncated_nuclear"
    _ranges = {"keep": NON_NEGATIVE}

    def _weights(self, size: int) -> Float[Array, " size"]:
        keep = jnp.asarray(self.keep)
        return jnp.clip(jnp.arange(1, size + 1, dtype=keep.dtype) - keep, 0, 1)


@register
def truncated_nuclear(keep: Number = 1.0) -> Surrogate:
    """The sum of all but the `keep` largest singular values. A fraction spares part of the next."""
    return _TruncatedNuclear().replace(keep=keep)


class _WeightedNuclear(_Positional):
    weights: Float[ArrayLike, " k"] = 1.0
    _name = "weighted_nuclear"
    _ranges = {"weights": NON_NEGATIVE}
    _parameter_ndim = 1

    def _weights(self, size: int) -> Float[Array, " size"]:
        weights = jnp.atleast_1d(self.weights)
        return weights[np.minimum(np.arange(size), len(weights) - 1)]


@register
def weighted_nuclear(weights: ArrayLike | tuple[float, ...] = (0.5, 1.0)) -> Surrogate:
    """sum_i weights[i] * sigma_i, largest value first. The last weight serves for all later ones.

    The prox is exact for weights in any order.
    """
    surrogate = _WeightedNuclear().replace(weights=weights)  # type: ignore[arg-type]
    shape = np.shape(surrogate.weights)
    if shape[-1:] in ((), (0,)):
        raise ValueError(
            f"weights must be a non-empty vector, but has shape {shape}. Pass one weight for each "
            "singular value, largest first."
        )
    return surrogate
