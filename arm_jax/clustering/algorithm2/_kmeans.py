"""Weighted k-means++ with restarts, in NumPy for concrete points and in JAX for traced ones.

Both use the same random numbers, so that `jit` does not change the starting centres. All restarts
run together, along a leading axis. Points of weight zero have no effect on the centres.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from arm_jax._core import computed_once, divide, namespace, on_host, tuned_jit, while_loop

Points = Float[Array, "n d"]
Weights = Float[Array, " n"]
Centres = Float[Array, "restarts k d"]
Labels = Int[Array, " n"]

_MAX_STEPS = 100  # Lloyd's iteration stops after this many steps. Only noise tends to need more.

# The count of random numbers to draw is rounded up to a multiple of this, so that one compiled
# program serves almost every k.
_DRAWS_STEP = 4096


def kmeans(key: PRNGKeyArray, points: Points, weights: Weights, k: int, restarts: int) -> Labels:
    """Run k-means `restarts` times, and return the labels of the run with the lowest cost."""
    stream = on_host(_uniform(key, -(-k * restarts // _DRAWS_STEP) * _DRAWS_STEP))
    draws = stream[: k * restarts].reshape(k, restarts).astype(points.dtype)
    xp = namespace(points, draws)
    points, weights, draws = map(xp.asarray, (points, weights, draws))
    return kmeans_from(_seed(points, weights, draws), points, weights)


def kmeans_from(starts: Centres, points: Points, weights: Weights) -> Labels:
    """Run k-means from each set of centres, and return the labels of the cheapest run."""
    xp, costs = namespace(points), _costs(points, _lloyd(points, weights, starts))
    return costs[xp.argmin(costs.min(axis=1) @ weights)].argmin(axis=0).astype(xp.int32)


def in_order_of_appearance(labels: Any, counted: Bool[Any, " n"], k: int) -> Any:
    """Renumber k clusters in the order in which they first occur.

    Samples that are False in `counted` do not affect that order, and get label 0.
    """
    xp, n = namespace(labels, counted), len(labels)
    members = (xp.arange(k, dtype=labels.dtype)[:, None] == labels[None, :]) & counted[None, :]
    first = xp.where(members.any(axis=1), members.argmax(axis=1), n)
    number = xp.sum(first[None, :] < first[:, None], axis=1, dtype=xp.int32)
    return xp.where(counted, number[labels], 0)


@functools.partial(tuned_jit, static_argnums=1)
def _uniform(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    return jax.random.uniform(key, (count,), jnp.float32)


def _costs(points: Points, centres: Centres) -> Float[Array, "restarts k n"]:
    """Return the squared distances less |point|^2, which is the same for all centres."""
    flat = centres.reshape(-1, points.shape[1])
    costs = (flat * flat).sum(axis=1, keepdims=True) + (-2 * flat) @ points.T
    return costs.reshape(*centres.shape[:2], -1)


def _seed(points: Points, weights: Weights, draws: Float[Array, "k restarts"]) -> Centres:
    """Pick starting centres by k-means++, from the uniform random numbers in `draws`.

    A point becomes the next centre with a probability in proportion to its weight times its squared
    distance from the nearest centre so far.
    """
    xp, (k, restarts), squares = namespace(points), draws.shape, (points * points).sum(axis=1)

    def pick(carry: Any) -> Any:
        index, chosen, distances = carry
        cumulative = xp.cumsum(weights[None, :] * distances, axis=1)
        drawn = xp.argmax(cumulative > draws[index][:, None] * cumulative[:, -1:], axis=1)
        new = xp.maximum(squares[None, :] + _costs(points, points[drawn][:, None])[:, 0], 0)
        chosen = xp.where(xp.arange(k)[None, :] == index, drawn[:, None], chosen)
        return index + 1, chosen, xp.minimum(distances, new)

    farther_than_any = xp.full((restarts, len(points)), 1 + 4 * squares.max())
    start = 0, xp.zeros((restarts, k), int), farther_than_any
    return points[while_loop(xp, lambda carry: carry[0] < k, pick, start)[1]]


def _lloyd(points: Points, weights: Weights, centres: Centres) -> Centres:
    """Run Lloyd's iteration until no centre moves. A centre without points stays where it is."""
    xp = namespace(points)
    # With the weights as a last column, one product gives both the sums and the total weights.
    weighted = xp.hstack([points * weights[:, None], weights[:, None]])

    def step(carry: Any) -> Any:
        centres, _, count = carry
        costs = computed_once(_costs(points, centres))
        members = (costs == costs.min(axis=1, keepdims=True)).astype(points.dtype)
        sums = (members.reshape(-1, len(points)) @ weighted).reshape(*centres.shape[:2], -1)
        means = divide(sums[..., :-1], sums[..., -1:], centres)
        return means, xp.any(means != centres), count + 1

    start = centres, xp.asarray(True), 0
    return while_loop(xp, lambda carry: carry[1] & (carry[2] < _MAX_STEPS), step, start)[0]
