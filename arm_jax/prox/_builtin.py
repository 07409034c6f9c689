"""The built-in surrogates.

Each is a small class that states f(sigma) in `_value`, and a public function that makes an instance
and checks its parameters. The prox of a singular value `a` is the best of zero and the possible
local minima that `_candidates` lists. By default Newton's method finds those, which is right if the
slope f' is convex. The truncated and the weighted nuclear norm have a prox of their own.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from arm_jax._core import NON_NEGATIVE, POSITIVE, Range, divide, power_of_two_near
from arm_jax.prox._fixed_point import fixed_point
from arm_jax.prox._scalar import Number, Scalar, Surrogate, Values, newton_candidates, positive_part


class _Scaled(Surrogate):
    """A smooth function of sigma / scale."""

    scale: Number = 1.0
    _ranges = {"scale": POSITIVE}


class _Arctan(_Scaled):
    def _value(self, x: Values) -> Values:
        return jnp.arctan(x / self.scale)

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        # The slope of arctan is concave up to scale / sqrt(3), and convex from there on.
        return newton_candidates(self, a, tau, inflection=self.scale / math.sqrt(3))


def arctan(scale: Number = 1.0) -> Surrogate:
    """The paper's surrogate, f(sigma) = arctan(sigma / scale).

    It grows like sigma / scale near zero and levels off at pi / 2, so its sum over the singular
    values approximates (pi / 2) * rank. Its prox therefore removes small singular values and hardly
    changes large ones, whereas the nuclear norm's prox shrinks them all by the same amount.

    Args:
        scale: The singular value at which f reaches half its limit. The paper uses 1. A smaller
            scale is closer to the rank, and makes the problem less convex.

    Returns:
        A `Surrogate`.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015.

    >>> print(np.round(arctan().prox([3.0, 0.5], 1.0).tolist(), 3))
    [2.893 0.   ]
    """
    return _Arctan().replace(scale=scale)


ARCTAN = arctan()  # The default surrogate of the functions in which `surrogate` is optional.


class _LogDet(_Scaled):
    def _value(self, x: Values) -> Values:
        return jnp.log1p(x / self.scale)


def log_det(scale: Number = 1.0) -> Surrogate:
    """The log-determinant surrogate, f(sigma) = log(1 + sigma / scale).

    For a positive semidefinite Z, its sum over the singular values is log det(I + Z / scale).
    Unlike `arctan`, it never levels off, so its prox shrinks large singular values a little more.

    Args:
        scale: The singular value at which the slope has fallen to half of that at zero.

    Returns:
        A `Surrogate`.

    References:
        Fazel, Hindi and Boyd, "Log-det Heuristic for Matrix Rank Minimization with Applications to
        Hankel and Euclidean Distance Matrices", 2003.

    >>> print(np.round(log_det().prox([3.0, 0.5], 1.0).tolist(), 3))
    [2.732 0.   ]
    """
    return _LogDet().replace(scale=scale)


class _Geman(_Scaled):
    def _value(self, x: Values) -> Values:
        return x / (x + self.scale)

    def _slope(self, x: Values) -> Values:
        # Autodiff would subtract two nearly equal terms at large x, and lose all digits.
        return (1 + x / self.scale) ** -2 / self.scale


def geman(scale: Number = 1.0) -> Surrogate:
    """Geman's surrogate, f(sigma) = sigma / (sigma + scale), which rises from 0 towards 1.

    Args:
        scale: The singular value at which f is 1 / 2. As it falls to 0, the sum tends to the rank.

    Returns:
        A `Surrogate`.

    References:
        Geman and Yang, "Nonlinear Image Recovery with Half-Quadratic Regularization", 1995.

    >>> print(np.round(geman().prox([3.0, 0.5], 1.0).tolist(), 3))
    [2.935 0.   ]
    """
    return _Geman().replace(scale=scale)


class _Laplace(_Scaled):
    def _value(self, x: Values) -> Values:
        return -jnp.expm1(-x / self.scale)

    def _slope(self, x: Values) -> Values:
        # Autodiff would compute exp(y) as expm1(y) + 1, which loses all digits at large x.
        return jnp.exp(-x / self.scale) / self.scale


def laplace(scale: Number = 1.0) -> Surrogate:
    """The Laplace surrogate, f(sigma) = 1 - exp(-sigma / scale), which rises from 0 towards 1.

    Args:
        scale: The singular value at which f is 1 - 1 / e. As it falls to 0, the sum tends to the
            rank.

    Returns:
        A `Surrogate`.

    References:
        Lu, Tang, Yan and Lin, "Generalized Nonconvex Nonsmooth Low-Rank Minimization", 2014.

    >>> print(np.round(laplace().prox([3.0, 0.5], 1.0).tolist(), 3))
    [2.948 0.   ]
    """
    return _Laplace().replace(scale=scale)


class _Schatten(Surrogate):
    p: Number = 0.5
    _ranges = {"p": Range(0, 1)}

    def _value(self, x: Values) -> Values:
        # The inner `where` keeps the power away from zero, where its derivative is not finite.
        return jnp.where(x == 0, 0, jnp.where(x == 0, 1, x) ** self.p)

    def _slope(self, x: Values) -> Values:
        at_zero = jnp.where(self.p == 1, 1, jnp.inf)
        return jnp.where(x == 0, at_zero, self.p * jnp.where(x == 0, 1, x) ** (self.p - 1))


def schatten(p: Number = 0.5) -> Surrogate:
    """The Schatten-p surrogate, f(sigma) = sigma ** p.

    For p < 1 it is infinitely steep at zero, so its prox jumps from zero to a positive value.

    Args:
        p: The exponent, with 0 < p <= 1. At 1 the sum is the nuclear norm, and towards 0 the rank.

    Returns:
        A `Surrogate`.

    References:
        Lu, Tang, Yan and Lin, "Generalized Nonconvex Nonsmooth Low-Rank Minimization", 2014.

    >>> print(np.round(schatten().prox([3.0, 0.5], 1.0).tolist(), 3))
    [2.695 0.   ]
    """
    return _Schatten().replace(p=p)


class _Nuclear(Surrogate):
    def _value(self, x: Values) -> Values:
        return x

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return [a - tau]


def nuclear() -> Surrogate:
    """The convex surrogate, f(sigma) = sigma, whose sum is the nuclear norm.

    Its prox is the soft threshold max(sigma - tau, 0).

    Returns:
        A `Surrogate`.

    References:
        Cai, Candès and Shen, "A Singular Value Thresholding Algorithm for Matrix Completion", 2010.

    >>> print(np.round(nuclear().prox([3.0, 0.5], 1.0).tolist(), 3))
    [2. 0.]
    """
    return _Nuclear()


class _Folded(Surrogate):
    """The base of MCP and SCAD, which statisticians call folded concave penalties.

    Their values are of the order of threshold^2, which overflows long before the prox does. So the
    prox is computed in units in which the threshold is near 1.
    """

    threshold: Number = 1.0

    def _minimise(self, a: Values, tau: Scalar) -> Values:
        unit = power_of_two_near(jnp.asarray(self.threshold, a.dtype))
        scaled = self._with({"threshold": self.threshold / unit})
        return Surrogate._minimise(scaled, a / unit, tau) * unit


class _MCP(_Folded):
    gamma: Number = 3.0
    _ranges = {"threshold": POSITIVE, "gamma": POSITIVE}

    def _value(self, x: Values) -> Values:
        x = jnp.minimum(x, self.gamma * self.threshold)
        return self.threshold * x - x * x / (2 * self.gamma)

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        """List the stationary points of the quadratic piece and of the constant piece."""
        return [divide(a - tau * self.threshold, 1 - tau / self.gamma), a]


def mcp(threshold: Number = 1.0, gamma: Number = 3.0) -> Surrogate:
    """The minimax concave penalty (MCP), whose slope falls linearly to zero.

    f(sigma) = threshold * sigma - sigma^2 / (2 * gamma) up to sigma = gamma * threshold, and f is
    constant beyond. So for tau < gamma its prox leaves the values beyond that point unchanged.

    Args:
        threshold: The slope at zero.
        gamma: The multiple of `threshold` at which f becomes constant. It must be positive.

    Returns:
        A `Surrogate`.

    References:
        Zhang, "Nearly Unbiased Variable Selection under Minimax Concave Penalty", 2010.

    >>> print(np.round(mcp().prox([4.0, 2.0, 0.5], 1.0).tolist(), 3))
    [4.  1.5 0. ]
    """
    return _MCP().replace(threshold=threshold, gamma=gamma)


class _SCAD(_Folded):
    gamma: Number = 3.7
    _ranges = {"threshold": POSITIVE, "gamma": Range(1)}

    def _value(self, x: Values) -> Values:
        x = jnp.minimum(x, self.gamma * self.threshold)
        beyond = jnp.maximum(x - self.threshold, 0)
        return self.threshold * x - beyond * beyond / (2 * (self.gamma - 1))

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        """List the stationary points of the linear, the quadratic and the constant piece."""
        bend = tau / (self.gamma - 1)
        return [
            a - tau * self.threshold,
            divide(a - bend * self.gamma * self.threshold, 1 - bend),
            a,
        ]


def scad(threshold: Number = 1.0, gamma: Number = 3.7) -> Surrogate:
    """The smoothly clipped absolute deviation (SCAD), which is linear at first and then levels off.

    Its slope is `threshold` up to sigma = threshold, falls linearly to zero at gamma * threshold,
    and is zero beyond.

    Args:
        threshold: The slope at zero, and the singular value at which the slope starts to fall.
        gamma: The multiple of `threshold` at which f becomes constant. It must be above 1.

    Returns:
        A `Surrogate`.

    References:
        Fan and Li, "Variable Selection via Nonconcave Penalized Likelihood and its Oracle
        Properties", 2001.

    >>> print(np.round(scad().prox([4.0, 1.5, 0.5], 1.0).tolist(), 3))
    [4.  0.5 0. ]
    """
    return _SCAD().replace(threshold=threshold, gamma=gamma)


class _CappedL1(Surrogate):
    cap: Number = 1.0
    _ranges = {"cap": POSITIVE}

    def _value(self, x: Values) -> Values:
        return jnp.minimum(x, self.cap)

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return [a - tau, a]


def capped_l1(cap: Number = 1.0) -> Surrogate:
    """The capped l1 surrogate, f(sigma) = min(sigma, cap).

    Its prox either soft-thresholds a singular value or leaves it unchanged, whichever costs less.

    Args:
        cap: The singular value from which f is constant.

    Returns:
        A `Surrogate`.

    References:
        Lu, Tang, Yan and Lin, "Generalized Nonconvex Nonsmooth Low-Rank Minimization", 2014.

    >>> print(np.round(capped_l1().prox([3.0, 1.2], 1.0).tolist(), 3))
    [3.  0.2]
    """
    return _CappedL1().replace(cap=cap)


class _Rank(Surrogate):
    def _value(self, x: Values) -> Values:
        return jnp.sign(x)

    def _slope(self, x: Values) -> Values:
        return jnp.where(x == 0, jnp.inf, jnp.zeros_like(x))

    def _candidates(self, a: Values, tau: Scalar) -> list[Values]:
        return [a]


def rank() -> Surrogate:
    """The rank itself, as a surrogate that is 1 for each nonzero singular value.

    Its prox is the hard threshold, which keeps the values above sqrt(2 * tau) and removes the rest.

    Returns:
        A `Surrogate`.

    >>> print(np.round(rank().prox([3.0, 1.2], 1.0).tolist(), 3))
    [3. 0.]
    """
    return _Rank()


class _Positional(Surrogate):
    """A penalty sum_i w_i * sigma_i, in which sigma_i is the i-th largest singular value."""

    by_position = True

    def _weights(self, size: int) -> Float[Array, " size"]:
        """Return the weights of `size` singular values, starting with that of the largest."""
        raise NotImplementedError

    def _value(self, x: Values) -> Values:
        weights = self._weights(x.shape[-1]) if x.ndim else self._weights(1)[0]
        return x * jnp.broadcast_to(weights, x.shape)

    def _prox(self, a: Values, tau: Scalar) -> Values:
        """Subtract tau * w_i from each value, restore the descending order, and clip at zero."""
        shifted = jnp.atleast_1d(a - tau * self._slope(a))
        x = jnp.vectorize(_nearest_descending, signature="(r)->(r)")(shifted)
        return positive_part(x.reshape(a.shape), a)


def _nearest_descending(y: Float[Array, " r"]) -> Float[Array, " r"]:
    """Project y onto the descending sequences (isotonic regression, by pooling adjacent violators).

    If the weights fall, subtracting them can lift a later singular value above an earlier one. The
    weights go by position, so the two cannot trade places; the minimiser gives both their mean.
    """
    has_predecessor = np.arange(len(y)) > 0

    def means(starts: Bool[Array, " r"]) -> Float[Array, " r"]:
        """Replace each entry by the mean of its pool. `starts` marks each pool's first entry."""
        pool = jnp.cumsum(starts) - 1
        sums, sizes = (jax.ops.segment_sum(v, pool, len(y)) for v in (y, jnp.ones_like(y)))
        return sums[pool] / sizes[pool]

    def merge_violators(starts: Bool[Array, " r"]) -> Bool[Array, " r"]:
        x = jax.lax.stop_gradient(means(starts))
        return starts & ~(has_predecessor & (x > jnp.roll(x, 1)))

    return means(fixed_point(merge_violators, jnp.ones(len(y), bool), max_steps=len(y)))


class _TruncatedNuclear(_Positional):
    keep: Number = 1.0
    _ranges = {"keep": NON_NEGATIVE}

    def _weights(self, size: int) -> Float[Array, " size"]:
        keep = jnp.asarray(self.keep)
        return jnp.clip(jnp.arange(1, size + 1, dtype=keep.dtype) - keep, 0, 1)


def truncated_nuclear(keep: Number = 1.0) -> Surrogate:
    """The truncated nuclear norm, which sums all but the `keep` largest singular values.

    It suits a matrix whose rank is known, since its prox leaves the `keep` largest values
    unchanged.

    Args:
        keep: How many singular values go unpenalised. It may be fractional, so with 1.5 the largest
            value is free and the second has weight 0.5.

    Returns:
        A `Surrogate`.

    References:
        Hu, Zhang, Ye, Li and He, "Fast and Accurate Matrix Completion via Truncated Nuclear Norm
        Regularization", 2013.

    >>> print(np.round(truncated_nuclear().prox([3.0, 2.0], 1.0).tolist(), 3))
    [3. 1.]
    """
    return _TruncatedNuclear().replace(keep=keep)


class _WeightedNuclear(_Positional):
    weights: Float[ArrayLike, " k"] = 1.0
    _ranges = {"weights": NON_NEGATIVE}
    _parameter_ndim = 1

    def _weights(self, size: int) -> Float[Array, " size"]:
        weights = jnp.atleast_1d(self.weights)
        return weights[np.minimum(np.arange(size), len(weights) - 1)]


def weighted_nuclear(weights: ArrayLike | tuple[float, ...] = (0.5, 1.0)) -> Surrogate:
    """The weighted nuclear norm, sum_i weights[i] * sigma_i, with the sigma_i in descending order.

    The prox is exact whether the weights rise or fall.

    Args:
        weights: Non-negative weights, starting with that of the largest singular value. If there
            are more singular values than weights, the last weight is repeated.

    Returns:
        A `Surrogate`.

    References:
        Gu, Zhang, Zuo and Feng, "Weighted Nuclear Norm Minimization with Application to Image
        Denoising", 2014.

    >>> print(np.round(weighted_nuclear().prox([3.0, 2.0], 1.0).tolist(), 3))
    [2.5 1. ]
    """
    surrogate = _WeightedNuclear().replace(weights=weights)  # type: ignore[arg-type]
    shape = np.shape(surrogate.weights)
    if shape[-1:] in ((), (0,)):
        raise ValueError(
            f"weights must be a non-empty vector, but has shape {shape}. Pass one weight for each "
            "singular value, largest first."
        )
    return surrogate


# The built-in surrogates by name. The property tests run on each, with its default parameters.
BUILTIN: dict[str, Callable[..., Surrogate]] = {
    "arctan": arctan,
    "log_det": log_det,
    "geman": geman,
    "laplace": laplace,
    "schatten": schatten,
    "nuclear": nuclear,
    "mcp": mcp,
    "scad": scad,
    "capped_l1": capped_l1,
    "rank": rank,
    "truncated_nuclear": truncated_nuclear,
    "weighted_nuclear": weighted_nuclear,
}
