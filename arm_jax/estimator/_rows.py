"""What `LowRankImputer` and `RobustPCA` share.

Both take rows with missing values, and each column of their output is a column of their input.
"""

from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from arm_jax.estimator._base import Estimator
from arm_jax.solver import Status, has_failed


class RowTransformer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    def _options(self) -> dict[str, Any]:
        """Return the keyword arguments for `complete` or `robust_pca`."""
        own = {"noise": self.noise, "preset": self.preset, "progress": bool(self.verbose)}
        return own | (self.solver_options or {})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _column_names(self, marked: np.ndarray) -> list[Any]:
        """Return the names of the columns that a mask marks, or without names their numbers."""
        return getattr(self, "feature_names_in_", np.arange(len(marked)))[marked].tolist()

    def _keep_outcome(self, result: Any) -> None:
        """Store the rank and the number of steps of a solver's result, or raise if it failed."""
        if has_failed(code := int(result.status)):
            raise ValueError(f"The fit ended with {Status(code).name}. {Status(code).message}")
        self.rank_, self.n_iter_ = int(result.rank), int(result.n_iter)


def principal_axes(rows: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `rank` singular values, all positive, and their right singular vectors."""
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    count = min(rank, np.count_nonzero(values))
    return values[:count], axes[:count]
