"""Spares large data the n x n graph.

Only the graph of a random subset of the samples, the landmarks, is cut. Every other sample then
takes the label of its nearest landmark.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from arm_jax._core import as_count, full_precision, namespace, on_host, tuned_jit
from arm_jax.clustering._rows import BLOCK

_MOST_WITHOUT_LANDMARKS = 5000  # The graph of this many samples is cut in under a minute.
_DEFAULT_LANDMARKS = 4000  # The graph of this many samples is cut in seconds.
_LANDMARKS_PER_CLUSTER = 30  # With this many on average, a small cluster still gets a few.


def draw_landmarks(asked: Any, n: int, k: int | None, key: PRNGKeyArray) -> Int[Array, " l"] | None:
    """Return the sorted indices of the landmarks among n samples, or None to use all samples.

    `asked` is the `landmarks` argument of `cluster`: a number, True, False or None.
    """
    if asked is None:
        asked = n > _MOST_WITHOUT_LANDMARKS
    if isinstance(asked, bool | np.bool_):
        count = max(_DEFAULT_LANDMARKS, _LANDMARKS_PER_CLUSTER * (k or 1)) if asked else n
    else:
        count = as_count(asked, "landmarks", minimum=max(k or 2, 2))
    return on_host(_draw(key, n, count)) if count < n else None


def extend_labels(points: Any, landmarks: Any, known: Any) -> Any:
    """Give each row of `points` the label of the nearest of the rows `landmarks`.

    `known` holds the landmarks' labels. A landmark keeps its own, even if another one ties with it.
    """
    xp = namespace(points, landmarks, known)
    points, known = xp.asarray(points), xp.asarray(known)
    place = xp.minimum(xp.searchsorted(landmarks, xp.arange(len(points))), len(landmarks) - 1)
    is_landmark = landmarks[place] == xp.arange(len(points))
    return known[xp.where(is_landmark, place, nearest_anchors(points, points[landmarks]))]


@full_precision
def nearest_anchors(points: Any, anchors: Any) -> Any:
    """Return, for each point, the index of the unit row of `anchors` with the largest |cosine|.

    Points are taken in blocks, so that the whole points x anchors matrix is never formed.
    """

    def nearest(points: Any) -> Any:
        return abs(points @ anchors.T).argmax(axis=-1)

    if namespace(points, anchors) is not np:
        return jax.lax.map(nearest, points, batch_size=BLOCK)
    return np.concatenate([nearest(x) for x in np.split(points, range(0, len(points), BLOCK))])


@functools.partial(tuned_jit, static_argnums=(1, 2))
def _draw(key: PRNGKeyArray, n_samples: int, count: int) -> Int[Array, " count"]:
    # k-means draws from `key` itself, so derive an independent key from it.
    return jnp.sort(jax.random.choice(jax.random.fold_in(key, 1), n_samples, (count,), False))
