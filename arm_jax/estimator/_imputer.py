"""`arm_jax.complete` as a scikit-learn transformer."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from arm_jax.estimator._rows import RowTransformer, in_blocks, principal_axes
from arm_jax.models import complete

_LEAST_NOISE = 1e-5  # Of the leading deviation. It keeps a row with few values well posed.


class LowRankImputer(RowTransformer):
    """Fill the gaps in rows from a low-rank model of the training rows. Known values stay.

    Args:
        noise: As in `arm_jax.complete`; by default it is chosen on held-out entries.
        preset: As in `arm_jax.complete`.
        solver_options: A dict of further arguments for `arm_jax.complete`, such as surrogate.
        verbose: Show progress bars.

    Attributes:
        mean_: The mean of the completed training rows.
        components_: Their principal axes, one a row.
        explained_variance_: Their variance along each axis.
        noise_, rank_, n_iter_: The completion's noise level, rank and number of steps.

    >>> import numpy as np
    >>> rows = [[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [3.0, 6.0, np.nan]]
    >>> print(LowRankImputer(noise=0).fit(rows).transform([[5.0, np.nan, 15.0]]).round(1))
    [[ 5. 10. 15.]]
    """

    def __init__(
        self,
        *,
        noise: float | Literal["auto"] = "auto",
        preset: Literal["graduated"] | None = None,
        solver_options: dict[str, Any] | None = None,
        verbose: bool = False,
    ) -> None:
        self.noise = noise
        self.preset = preset
        self.solver_options = solver_options
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the rows of X, in which NaN, pd.NA or a mask marks gaps. `y` is ignored."""
        result = complete(self._training_rows(X), **self._options())
        self._keep_outcome(result)
        completed = np.asarray(result.matrix, float)
        self.noise_, self.mean_ = float(result.noise), completed.mean(axis=0)
        values, self.components_ = principal_axes(completed - self.mean_, self.rank_)
        self.explained_variance_ = values**2 / len(completed)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """X with each gap at its expected value, given its row's other values.

        Returns:
            An array of X's shape.

        References:
            Tipping and Bishop, "Probabilistic Principal Component Analysis", 1999.
        """
        check_is_fitted(self)
        rows = self._rows(X, reset=False).copy()
        loadings = np.sqrt(self.explained_variance_)[:, None] * self.components_
        least = _LEAST_NOISE**2 * self.explained_variance_.max(initial=0)
        prior = max(self.noise_**2, least) * np.eye(len(loadings))
        for block in in_blocks(np.flatnonzero(np.isnan(rows).any(axis=1)), loadings.size):
            known = ~np.isnan(rows[block])
            seen = loadings * known[:, None, :]
            centred = np.where(known, rows[block] - self.mean_, 0)
            scores = np.linalg.solve(seen @ loadings.T + prior, seen @ centred[..., None])[..., 0]
            rows[block] = np.where(known, rows[block], self.mean_ + scores @ loadings)
        return rows
