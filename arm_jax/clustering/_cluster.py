"""`cluster` and `cluster_many`: check the input, and run Algorithm 2 or the automatic choice.

The automatic choice tries several values of lam and several graphs, and combines their labels. A
stage is a step of the method that the user may replace by a function; see `arm_jax.stages`.
"""

import dataclasses
import difflib
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from arm_jax._core import (
    as_array,
    as_matrix,
    as_samples,
    as_sparse,
    check_fits,
    in_order_of,
    is_abstract,
    is_traced,
    on_host,
    one_blas_thread,
    progress_bar,
    stays_sparse,
    warn,
)
from arm_jax.clustering._automatic import choose_and_cluster
from arm_jax.clustering._config import RESTARTS, Config, Mode, make_config
from arm_jax.clustering._result import Clustering, clustering_of, with_filled
from arm_jax.clustering._rows import unit_rows
from arm_jax.clustering._warnings import warn_about_data
from arm_jax.clustering.algorithm2 import (
    GRAPH_COPIES,
    as_cluster_count,
    draw_landmarks,
    labels_of,
    user_representation,
)
from arm_jax.clustering.combine import warn_if_agreement_is_low
from arm_jax.clustering.prepare import (
    Frame,
    cluster_with_gaps,
    lift_for,
    offset_dominates,
    reduction_for,
    warn_if_underdetermined,
)
from arm_jax.models import OPTIONS, Solution, as_observed, solve, solve_each
from arm_jax.prox import Number
from arm_jax.solver import as_data_sets, as_numbers, one_each, warn_if_failed

Stage = Callable[..., Any] | None


def cluster(
    X: ArrayLike,
    n_clusters: int | None = None,
    *,
    preset: str | None = None,
    lam: Number | str | None = None,
    alpha: Number | None = None,
    landmarks: int | bool | None = None,
    key: ArrayLike = 0,
    restarts: int = RESTARTS,
    progress: bool | None = None,
    observed: ArrayLike | None = None,
    affine: bool | None = None,
    wider_search: bool | None = None,
    representation: Stage = None,
    graph: Stage = None,
    cut: Stage = None,
    score: Stage = None,
    **options: Any,
) -> Clustering:
    """Cluster the columns of X by the subspaces in which they lie.

    If a preset or a number fixes lam, this is the paper's Algorithm 2, and given n_clusters it
    works under `jit` and `vmap`. With neither, lam and the graph are chosen from the data; print
    the result to see how. Only this automatic choice keeps a large sparse X sparse, and only if you
    pass none of affine=True, loss, observed and representation.

    The automatic choice solves with mu0=0.3, rho=1.2, max_iter=50 and tol=0. These values belong
    together: if you pass rho, the other three default to those of `solve`. The solver works on a
    truncated SVD of X. If that has a rank above 100, which makes steps slow, a run with these four
    values also stops early, once Z hardly changes.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces, or None to estimate it.
        preset: "motion" or "faces", the paper's parameters. Other arguments override them.
        lam: The weight of the error, as in `solve`, or "auto" to choose it, also with a preset.
        alpha: The sharpness of the affinity: 2 in the paper, or chosen along with the graph.
        landmarks: Cut the graph of only this many random samples, and give each other sample the
            label of the nearest. True means 4,000, or 30 for each cluster if that is more, and
            False uses all samples. By default, True above 5,000 samples.
        key: A seed or a JAX random key, for k-means and the landmarks.
        restarts: The number of k-means runs. The automatic choice makes at most four per graph,
            unless you pass a preset or a function of your own for a stage (see below).
        progress: Show progress bars. By default, long runs show them.
        observed: A Boolean mask of X's known entries. The others may hold anything, and are filled
            in first, which fails under `jit`. Without a mask, NaN is an error.
        affine: Look for subspaces that need not pass through the origin. By default, only the
            automatic choice does, and only if the squared length of the samples' mean is over 99 %
            of their mean squared length.
        wider_search: Whether the automatic choice may also try graphs built on SVDs of X, without
            the solver. It does so only if the solver's clusters neither lie very near subspaces
            nor are cleanly separated. By default it may, but not if you pass alpha, a stage or a
            solver's option, even at its default value.
        representation, graph, cut, score: Your own function in place of one of `arm_jax.stages`:
            `representation(X)`, `graph(coefficients)`, `cut(W, k)` or `score(X, W, labels)`.
        **options: Passed to `solve`: loss, mu0, rho, surrogate, penalty, max_rank and so on.

    Returns:
        A `Clustering`, with the samples' `labels`, and `predict` for new samples.

    References:
        Kang, Peng and Cheng, CIKM 2015, Algorithm 2.

    >>> X = [[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]
    >>> print(cluster(X, 2, lam=10.0).labels)
    [0 0 1 1]
    """
    _check_keywords(cluster, options)
    options |= {"representation": representation, "graph": graph, "cut": cut, "score": score}
    config = make_config(
        preset=preset,
        lam=lam,
        alpha=alpha,
        landmarks=landmarks,
        key=key,
        restarts=restarts,
        affine=affine,
        wider_search=wider_search,
        **options,
    )
    result = _cluster(X, n_clusters, config, observed, progress)
    warn_if_agreement_is_low(result.agreement, "X")
    return result


def cluster_many(
    Xs: Iterable[ArrayLike],
    n_clusters: int | Sequence[int] | None,
    *,
    preset: str | None = None,
    lam: Number | Sequence[float] | str | None = None,
    key: ArrayLike = 0,
    restarts: int = RESTARTS,
    n_shapes: int | None = None,
    progress: bool | None = None,
    observed: Sequence[ArrayLike] | None = None,
    **options: Any,
) -> list[Clustering]:
    """`cluster` for each data set, sharing a few compiled programs and all of the CPU's cores.

    `n_clusters` and `lam` are each one value, or one for each data set, and `observed` has a mask
    for each. If lam is fixed, the data sets are padded with zeros so that they share programs, and
    `n_shapes` limits the number of padded shapes, as in `solve_many`. It has no effect if lam is
    chosen, or with affine=True, mesh, observed or representation: the data sets then run one after
    the other. The other options are those of `cluster`.

    Returns:
        A `Clustering` for each data set.
    """
    _check_keywords(cluster_many, options)
    automatic = preset is None and observed is None and isinstance(lam, str | None)
    Xs = list(Xs) if isinstance(Xs, Iterator) else Xs
    # Keep float64 for data that may be centred later. Rounding to float32 first could erase the
    # variation beside a large offset.
    may_centre = automatic or observed is not None or bool(options.get("affine"))
    with jax.enable_x64(jax.enable_x64.value or may_centre):
        data = as_data_sets(Xs, "Xs", finite=observed is None, sparse=automatic)
    masks = [None] * len(data) if observed is None else list(observed)
    if len(masks) != len(data):
        raise ValueError(
            f"observed has {len(masks)} masks for {len(data)} data sets. Pass one each."
        )
    if observed is not None:
        masks = [in_order_of(x, "observed", X, "Xs") for x, X in zip(masks, Xs, strict=True)]
    counts = one_each(n_clusters, "n_clusters", len(data))
    configs = [
        make_config(preset=preset, lam=each, key=key, restarts=restarts, **options)
        for each in one_each(lam, "lam", len(data))
    ]
    if not data or observed is not None or not all(map(_is_one_solve, configs)):
        results = []  # These run one after the other, since each can use all cores by itself.
        with progress_bar(len(data), "cluster", "set", progress) as bar:
            for each in zip(data, counts, configs, masks, strict=True):
                results.append(_cluster(*each, progress=False))
                warn_if_agreement_is_low(results[-1].agreement, f"Xs[{len(results) - 1}]")
                bar.update()
        return results

    # Each data set needs a single solve, so the solves can share programs and run in parallel.
    plans = [_plan(X, counts[i], configs[i], f"Xs[{i}]") for i, X in enumerate(data)]

    def finish(index: int, solution: Solution) -> Clustering:
        return _algorithm_2(data[index], solution, *plans[index])

    options = configs[0].options | {"lam": [config.options["lam"] for config in configs]}
    # The largest graph, at eight bytes an entry, limits how many data sets memory can hold at once.
    nodes = max(X.shape[1] if p[1] is None else len(p[1]) for X, p in zip(data, plans, strict=True))
    results = solve_each(data, options, finish, n_shapes, progress, GRAPH_COPIES * 8 * nodes**2)
    for index, result in enumerate(results):
        warn_if_failed(result.solution.status, f"The run on Xs[{index}]")
    return results


def _check_keywords(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Raise for a keyword in `options` that is unknown, and suggest the closest known one."""
    own = (name for each in (function, cluster) for name in inspect.signature(each).parameters)
    known = [name for name in dict.fromkeys([*own, *OPTIONS]) if name not in ("X", "Xs", "options")]
    for name in (name for name in options if name not in known):
        guess = "".join(f" Did you mean {x}?" for x in difflib.get_close_matches(name, known, 1))
        raise TypeError(
            f"{name} is not an option of {function.__name__}.{guess} It takes {', '.join(known)}."
        )


def _is_one_solve(config: Config) -> bool:
    """Return whether the coefficients come from one `solve` of X as it is, on one device."""
    plain_solve = not config.stages.representation and "mesh" not in config.options
    return config.mode is Mode.FIXED and plain_solve and not config.affine


def _cluster(
    X: Any, n_clusters: int | None, config: Config, observed: Any, progress: bool | None
) -> Clustering:
    """Cluster one data set.

    Data with gaps, large sparse data and data for affine subspaces are first turned into a complete
    dense matrix for linear subspaces, and this function is then called again on that matrix.
    """
    if observed is not None:
        return _cluster_incomplete(X, n_clusters, config, observed, progress)
    # These options act on the features themselves, so a truncated SVD cannot stand in for X.
    needs_features = config.affine or config.stages.representation or "loss" in config.options
    if stays_sparse(X) and config.mode is Mode.AUTOMATIC and not needs_features:
        data = as_sparse(X, "X")
        return _cluster_in(reduction_for(data.T), data, data, n_clusters, config, progress)
    data = as_samples(X, "X", to_centre=True)
    if config.affine or (config.affine is None and not is_traced(data) and offset_dominates(data)):
        # Centre the unrounded data. In float32, the offset may take up most of the digits.
        exact = on_host(as_array(X, "X"))
        return _cluster_in(lift_for(exact.T), exact, data, n_clusters, config, progress)
    data = as_matrix(data, "X")
    k, landmarks, config = _plan(data, n_clusters, config)
    if config.mode is Mode.FIXED:
        if config.stages.representation:
            coefficients = user_representation(data, config.stages.representation)
        else:
            coefficients = solve(data, progress=progress, **config.options)
        return _algorithm_2(data, coefficients, k, landmarks, config)
    # Scale the samples to unit length before rounding them to the working dtype. Then X and a
    # positive multiple of X nearly always give the same rounded numbers, and so the same labels.
    exact = as_array(X, "X")[:, slice(None) if landmarks is None else landmarks]
    unit = unit_rows(exact.T).astype(data.dtype)
    with one_blas_thread():
        result = choose_and_cluster(np.asarray(data), unit, k, landmarks, config, progress)
    if k is not None and 0 < result.n_clusters < k:
        warn(
            f"Only {result.n_clusters} of the {k} clusters have samples: the data points in too "
            "few different directions. Ask for fewer clusters."
        )
    return result


def _cluster_in(
    frame: Frame, exact: Any, data: Any, k: int | None, config: Config, progress: bool | None
) -> Clustering:
    """Cluster the columns of `exact`, the unrounded data, after the change of coordinates `frame`.

    The result keeps `frame`, and `data`, which is `exact` in the working dtype. It needs both so
    that its `bases`, `offsets` and `predict` can refer to the user's features.
    """
    result = _cluster(
        frame.coordinates(exact.T).T, k, config._replace(affine=False), None, progress
    )
    return dataclasses.replace(result, _X=data, _frame=frame)


def _cluster_incomplete(
    X: Any, n_clusters: int | None, config: Config, observed: Any, progress: bool | None
) -> Clustering:
    """Fill in the entries of X that are not `observed`, and cluster the filled matrix."""
    if is_abstract(X, observed, config):
        raise TypeError(
            "observed is handled on the host, which cannot be done under jit, vmap or grad. There, "
            "cluster the matrix that arm_jax.complete returns."
        )
    data = as_samples(X, "X", finite=False, to_centre=True)
    with jax.enable_x64(data.dtype == float or jax.enable_x64.value):
        data, mask = as_observed(X, observed, "X")
    given = np.where(mask, data, 0)
    k = None if n_clusters is None else as_cluster_count(n_clusters, given.shape[1])
    with one_blas_thread(min(given.shape)):
        result = cluster_with_gaps(given, mask, k, lambda X: _cluster(X, k, config, None, progress))
    warn_if_underdetermined(result, mask)
    return with_filled(result)


def _plan(
    X: Any, n_clusters: int | None, config: Config, name: str = "X"
) -> tuple[int | None, Any, Config]:
    """Check the arguments against the data, and that memory can hold the graph, before solving.

    This also draws the landmarks: the random samples to which the graph of large data is limited.

    Returns:
        The number of clusters or None, the indices of the landmarks or None, and the configuration
        with alpha converted to the precision of X.
    """
    n, fixed = X.shape[1], config.mode is Mode.FIXED
    k = None if n_clusters is None else as_cluster_count(n_clusters, n)
    if (k is None or not fixed) and is_abstract(X, config):
        raise TypeError(
            "lam and n_clusters are chosen on the host, which cannot be done under jit, vmap or "
            "grad. There, pass n_clusters, and a preset or a number for lam."
        )
    warn_about_data(X, k if fixed else None, config.lam_preset, name)
    if config.alpha is not None:
        alpha = on_host(as_numbers(X.dtype, alpha=config.alpha)["alpha"])
        config = config._replace(alpha=alpha if fixed else float(alpha))
    landmarks = draw_landmarks(config.landmarks, n, k, config.key)
    size = n if landmarks is None else len(landmarks)
    check_fits("The graph", (size, size), X.dtype, "Use fewer landmarks.", GRAPH_COPIES)
    return k, landmarks, config


def _algorithm_2(X: Any, coefficients: Any, k: Any, landmarks: Any, config: Config) -> Clustering:
    """Finish Algorithm 2, given the coefficients from its first step, and build the result."""
    stages = config.stages
    local = on_host(coefficients)  # A NumPy copy. The result keeps the original and its sharding.
    known = isinstance(local, Solution) and not is_traced(local)
    if known and int(local.rank) == 0 and np.isfinite(local.objective):
        warn("J is zero, so the labels mean nothing. Raise lam, unless X is zero itself.")
    with one_blas_thread(X.shape[1]):
        labels = labels_of(local, config.alpha, k, config.key, config.restarts, landmarks, stages)
    lam = np.nan if stages.representation else config.options["lam"]
    alpha = np.nan if stages.graph else config.alpha
    return clustering_of(labels, coefficients, alpha, lam, X, landmarks, _graph=stages.graph)
