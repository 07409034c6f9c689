"""Many samples: the graph of a few is cut, and every other one follows its strongest links."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from arm_jax._core import as_count, full_precision, namespace, on_host, tuned_jit
from arm_jax.clustering._graph import Neighbours

_DENSE_LIMIT = 5000  # Up to here the whole graph takes under a minute.
_LANDMARKS = 4000  # Their graph is cut in seconds.
_PER_CLUSTER = 30  # So that a small cluster still gets a few.
_BLOCK = 1024  # Samples at a time, so that no array has a row for each and a column a landmark.


def draw_landmarks(asked: Any, n: int, k: int | None, key: PRNGKeyArray) -> Int[Array, " l"] | None:
    """The samples that the user's `landmarks` argument asks for, in order; None for all."""
    if asked is None:
        asked = n > _DENSE_LIMIT
    if isinstance(asked, bool | np.bool_):
        count = max(_LANDMARKS, _PER_CLUSTER * (k or 1)) if asked else n
    else:
        count = as_count(asked, "landmarks", minimum=max(k or 2, 2))
    return on_host(_draw(key, n, count)) if count < n else None


@full_precision
def strongest_links(points: Any, anchors: Any) -> Any:
    """For each point, the anchor at the smallest angle. Anchors have unit length."""

    def strongest(points: Any) -> Any:
        return abs(points @ anchors.T).argmax(axis=-1)

    if namespace(points, anchors) is not np:
        return jax.lax.map(strongest, points, batch_size=_BLOCK)
    return np.concatenate([strongest(x) for x in np.split(points, range(0, len(points), _BLOCK))])


def attach_by_vote(points: Any, landmarks: Any, known: Any, links: int) -> Any:
    """`attach` on the host, for directions whose sign matters and whose single links are noisy."""
    anchors, ballots, labels = points[landmarks], np.eye(known.max() + 1)[known], []
    for block in np.split(points, range(_BLOCK, len(points), _BLOCK)):
        near = Neighbours.of(block @ anchors.T, links)
        votes = np.einsum("nl,nlk->nk", near.shares(links), ballots[near.columns[:, :-1]])
        labels.append(votes.argmax(axis=1))
    attached = np.concatenate(labels).astype(known.dtype)
    attached[landmarks] = known
    return attached


def attach(points: Any, landmarks: Any, known: Any) -> Any:
    """A label for each of these directions, given those of the landmarks among them."""
    xp = namespace(points, landmarks, known)
    points, known = xp.asarray(points), xp.asarray(known)
    # A landmark may tie with another, as on a line, but keeps its own label.
    place = xp.minimum(xp.searchsorted(landmarks, xp.arange(len(points))), len(landmarks) - 1)
    is_landmark = landmarks[place] == xp.arange(len(points))
    return known[xp.where(is_landmark, place, strongest_links(points, points[landmarks]))]


@functools.partial(tuned_jit, static_argnums=(1, 2))
def _draw(key: PRNGKeyArray, n_samples: int, count: int) -> Int[Array, " count"]:
    return jnp.sort(jax.random.choice(jax.random.fold_in(key, 1), n_samples, (count,), False))
