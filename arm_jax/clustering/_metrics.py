"""Compares two labellings: the clustering error, mutual information and adjusted Rand index."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from arm_jax._core import as_count, is_traced, missing_among, nan_unless, unmasked

# Under jit the number of classes must be bounded in advance, and this is the default bound. The
# time of the matching grows with its cube.
_TRACED_CAPACITY = 64


def clustering_error(
    true_labels: Any, labels: Any, *, n_clusters: int | None = None
) -> Float[Array, ""]:
    """The fraction of samples in the wrong cluster, under the best one-to-one matching.

    Labels may be any numbers or strings. Under `jit` they must be numbers, and `n_clusters`
    (default 64) bounds the distinct labels in each argument; with more, the result is NaN. Every
    label is a class here, -1 too: to leave out outliers, index both with `true_labels >= 0`.

    Returns:
        A scalar from 0 to 1.

    >>> print(clustering_error(["a", "a", "b", "b"], [1, 1, 1, 0]))
    0.25
    """
    traced = is_traced((true_labels, labels))
    given = {"true_labels": true_labels, "labels": labels}
    pair = [jnp.asarray(x) if is_traced(x) else as_classes(x, name) for name, x in given.items()]
    if pair[0].ndim != 1 or pair[0].shape != pair[1].shape or not pair[0].size:
        raise ValueError(
            f"true_labels and labels must be non-empty vectors of one length, but have shapes "
            f"{pair[0].shape} and {pair[1].shape}. Pass one label a sample in each."
        )
    if traced:
        capacity = _TRACED_CAPACITY if n_clusters is None else as_count(n_clusters, "n_clusters")
        return _traced_error(*pair, min(capacity, pair[0].size))
    # Imported late, because it would slow down `import arm_jax`.
    from scipy.optimize import linear_sum_assignment

    counts = np.zeros([x.max() + 1 for x in pair])
    np.add.at(counts, tuple(pair), 1)
    matched = counts[linear_sum_assignment(counts, maximize=True)]
    return jax.device_put(np.array(_unmatched_fraction(counts, matched)))


def label_scores(true_labels: Any, labels: Any) -> dict[str, float]:
    """Compare concrete labels with the true ones by three measures.

    Returns:
        A dict of `error`, the clustering error; `nmi`, the mutual information divided by the mean
        of the two entropies; and `ari`, the adjusted Rand index.
    """
    # Imported late, because scikit-learn would slow down `import arm_jax`.
    from sklearn.metrics import normalized_mutual_info_score

    pair = as_classes(true_labels, "true_labels"), as_classes(labels, "labels")
    error = float(clustering_error(*pair))
    with warnings.catch_warnings():
        # Given many small classes, scikit-learn warns that they may be a regression's targets.
        warnings.filterwarnings("ignore", "The number of unique classes")
        nmi = normalized_mutual_info_score(*pair)
    return {"error": error, "nmi": float(nmi), "ari": adjusted_rand(*pair)}


def as_classes(labels: Any, name: str) -> Int[np.ndarray, " n"]:
    """Turn concrete labels of any kind into integers from 0. Raise if a label is missing."""
    values = np.asarray(unmasked(labels))
    # NumPy turns a NaN among strings into the string "nan", so search the original objects.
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
    """Return the clustering error in JAX, or NaN if there are more than `capacity` classes."""
    import optax  # Imported late, because it would slow down `import arm_jax`.

    codes = tuple(jnp.unique(x, return_inverse=True, size=len(x))[1] for x in (first, second))
    counts = jnp.zeros((capacity, capacity)).at[codes].add(1, mode="drop")
    matched = counts[optax.assignment.hungarian_algorithm(-counts)]
    return nan_unless(counts.sum() == len(first), _unmatched_fraction(counts, matched))


def _unmatched_fraction(counts: Any, matched: Any) -> Any:
    """Return the share of a contingency table's samples that lie outside its `matched` cells."""
    return (counts.sum() - matched.sum()) / counts.sum()


def adjusted_rand(first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"]) -> float:
    """Return the adjusted Rand index: 1 for equal partitions, and about 0 for unrelated ones.

    The labels are integers from 0. scikit-learn has this index too, but `cluster` computes it, and
    importing scikit-learn would take longer than clustering a small table.
    """

    def pairs(labels: np.ndarray) -> float:
        """Count the ordered pairs of different samples that share a label."""
        sizes = np.unique(labels, return_counts=True)[1]
        return float(np.sum(sizes * (sizes - 1.0)))

    in_both = pairs(first.astype(int) * (second.max() + 1) + second)
    by_chance = pairs(first) * pairs(second) / max(len(first) * (len(first) - 1), 1)
    most = (pairs(first) + pairs(second)) / 2
    return (in_both - by_chance) / (most - by_chance) if most != by_chance else 1.0
