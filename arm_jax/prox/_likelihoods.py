"""Negative log-likelihoods of counts and of signs, as penalties on the entries behind them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from arm_jax._core import divide, namespace
from arm_jax.prox._parametrised import as_parameter
from arm_jax.prox._penalty import Penalty, Traits
from arm_jax.prox._scalar import Scalar, Values
from arm_jax.prox._with_data import WithData, newton_root


def _observed(data: ArrayLike, like: Values) -> tuple[Bool[Array, "..."], Values]:
    """Where the data is not NaN, and the data with 1 elsewhere, so that derivatives stay finite."""
    data = jnp.broadcast_to(data, like.shape)
    return ~jnp.isnan(data), jnp.where(jnp.isnan(data), 1, data)


class _Poisson(WithData):
    counts: Float[ArrayLike, "..."]
    _name = "poisson"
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
        """The larger root of z^2 - (a - tau) z - tau * counts, in a form that does not cancel."""
        observed, counts = _observed(self.counts, A)
        half, product = (A - tau) / 2, tau * counts
        square = half * half + product
        root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
        return jnp.where(
            observed, jnp.where(half < 0, divide(product, root - half), half + root), A
        )


def poisson(counts: ArrayLike) -> Penalty:
    """sum(a - counts * log(a)): how unlikely the counts are under the Poisson rates a >= 0.

    Args:
        counts: One for each entry. NaN marks an entry that was not observed, which is left free.

    Returns:
        A `Penalty` for real arrays of any shape.

    >>> print(poisson([4.0, jnp.nan]).prox([1.0, -7.0], 1.0))
    [ 2. -7.]
    """
    return _Poisson(as_parameter(counts, "counts"))._checked()


class _Logistic(WithData):
    signs: Float[ArrayLike, "..."]
    _name = "logistic"
    _rule = "signs must be +1 or -1, or NaN where unobserved. For labels 0 and 1, pass 2 * y - 1."
    traits = Traits(entrywise=True)

    def _allowed(self) -> Bool[Array, "..."]:
        xp = namespace(self.signs)
        return xp.isnan(self.signs) | (xp.abs(self.signs) == 1)

    def _value(self, A: Values) -> Scalar:
        observed, signs = _observed(self.signs, A)
        return jnp.where(observed, jax.nn.softplus(-signs * A), 0).sum()

    def _prox(self, A: Values, tau: Scalar) -> Values:
        """The margin u = signs * z solves u = signs * a + tau * sigmoid(-u).

        Newton's method needs a root above zero, where that equation is concave. Where the root is
        negative, -u solves the same equation with -(signs * a + tau) in place of signs * a.
        """
        observed, signs = _observed(self.signs, A)
        is_negative = signs * A + tau / 2 < 0
        target = jnp.where(is_negative, -(signs * A + tau), signs * A)
        u = newton_root(lambda u: u - target - tau * jax.nn.sigmoid(-u), jnp.maximum(target, 0))
        return jnp.where(observed, signs * jnp.where(is_negative, -u, u), A)


def logistic(signs: ArrayLike) -> Penalty:
    """sum(log(1 + exp(-signs * a))): how unlikely the signs are under the log-odds a.

    Args:
        signs: +1 or -1 for each entry. NaN marks one that was not observed, which is left free.

    Returns:
        A `Penalty` for real arrays of any shape.

    References:
        Davenport, Plan, van den Berg and Wootters, "1-Bit Matrix Completion", 2014.
    """
    return _Logistic(as_parameter(signs, "signs"))._checked()
