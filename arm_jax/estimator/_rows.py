"""What the transformers share: rows with gaps come in, and the same columns go out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, validate_data

from arm_jax._core import as_array, missing_among, unmasked
from arm_jax.solver import Status, has_failed

_BLOCK = 2**16  # Numbers to work on at once: they stay in the cache.


class RowTransformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    preset: str | None = None  # Older pickles have none of their own.

    def _options(self) -> dict[str, Any]:
        own = {"noise": self.noise, "preset": self.preset, "progress": bool(self.verbose)}
        return own | (self.solver_options or {})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _rows(self, X: Any, reset: bool) -> np.ndarray:
        """X as an array, with NaN for whatever marks a gap."""
        values = unmasked(X)
        kinds = getattr(values, "dtypes", [getattr(values, "dtype", None)])
        if any(isinstance(kind, np.dtypes.ObjectDType) for kind in kinds):
            values = np.asarray(values, object)  # scikit-learn cannot convert pd.NA among objects.
            values = np.where(missing_among(values), np.nan, values)
        rows = check_array(
            values,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
            estimator=self,
            input_name="X",
        )
        validate_data(self, X, reset=reset, skip_check_array=True)
        return as_array(rows, "X")

    def _training_rows(self, X: Any) -> np.ndarray:
        """The rows of X that hold anything."""
        rows = self._rows(X, reset=True)
        gaps = np.isnan(rows)
        if (empty := gaps.all(axis=0)).any():
            names = getattr(self, "feature_names_in_", range(len(empty)))
            raise ValueError(
                f"Column {names[empty.argmax()]!r} of X has no value, so nothing can be learned "
                "about it. Drop it."
            )
        return rows[~gaps.all(axis=1)]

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
