"""`Clustering`, the result that `cluster` returns."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from arm_jax._core import (
    STATIC,
    Pytree,
    as_samples,
    as_sparse,
    is_sparse,
    is_traced,
    namespace,
    on_host,
    stays_sparse,
)
from arm_jax.clustering._predict import nearest_cluster
from arm_jax.clustering._subspaces import Subspaces, fit_subspaces
from arm_jax.clustering.algorithm2 import (
    MOST_CLUSTERS,
    AngularGraph,
    directions,
    graph_matrix,
    user_graph,
)
from arm_jax.clustering.combine import Candidates, Vote
from arm_jax.clustering.prepare import Frame, Lift, Reduction
from arm_jax.clustering.propose import Projection
from arm_jax.models import Solution

# A cluster's subspace is fitted to at most this many of its samples. More would hardly change it.
_FITTED_SAMPLES = 2000
_SHOWN_CANDIDATES = 5  # Printing a result shows this many rows of its table.


class Clustering(Pytree):
    """The result of `cluster`: a pytree.

    If lam is chosen automatically, several graphs are cut. Each cut is a candidate, and the labels
    are a weighted vote of the best candidates. Their graphs come from ARM's solutions and, if the
    clusters do not fit subspaces well, also from SVDs of the data, which is the "wider search".
    With a preset, or your own `cut` or `score`, there is no vote: the best candidate decides.

    Attributes:
        labels: A cluster number for each sample; all -1 after a failure. The clusters are numbered
            in order of appearance, except that your own `cut` may keep its order.
        solution: The `Solution` at `lam`. After an automatic choice it is for the landmarks alone
            if there are any, and, without a preset, for the samples at unit length. With your own
            `representation`, it is what that returned. After a wider search, the labels may owe
            nothing to this solution: see `winners`.
        alpha, lam: The sharpness of the affinity and the weight of the error: as given, or those
            of the best of `candidates`. NaN if your own `graph` or `representation` replaces them.
        candidates: The solver's settings that an automatic choice compared, or None.
        vote: If the wider search ran, all candidates with their weights in the vote. Else None.
        agreement: How well the labels hold under other graphs: 1 for perfectly, near 0 for not at
            all. If the clusters do not fit subspaces well, and you replaced none of
            `arm_jax.stages`, it also measures how well they hold on halves of the samples. None
            with a preset or a number for lam, and if there was nothing to compare: a lone
            candidate, or an estimate of one cluster.
        likely_counts: If both lam and n_clusters were chosen from the data, the likeliest numbers
            of clusters, best first. Else None.
        landmarks: The indices of the samples whose graph was cut, or None if it had all samples.
        filled: With `observed`, the matrix that was clustered: X with its gaps filled. Else None.

    The properties and `predict` are computed on demand, in NumPy, so use them outside `jit`.
    """

    labels: Int[Array, "*batch n"]
    solution: Solution
    alpha: Float[Array, "*batch"]
    lam: Float[Array, "*batch"]
    _X: Float[Array, "*batch m n"]  # The data, which may also be a SciPy sparse matrix.
    candidates: Candidates | None = None
    landmarks: Int[Array, "*batch l"] | None = None
    # Maps samples to the embedding that `affinity` is built on. None if that is the solution's own.
    _view: Projection | None = None
    # The parameters of the graph, or the user's `graph` function. None for the paper's affinity.
    _graph: Any = dataclasses.field(default=None, metadata=STATIC)
    filled: Float[Array, "m n"] | None = None
    vote: Vote | None = None
    agreement: float | None = None
    likely_counts: Int[np.ndarray, " _"] | None = None
    _frame: Frame | None = None  # The change of coordinates, for affine subspaces or sparse data.
    # Why an automatic choice did not run the wider search, as printed.
    _narrowed_by: str | None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def winners(self) -> dict[str, float]:
        """Where the labels come from: "ARM" or "SVD" graphs, each with its share of the vote.

        If your own `representation` returned a matrix, the only key is "your representation".
        """
        if self.vote is None:
            return {"ARM" if isinstance(self.solution, Solution) else "your representation": 1.0}
        weights, from_svd = np.asarray(self.vote.weight), np.isnan(self.vote.lam)
        shares = {"ARM": float(weights[~from_svd].sum()), "SVD": float(weights[from_svd].sum())}
        return {name: shares[name] for name in sorted(shares, key=shares.get)[::-1] if shares[name]}  # type: ignore[arg-type]

    @property
    def affine(self) -> bool:
        """Whether the subspaces are affine ones, which need not pass through the origin."""
        return isinstance(self._frame, Lift)

    @property
    def n_clusters(self) -> int:
        """The number of clusters found."""
        return int(self._host_labels("n_clusters").max()) + 1

    @property
    def affinity(self) -> Float[Array, "n n"]:
        """The graph that was cut, or the best candidate's. It covers all samples, landmarks or not.

        With landmarks, it is therefore larger than the graph from which the labels came.
        """
        coefficients, graph = on_host((self.solution, self._graph or AngularGraph(self.alpha)))
        if callable(graph):
            return jax.device_put(user_graph(coefficients, graph))
        if self._view is None:
            return graph_matrix(graph, directions(coefficients))
        return graph_matrix(graph, self._view.directions(self._rows))

    @property
    def bases(self) -> list[Float[np.ndarray, "m _"]]:
        """An orthonormal basis for each cluster, of estimated dimension, ignoring outliers."""
        return self._subspaces.flats(self._X.dtype)[0]

    @property
    def offsets(self) -> Float[np.ndarray, "k m"]:
        """A point of each cluster's subspace: the origin, unless they are `affine`."""
        return self._subspaces.flats(self._X.dtype)[1]

    @functools.cached_property
    def outlier_scores(self) -> Float[np.ndarray, " n"]:
        """The sine of each sample's angle to its cluster's subspace: 0 on it, 1 far from it.

        For `affine` subspaces, the angle is measured after centring the samples and appending a
        constant feature. For large sparse data, it is measured after a truncated SVD.
        """
        scores = self._subspaces.distances(self._rows, np.asarray(self.labels))
        return scores.astype(self._X.dtype)

    def predict(self, X: ArrayLike) -> Int[np.ndarray, " new"]:
        """The cluster whose subspace best explains each column of X.

        If `cluster` was called with `observed`, X may have missing entries, marked by NaN.
        """
        if stays_sparse(X):
            new = as_sparse(X, "X")
        else:
            new = np.asarray(as_samples(X, "X", finite=self.filled is None, to_centre=self.affine))
        if new.shape[0] != self._X.shape[-2]:
            raise ValueError(
                f"X has {new.shape[0]} rows, but the clustered data has {self._X.shape[-2]} "
                "features. Pass samples as columns, with the same features."
            )
        return nearest_cluster(self._subspaces, new.T)

    @functools.cached_property
    def _subspaces(self) -> Subspaces:
        """A subspace fitted to each cluster, from an evenly spaced subset of its samples."""
        labels = self._host_labels("A cluster's subspace")
        if labels.min() < 0:
            raise ValueError("The run failed, so there are no clusters. See solution.status.")
        members = [np.flatnonzero(labels == label) for label in range(self.n_clusters)]
        used = np.concatenate([each[:: len(each) // _FITTED_SAMPLES + 1] for each in members])
        fitted = fit_subspaces(self._rows[used], labels[used], len(members))
        return fitted._replace(frame=on_host(self._frame))

    @functools.cached_property
    def _rows(self) -> Any:
        """The samples as rows, in the coordinates in which they were clustered."""
        rows = (self._X if is_sparse(self._X) else np.asarray(self._X)).T
        return rows if self._frame is None else on_host(self._frame).coordinates(rows)

    def _host_labels(self, what: str) -> Any:
        """Return the labels in NumPy. For a traced result or a batch, raise, naming `what`."""
        if is_traced(self) or np.ndim(self.labels) != 1:
            raise TypeError(
                f"{what} is computed on the host, for one result. Ask outside jit, and pick one "
                "of a batch with jax.tree.map(lambda leaf: leaf[i], result)."
            )
        return np.asarray(self.labels)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Also read pickles of the first release, which have a matrix `_projection` for `_view`."""
        vars(self).update(fields)
        if (matrix := vars(self).pop("_projection", None)) is not None:
            vars(self)["_view"] = Projection(matrix)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.labels) != 1:
            return f"Clustering with labels of shape {np.shape(self.labels)}"
        sizes = np.unique(self.labels, return_counts=True)[1].tolist()
        lines = [
            f"Clustering of {len(self.labels)} samples in {len(sizes)} clusters, sizes {sizes}"
        ]
        if self.landmarks is not None:
            lines.append(f"  from the graph of {len(self.landmarks)} landmarks")
        if self.affine:
            lines.append("  as affine subspaces")
        if isinstance(self._frame, Reduction):
            lines.append(f"  in the {self._frame.basis.shape[1]} leading directions of sparse data")
        if self.likely_counts is not None:
            counts = self.likely_counts.tolist()
            most = max(MOST_CLUSTERS, *counts)
            lines.append(f"  the likeliest numbers of clusters: {counts}, of 1 to {most}")
            if counts[0] == 1 < len(counts):
                lines.append(
                    "  no split beats a single subspace; below is the one that was rejected"
                )
        if self.agreement is not None:
            lines.append(
                f"  agreement {self.agreement:.2f} of 1: how well other graphs repeat these labels"
            )
        if self._narrowed_by:
            lines.append(f"  from {next(iter(self.winners))} alone")
            lines.append(f"  no wider search, since {self._narrowed_by}")
        if self.vote is not None:
            shares = (f"{name} graphs {100 * x:.0f} %" for name, x in self.winners.items())
            lost = "; solution, lam and alpha describe an ARM candidate that had none"
            lines.append("  from the wider search, since the clusters are not plainly subspaces")
            lines.append(f"  votes: {', '.join(shares)}{lost * ('ARM' not in self.winners)}")
            lines.append(f"The heaviest in a vote of {len(self.vote.lam)} candidates:")
            return "\n".join([*lines, self.vote.table(_SHOWN_CANDIDATES)])
        if self.candidates is None:
            # A search for lam that failed has no candidates either, but then n_clusters is 0.
            if self.n_clusters:
                lines.append("  from Algorithm 2 with no search, since you passed lam or a preset")
            return "\n".join([*lines, str(self.solution)])
        lines.append(f"The best of {len(self.candidates.lam)} candidates:")
        return "\n".join([*lines, self.candidates.table(_SHOWN_CANDIDATES)])


def clustering_of(
    labels: Any, solution: Any, alpha: Any, lam: Any, X: Any, landmarks: Any = None, **rest: Any
) -> Clustering:
    """Build a `Clustering` whose labels, solution, alpha, lam and landmarks are JAX arrays."""
    alpha, lam = (namespace(each).asarray(each, X.dtype) for each in (alpha, lam))
    *fields, landmarks = jax.device_put((labels, solution, alpha, lam, landmarks))
    return Clustering(*fields, _X=X, landmarks=landmarks, **rest)  # type: ignore[misc]


def with_filled(result: Clustering) -> Clustering:
    """Return the result with `filled` set to the matrix that was clustered."""
    X = result._X  # noqa: SLF001
    # If JAX is limited to float32, it would round a float64 matrix, so that stays in NumPy.
    fits = jax.dtypes.canonicalize_dtype(X.dtype) == X.dtype
    return dataclasses.replace(result, filled=jax.device_put(X) if fits else X)


def subspaces_of(result: Clustering) -> Subspaces:
    """Return the fitted subspaces. With them, an estimator can predict without keeping the data."""
    return result._subspaces  # noqa: SLF001
