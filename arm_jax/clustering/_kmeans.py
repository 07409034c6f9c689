"""k-means++ with restarts. Points of weight zero, such as padding, change nothing."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Points = Float[Array, "n d"]
Weights = Float[Array, " n"]
Centres = Float[Array, "k d"]
Labels = Int[Array, " n"]

RESTARTS = 32
_MAX_STEPS = 100


def kmeans(
    key: PRNGKeyArray, points: Points, weights: Weights, used: Bool[Array, " k"], restarts: int
) -> tuple[Labels, Centres]:
    """The best of `restarts` runs. `used` marks the leading centres in use, so k may be traced."""
    # Row by row, so that unused centres do not shift the draws of the others.
    draws = jax.random.uniform(key, (len(used), restarts), jnp.float32).astype(points.dtype)

    def run(draws: Float[Array, " k"]) -> tuple[Float[Array, ""], Centres]:
        centres = _lloyd(points, weights, _seed(points, weights, draws), used)
        return weights @ squared_distances(points, centres, used).min(axis=1), centres

    inertia, centres = jax.vmap(run, in_axes=1)(draws)
    best = centres[jnp.argmin(inertia)]
    return nearest(points, best, used), best


def squared_distances(
    points: Points, centres: Centres, used: Bool[Array, " k"]
) -> Float[Array, "n k"]:
    squares = jnp.sum(points**2, axis=1)[:, None] + jnp.sum(centres**2, axis=1)
    return jnp.where(used, squares - 2 * points @ centres.T, jnp.inf)


def nearest(points: Points, centres: Centres, used: Bool[Array, " k"]) -> Labels:
    return jax.lax.argmin(squared_distances(points, centres, used), 1, jnp.int32)


def in_order_of_appearance(labels: Labels, counted: Bool[Array, " n"], capacity: int) -> Labels:
    """Renumber clusters by their first counted sample; the other samples join cluster 0."""
    members = (labels[:, None] == jnp.arange(capacity)) & counted[:, None]
    first = jnp.where(members, jnp.arange(len(labels))[:, None], len(labels)).min(axis=0)
    number = jnp.sum(first < first[:, None], axis=1, dtype=jnp.int32)
    return jnp.where(counted, number[labels], 0)


def _seed(points: Points, weights: Weights, draws: Float[Array, " k"]) -> Centres:
    """Each centre is drawn with a chance in proportion to its squared distance from the others."""

    def pick(distances: Weights, draw: Float[Array, ""]) -> tuple[Weights, Float[Array, " d"]]:
        cumulative = jnp.cumsum(weights * distances)
        centre = points[jnp.argmax(cumulative > draw * cumulative[-1])]
        return jnp.minimum(distances, jnp.sum((points - centre) ** 2, axis=1)), centre

    farther_than_any = jnp.full_like(weights, 1 + 4 * jnp.sum(points**2, axis=1).max())
    return jax.lax.scan(pick, farther_than_any, draws)[1]


def _lloyd(points: Points, weights: Weights, centres: Centres, used: Bool[Array, " k"]) -> Centres:
    def step(carry: tuple[Centres, Array, Array]) -> tuple[Centres, Array, Array]:
        centres, _, count = carry
        members = jax.nn.one_hot(nearest(points, centres, used), len(used), dtype=points.dtype).T
        mass = (members @ weights)[:, None]
        means = jnp.where(mass > 0, (members * weights) @ points / mass, centres)
        return means, jnp.any(means != centres), count + 1

    start = centres, jnp.array(True), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < _MAX_STEPS), step, start)[0]
