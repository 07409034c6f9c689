"""Negative log-likelihoods of observed counts and signs, as penalties on rates and log-odds."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from arm_jax._core import divide, namespace
from arm_jax.prox._fixed_point import newton_root
from arm_jax.prox._parametrised import as_parameter
from arm_jax.prox._penalty import Penalty, Traits
from arm_jax.prox._scalar import Scalar, Values
from arm_jax.prox._with_data import WithData


def _observed(data: ArrayLike, like: Values) -> tuple[Bool[Array, "..."], Values]:
    """Return the mask of the observed entries, and the data with 1 in place of each NaN.

    A NaN would reach the derivatives even from the branch of a `where` that is not taken.
    """
    data = jnp.broadcast_to(data, like.shape)
    return ~jnp.isnan(data), jnp.where(jnp.isnan(data), 1, data)


class _Poisson(WithData):
    counts: Float[ArrayLike, "..."]
    _rule = "counts must be finite and at least 0. Mark the unobserved ones with NaN."
    traits = Traits(entrywise=True)

    def _allowed(self) -> Bool[Array, "..."]:
        xp = namespace(self.counts)
        return ~(xp.less(self.counts, 0) | xp.isinf(self.counts))

    def _value(self, A: Values) -> Scalar:
        observed, counts = _observed(self.counts, A)
        logarithm = jnp.log(jnp.where(A > 0, A, 1))
        possible = (A > 0) | ((A == 0) & (counts == 0))
        return jnp.where(observed, jnp.where(possible, A - counts * logarithm, jnp.inf), 0).sum()

    def _prox(self, A: Values, tau: Scalar) -> Values:
        """Return the larger root of the quadratic z^2 - (a - tau) z - tau * counts = 0.

        For a < tau the usual formula subtracts nearly equal numbers, so the root is then computed
        from the product of the two roots.
        """
        observed, counts = _observed(self.counts, A)
        half, product = (A - tau) / 2, tau * counts
        square = half * half + product
        root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
        return jnp.where(
            observed, jnp.where(half < 0, divide(product, root - half), half + root), A
        )


def poisson(counts: ArrayLike) -> Penalty:
    """The negative log-likelihood of Poisson counts, sum(a - counts * log(a)), for rates a >= 0.

    Use it in `minimize` to fit rates to counts, such as photons in each pixel. A negative rate
    costs inf, and the prox never returns one for an observed entry.

    Args:
        counts: The observed count of each entry. NaN marks an entry that was not observed, which
            costs nothing and which the prox leaves unchanged.

    Returns:
        A `Penalty` for real arrays of any shape.

    >>> print(poisson([4.0, jnp.nan]).prox([1.0, -7.0], 1.0))
    [ 2. -7.]
    """
    return _Poisson(as_parameter(counts, "counts"))._checked()


class _Logistic(WithData):
    signs: Float[ArrayLike, "..."]
    _rule = "signs must be +1 or -1, or NaN where unobserved. For labels 0 and 1, pass 2 * y - 1."
    traits = Traits(entrywise=True)

    def _allowed(self) -> Bool[Array, "..."]:
        xp = namespace(self.signs)
        return xp.isnan(self.signs) | (xp.abs(self.signs) == 1)

    def _value(self, A: Values) -> Scalar:
        observed, signs = _observed(self.signs, A)
        return jnp.where(observed, jax.nn.softplus(-signs * A), 0).sum()

    def _prox(self, A: Values, tau: Scalar) -> Values:
        """Solve u = signs * a + tau * sigmoid(-u) for the margin u = signs * z.

        `newton_root` needs a concave function, and this one is concave only for u >= 0. Where the
        root is negative, -u solves the same equation with -(signs * a + tau) in place of signs * a.
        """
        observed, signs = _observed(self.signs, A)
        is_negative = signs * A + tau / 2 < 0
        target = jnp.where(is_negative, -(signs * A + tau), signs * A)
        u = newton_root(lambda u: u - target - tau * jax.nn.sigmoid(-u), jnp.maximum(target, 0))
        return jnp.where(observed, signs * jnp.where(is_negative, -u, u), A)


def logistic(signs: ArrayLike) -> Penalty:
    """The negative log-likelihood of signs, sum(log(1 + exp(-signs * a))), for log-odds a.

    Use it in `minimize` to fit a matrix to binary observations, such as likes and dislikes.

    Args:
        signs: +1 or -1 for each entry. NaN marks an entry that was not observed, which costs
            nothing and which the prox leaves unchanged.

    Returns:
        A `Penalty` for real arrays of any shape.

    References:
        Davenport, Plan, van den Berg and Wootters, "1-Bit Matrix Completion", 2014.

    >>> print(f"{logistic([1.0, jnp.nan])([0.0, 5.0]):.3f}")
    0.693
    """
    return _Logistic(as_parameter(signs, "signs"))._checked()
