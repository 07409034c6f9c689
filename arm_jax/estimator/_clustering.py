"""`arm_jax.cluster` as a scikit-learn estimator. Here, samples are rows."""

import dataclasses
import functools
import numbers
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from sklearn.base import ClusterMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from arm_jax._core import as_array, as_count
from arm_jax.clustering import RESTARTS, cluster, nearest_cluster, subspaces_of
from arm_jax.estimator._base import Estimator, all_or_nothing


@dataclasses.dataclass(eq=False, repr=False)
class ARMClustering(ClusterMixin, Estimator):
    """Cluster samples by the linear subspaces in which they lie.

    Args:
        n_clusters: The number of subspaces, or None to estimate it.
        preset, lam, alpha: The paper's parameters for "motion" or "faces", the weight of the error,
            and the sharpness of the affinity. Without a preset or a number for lam, the choice is
            automatic: several values of lam and several affinities are tried, and their
            clusterings are compared without true labels.
        landmarks, restarts, affine, wider_search: As in `arm_jax.cluster`: how many random samples
            the spectral clustering uses, the number of k-means runs, whether subspaces may miss the
            origin, and whether the automatic choice may also try affinities made from SVDs of X.
        missing: Take NaN as a gap (a missing value), in `fit` and `predict`. Otherwise it is an
            error.
        solver_options: A dict of further arguments for `arm_jax.solve`, such as loss or max_rank.
        random_state: A seed, a NumPy RandomState, or None for NumPy's global one.
        verbose: Show progress bars.

    Attributes:
        labels_: A cluster number for each sample.
        n_clusters_: The number of clusters found.
        lam_, alpha_: The values used, or after an automatic choice the best of `candidates_`.
        candidates_: After an automatic choice, the solver's settings that were compared.
            Otherwise None.
        vote_: If the automatic choice also tried affinities made from SVDs of the data (see
            `wider_search`), all the clusterings that were tried, each with its weight in the vote
            on the labels. Otherwise None.
        agreement_: After an automatic choice, how well the labels hold under other affinities and
            on subsets of the samples: 1 for perfectly, near 0 for not at all. None with a preset or
            a number for lam, and if there was nothing to compare.
        likely_counts_: If n_clusters is None, the likeliest numbers of clusters, best first.
        outlier_scores_: The sine of each sample's angle to its cluster's subspace.
        bases_: For each cluster, an orthonormal basis: features x dimension.
        offsets_: For each cluster, a point of its subspace: the origin, unless they are affine.
        filled_: With `missing`, the fitted rows with their gaps filled. Otherwise None.

    >>> rows = [[1.0, 0.0], [2.0, 0.0], [0.0, 1.0], [0.0, 3.0]]
    >>> model = ARMClustering(2, lam=10.0).fit(rows)
    >>> print(model.labels_, model.predict([[0.1, -5.0]]))
    [0 0 1 1] [1]
    """

    n_clusters: int | None = None
    _: dataclasses.KW_ONLY
    preset: str | None = None
    lam: float | str | None = None
    alpha: float | None = None
    landmarks: int | bool | None = None
    restarts: int = RESTARTS
    solver_options: dict[str, Any] | None = None
    random_state: Any = 0
    verbose: bool = False
    missing: bool = False
    affine: bool | None = None
    wider_search: bool | None = None

    @all_or_nothing
    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of an array, a data frame or a sparse matrix. `y` is ignored."""
        rows = self._validate(X, reset=True)
        if self.n_clusters is not None and as_count(self.n_clusters, "n_clusters") > rows.shape[0]:
            raise ValueError(
                f"n_clusters is {self.n_clusters}, but n_samples={rows.shape[0]}. Ask for fewer "
                "clusters, or transpose the data: samples are rows."
            )
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        result = cluster(
            rows.T,
            self.n_clusters,
            preset=self.preset,
            lam=self.lam,
            alpha=self.alpha,
            landmarks=self.landmarks,
            key=int(seed),
            restarts=self.restarts,
            progress=bool(self.verbose),
            observed=~np.isnan(rows.T) if self.missing else None,
            affine=self.affine,
            wider_search=self.wider_search,
            **(self.solver_options or {}),
        )
        self._subspaces = subspaces_of(result)
        self.labels_ = np.array(result.labels)
        self.n_clusters_ = result.n_clusters
        self.lam_, self.alpha_ = float(result.lam), float(result.alpha)
        self.candidates_, self.vote_ = result.candidates, result.vote
        self.agreement_, self.likely_counts_ = result.agreement, result.likely_counts
        self.outlier_scores_ = result.outlier_scores
        for name in ("bases_", "offsets_"):  # Forget the values cached after an earlier fit.
            self.__dict__.pop(name, None)
        self.filled_ = np.array(result.filled).T if self.missing else None
        return self

    @functools.cached_property
    def bases_(self) -> list[Float[np.ndarray, "m _"]]:
        """The bases are dense and can be larger than sparse data, so they are formed on demand."""
        return self._subspaces.flats(self.outlier_scores_.dtype)[0]

    @functools.cached_property
    def offsets_(self) -> Float[np.ndarray, "k m"]:
        return self._subspaces.flats(self.outlier_scores_.dtype)[1]

    def predict(self, X: Any) -> Int[np.ndarray, " n"]:
        """Return, for each row, the cluster whose subspace explains it best."""
        check_is_fitted(self)
        return nearest_cluster(self._subspaces, self._validate(X, reset=False))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = bool(self.missing)
        return tags

    def _validate(self, X: Any, reset: bool) -> Any:
        rows = self._rows(X, reset, gaps=bool(self.missing))
        return as_array(rows, "X") if self.missing else rows
