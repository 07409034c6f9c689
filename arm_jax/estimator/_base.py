"""What all three estimators share: input validation, and scikit-learn's conventions for fitting."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from arm_jax._core import as_frame, unmasked

F = TypeVar("F", bound=Callable[..., Any])


class Estimator(BaseEstimator):
    """The base of the estimators, which are dataclasses that leave `repr` to scikit-learn.

    A dataclass keeps its defaults on the class. So an estimator that was pickled before an option
    existed gets that option's default when it is loaded.
    """

    def __getattr__(self, name: str) -> Any:
        """Raise NotFittedError for an attribute like `labels_` before a fit.

        Python calls this method only when the normal lookup has failed.
        """
        if name.endswith("_") and not name.startswith("_"):
            check_is_fitted(self)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        """List the attributes, except cached properties that have not been computed yet.

        In a notebook, scikit-learn's repr reads every listed attribute, and would compute them.
        """
        lazy = {k for k, x in vars(type(self)).items() if isinstance(x, functools.cached_property)}
        names = (name for name in object.__dir__(self) if name not in lazy - vars(self).keys())
        return [name for name in names if hasattr(self, name)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, X: Any, reset: bool, gaps: bool = True) -> Any:
        """Validate X, and return it as floats in an array or a sparse matrix, with NaN in its gaps.

        With `reset`, remember X's number of columns and their names; without it, compare them with
        those of the fit. A gap is a missing value, and is an error unless `gaps` is set.
        """
        values = unmasked(X := as_frame(X))
        kinds = values.dtypes if hasattr(values, "iloc") and values.ndim == 2 else ()
        fills = [kind.fill_value for kind in kinds if hasattr(kind, "fill_value")]
        if fills and (gaps or unmasked(np.array(fills, object)).astype(bool).any()):
            # A sparse data frame omits the cells that equal its fill value. scikit-learn would
            # convert it to a sparse matrix, whose omitted cells mean zeros or gaps instead.
            values = values.apply(np.asarray)
            kinds = values.dtypes
        if any(isinstance(kind, np.dtypes.ObjectDType) for kind in kinds):
            # scikit-learn cannot convert pd.NA in a column of objects.
            values = unmasked(np.asarray(values, object))
        elif isinstance(values, list | tuple) and np.asarray(values).dtype == object:
            values = unmasked(np.asarray(values))
        rows = check_array(
            values,
            accept_sparse=["csr", "coo"] if gaps else "csr",
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan" if gaps else True,
            estimator=self,
            input_name="X",
        )
        validate_data(self, X, reset=reset, skip_check_array=True)
        return rows


def all_or_nothing(fit: F) -> F:
    """Decorate `fit` so that, if it fails or is interrupted, the estimator stays as it was."""

    @functools.wraps(fit)
    def call(self: Estimator, *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(self))
        try:
            return fit(self, *args, **kwargs)
        except BaseException:
            self.__dict__ = before
            raise

    return call  # type: ignore[return-value]
