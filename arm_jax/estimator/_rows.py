"""What the transformers share: rows with gaps come in, and the same columns go out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from arm_jax.estimator._base import Estimator
from arm_jax.solver import Status, has_failed

_BLOCK = 2**16  # Numbers to work on at once: they stay in the cache.


class RowTransformer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    preset: str | None = None  # Older pickles have none of their own.

    def _options(self) -> dict[str, Any]:
        own = {"noise": self.noise, "preset": self.preset, "progress": bool(self.verbose)}
        return own | (self.solver_options or {})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _column_names(self, marked: np.ndarray) -> list[Any]:
        return getattr(self, "feature_names_in_", np.arange(len(marked)))[marked].tolist()

    def _keep_outcome(self, result: Any) -> None:
        if has_failed(code := int(result.status)):
            raise ValueError(f"The fit ended with {Status(code).name}. {Status(code).message}")
        self.rank_, self.n_iter_ = int(result.rank), int(result.n_iter)


def principal_axes(rows: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `rank` singular values, all positive, and their right singular vectors."""
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    count = min(rank, np.count_nonzero(values))
    return values[:count], axes[:count]


def in_blocks(indices: np.ndarray, numbers_each: int) -> Iterator[np.ndarray]:
    size = max(_BLOCK // max(numbers_each, 1), 8)  # Fewer rows would starve the products.
    return (indices[start : start + size] for start in range(0, len(indices), size))
