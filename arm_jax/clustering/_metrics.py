"""The clustering error, and the scores that are reported beside it."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from arm_jax._core import as_count, is_traced, missing_among, nan_unless, unmasked

_TRACED_CAPACITY = 64  # Classes under jit; matching takes cubic time in it.


def clustering_error(
    true_labels: Any, labels: Any, *, n_clusters: int | None = None
) -> Float[Array, ""]:
    """The fraction of samples in the wrong cluster, under the best one-to-one matching.

    Labels may be any numbers or strings. Under `jit` they must be numbers, and `n_clusters`
    (default 64) bounds how many distinct ones each side has; with more, the result is NaN. Every
    label is a class here, -1 too: to leave out outliers, index both sides with `true_labels >= 0`.

    Returns:
        A scalar from 0 to 1.

    >>> print(clustering_error(["a", "a", "b", "b"], [1, 1, 1, 0]))
    0.25
    """
    traced = is_traced((true_labels, labels))
    given = {"true_labels": true_labels, "labels": labels}
    sides = [jnp.asarray(x) if is_traced(x) else as_classes(x, name) for name, x in given.items()]
    if sides[0].ndim != 1 or sides[0].shape != sides[1].shape or not sides[0].size:
        raise ValueError(
            f"true_labels and labels must be non-empty vectors of one length, but have shapes "
            f"{sides[0].shape} and {sides[1].shape}. Pass one label a sample in each."
        )
    if traced:
        capacity = _TRACED_CAPACITY if n_clusters is None else as_count(n_clusters, "n_clusters")
        return _traced_error(*sides, min(capacity, sides[0].size))
    from scipy.optimize import linear_sum_assignment  # It is slow to import.

    counts = np.zeros([x.max() + 1 for x in sides])
    np.add.at(counts, tuple(sides), 1)
    matched = counts[linear_sum_assignment(counts, maximize=True)]
    return jax.device_put(np.array(_unmatched_fraction(counts, matched)))


def label_scores(true_labels: Any, labels: Any) -> dict[str, float]:
    """`error`, `nmi` (over the mean of the two entropies) and `ari`, of concrete labels."""
    # It is slow to import.
    from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

    sides = as_classes(true_labels, "true_labels"), as_classes(labels, "labels")
    error = float(clustering_error(*sides))
    with warnings.catch_warnings():  # scikit-learn takes many small classes for a regression.
        warnings.filterwarnings("ignore", "The number of unique classes")
        nmi, ari = normalized_mutual_info_score(*sides), adjusted_rand_score(*sides)
    return {"error": error, "nmi": float(nmi), "ari": float(ari)}


def as_classes(labels: Any, name: str) -> Int[np.ndarray, " n"]:
    """Concrete labels of any kind, as integers from 0."""
    values = np.asarray(unmasked(labels))
    # NumPy turns a NaN among strings into the string "nan".
    gaps = missing_among(
        np.asarray(unmasked(labels), object) if values.dtype.kind in "OU" else values
    )
    if gaps.any():
        raise ValueError(
            f"{name} holds NaN or None, first for sample {gaps.argmax()}. Give that sample a "
            "class, or leave it out; sweep and tune leave out those with the label -1."
        )
    if values.dtype == object and any(isinstance(value, str) for value in values.flat):
        values = values.astype(str)
    return np.unique(values, return_inverse=True)[1].astype(np.int32)


@functools.partial(jax.jit, static_argnums=2)
def _traced_error(first: Array, second: Array, capacity: int) -> Float[Array, ""]:
    import optax  # It is slow to import.

    codes = tuple(jnp.unique(x, return_inverse=True, size=len(x))[1] for x in (first, second))
    counts = jnp.zeros((capacity, capacity)).at[codes].add(1, mode="drop")
    matched = counts[optax.assignment.hungarian_algorithm(-counts)]
    return nan_unless(counts.sum() == len(first), _unmatched_fraction(counts, matched))


def _unmatched_fraction(counts: Any, matched: Any) -> Any:
    return (counts.sum() - matched.sum()) / counts.sum()


def adjusted_rand(first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"]) -> float:
    """1 for equal partitions and about 0 for unrelated ones.

    scikit-learn's takes longer to import than a small table takes to cluster.
    """
    both, *each = (
        np.sum(counts * (counts - 1.0))
        for labels in (first.astype(int) * (second.max() + 1) + second, first, second)
        for counts in [np.bincount(labels)]
    )
    chance = np.prod(each) / max(len(first) * (len(first) - 1), 1)
    return float((both - chance) / most) if (most := np.mean(each) - chance) else 1.0
