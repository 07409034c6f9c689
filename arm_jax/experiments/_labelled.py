"""The true labels against which sweeps and tuning are scored."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from arm_jax.clustering import as_classes, as_cluster_count, clustering_error, label_scores
from arm_jax.solver import one_each


class Truth(NamedTuple):
    """The true labels of one data set, and the scores of found labels against them."""

    classes: Int[np.ndarray, " n"]  # Classes count from 0. An outlier has -1, and is not scored.
    k: int  # The number of clusters that the clustering is asked for.

    def error(self, found: Any) -> float:
        return float(clustering_error(*self._scored(found)))

    def scores(self, found: Any) -> dict[str, float]:
        return label_scores(*self._scored(found))

    def _scored(self, found: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the true and the found labels of the samples that are not outliers.

        `found` may be longer than `classes`, if the data was padded with columns of zeros.
        """
        scored = np.flatnonzero(self.classes >= 0)
        return self.classes[scored], np.asarray(found)[scored]


def as_truths(labels: list[Any], data: list[Any], name: str, n_clusters: Any = None) -> list[Truth]:
    """Check one vector of labels for each data set. Messages call the argument `name`."""
    if not data or len(labels) != len(data):
        raise ValueError(
            f"There are {len(data)} data sets, and {name} has {len(labels)} entries. Pass at least "
            "one data set, and one vector of labels for each."
        )
    truths, counts = [], one_each(n_clusters, "n_clusters", len(data))
    for index, (X, y, k) in enumerate(zip(data, labels, counts, strict=True)):
        if np.shape(y) != X.shape[1:]:
            raise ValueError(
                f"{name} does not match X: {name}[{index}] has shape {np.shape(y)}, for "
                f"{X.shape[1]} samples. Pass one label for each sample (column)."
            )
        classes = _classes_and_outliers(y, name)
        k = as_cluster_count(classes.max() + 1 if k is None else k, len(classes))
        truths.append(Truth(classes, k))
    return truths


def _classes_and_outliers(labels: Any, name: str) -> Int[np.ndarray, " n"]:
    """Number the classes from 0, and give -1 to the outliers, which the user labelled -1.

    The label -1 is an ordinary class if the only labels are -1 and +1, or if some are below -1.
    """
    classes, values = as_classes(labels, name), np.asarray(labels)
    names = set(values[np.unique(classes, return_index=True)[1]].tolist())
    lower = any(not isinstance(each, str) and each < -1 for each in names)
    if names == {-1}:
        raise ValueError(f"{name} marks every sample as an outlier. Give some of them a class.")
    if names == {-1, 1} or lower or -1 not in names:
        return classes
    outliers = values == -1
    return np.where(outliers, -1, classes - (classes > classes[outliers][0])).astype(np.int32)
