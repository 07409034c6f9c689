"""Algorithm 2, for one data set or many."""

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
    offset_swamps,
    on_host,
    one_blas_thread,
    progress_bar,
    stays_sparse,
    warn,
)
from arm_jax.clustering._automatic import choose_and_cluster
from arm_jax.clustering._cut import as_cluster_count
from arm_jax.clustering._doubts import warn_of_doubts, warn_of_low_agreement, warn_of_unplaced
from arm_jax.clustering._frames import Frame, lift_for, offset_dominates, reduction_for
from arm_jax.clustering._gaps import cluster_with_gaps, cluster_with_gaps_about_the_mean
from arm_jax.clustering._graph import GRAPH_COPIES
from arm_jax.clustering._landmarks import draw_landmarks
from arm_jax.clustering._pipeline import labels_of
from arm_jax.clustering._recipe import RESTARTS, Recipe, Route, make_recipe
from arm_jax.clustering._representation import as_representation
from arm_jax.clustering._result import Clustering, clustering_of, with_filled
from arm_jax.clustering._subspaces import unit_rows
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

    With a preset or a number for lam, this is the paper's Algorithm 2, and works under `jit` and
    `vmap`. With neither, lam and the graph are chosen from the data; print the result to see how.
    A large sparse X stays sparse on that route.

    The search solves with mu0=0.3, rho=1.2, max_iter=50 and tol=0. These belong together: if you
    pass rho, the other three default to those of `solve`. At these values, costly runs stop early.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces, or None to estimate it.
        preset: "motion" or "faces", the paper's parameters. Other arguments override them.
        lam: The weight of the error, as in `solve`, or "auto" to choose it, also with a preset.
        alpha: The sharpness of the affinity: 2 in the paper, or chosen along with the graph.
        landmarks: Cut the graph of only this many samples, and attach the others to them. True
            picks a number and False uses all samples. By default, True above 5,000 samples.
        key: A seed or a JAX random key, for k-means and the landmarks.
        restarts: The number of k-means runs. The automatic choice takes at most four a graph.
        progress: Show progress bars. By default, long runs show them.
        observed: A Boolean mask of X's known entries. The others may hold anything, and are filled
            in first, on the host. Without it, NaN is an error.
        affine: Look for subspaces that need not pass through the origin. By default, only the
            automatic choice does, and only if the samples' mean holds 99 % of their energy.
        wider_search: Whether graphs from plain SVDs join the automatic choice in a vote, unless the
            clusters prove to be subspaces. By default they do, but not if you pass alpha, a stage
            or a solver's option, even at its default value.
        representation, graph, cut, score: Your own function in place of one in `arm_jax.stages`:
            `representation(X)`, `graph(coefficients)`, `cut(W, k)` or `score(X, W, labels)`.
        **options: Passed to `solve`: loss, mu0, rho, surrogate, penalty, max_rank and so on.

    Returns:
        A `Clustering`, with `labels`, the `winners` that gave them, and `predict`.

    References:
        Kang, Peng and Cheng, CIKM 2015, Algorithm 2.

    >>> X = [[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]
    >>> print(cluster(X, 2, lam=10.0).labels)
    [0 0 1 1]
    """
    _check_keywords(cluster, options)
    options |= {"representation": representation, "graph": graph, "cut": cut, "score": score}
    recipe = make_recipe(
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
    result = _cluster(X, n_clusters, recipe, observed, progress)
    warn_of_low_agreement(result.agreement, "X")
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
    for each. `n_shapes` is as in `solve_many`, and the other options are those of `cluster`.

    Returns:
        A `Clustering` for each data set.
    """
    _check_keywords(cluster_many, options)
    chosen = preset is None and observed is None and isinstance(lam, str | None)
    Xs = list(Xs) if isinstance(Xs, Iterator) else Xs
    # Data that may yet be centred must not be rounded first.
    may_centre = chosen or observed is not None or bool(options.get("affine"))
    with jax.enable_x64(jax.enable_x64.value or may_centre):
        data = as_data_sets(Xs, "Xs", finite=observed is None, sparse=chosen)
    masks = [None] * len(data) if observed is None else list(observed)
    if len(masks) != len(data):
        raise ValueError(
            f"observed has {len(masks)} masks for {len(data)} data sets. Pass one each."
        )
    if observed is not None:
        masks = [in_order_of(x, "observed", X, "Xs") for x, X in zip(masks, Xs, strict=True)]
    counts = one_each(n_clusters, "n_clusters", len(data))
    recipes = [
        make_recipe(preset=preset, lam=each, key=key, restarts=restarts, **options)
        for each in one_each(lam, "lam", len(data))
    ]
    if not data or observed is not None or not all(map(_is_one_solve, recipes)):
        results = []  # One after the other, since each uses all cores by itself.
        with progress_bar(len(data), "cluster", "set", progress) as bar:
            for each in zip(data, counts, recipes, masks, strict=True):
                results.append(_cluster(*each, progress=False))
                warn_of_low_agreement(results[-1].agreement, f"Xs[{len(results) - 1}]")
                bar.update()
        return results

    plans = [_plan(X, counts[i], recipes[i], f"Xs[{i}]") for i, X in enumerate(data)]

    def finish(index: int, solution: Solution) -> Clustering:
        return _algorithm_2(data[index], solution, *plans[index])

    options = recipes[0].options | {"lam": [recipe.options["lam"] for recipe in recipes]}
    nodes = max(X.shape[1] if p[1] is None else len(p[1]) for X, p in zip(data, plans, strict=True))
    results = solve_each(data, options, finish, n_shapes, progress, GRAPH_COPIES * 8 * nodes**2)
    for index, result in enumerate(results):
        warn_if_failed(result.solution.status, f"The run on Xs[{index}]")
    return results


def _check_keywords(function: Callable[..., Any], options: dict[str, Any]) -> None:
    own = (name for each in (function, cluster) for name in inspect.signature(each).parameters)
    known = [name for name in dict.fromkeys([*own, *OPTIONS]) if name not in ("X", "Xs", "options")]
    for name in (name for name in options if name not in known):
        guess = "".join(f" Did you mean {x}?" for x in difflib.get_close_matches(name, known, 1))
        raise TypeError(
            f"{name} is not an option of {function.__name__}.{guess} It takes {', '.join(known)}."
        )


def _is_one_solve(recipe: Recipe) -> bool:
    """Whether the representation is a single solve of ours, on one device."""
    ours = not recipe.stages.representation and "mesh" not in recipe.options
    return recipe.route is Route.FIXED and ours and not recipe.affine


def _cluster(
    X: Any, n_clusters: int | None, recipe: Recipe, observed: Any, progress: bool | None
) -> Clustering:
    if observed is not None:
        return _cluster_incomplete(X, n_clusters, recipe, observed, progress)
    if stays_sparse(X) and recipe.reducible:
        data = as_sparse(X, "X")
        return _cluster_in(reduction_for(data.T), data, data, n_clusters, recipe, progress)
    data = as_samples(X, "X", to_centre=True)
    if recipe.affine or (recipe.affine is None and not is_traced(data) and offset_dominates(data)):
        exact = on_host(as_array(X, "X"))  # The offset may have taken most of float32's digits.
        return _cluster_in(lift_for(exact.T), exact, data, n_clusters, recipe, progress)
    data = as_matrix(data, "X")
    k, landmarks, recipe = _plan(data, n_clusters, recipe)
    if recipe.route is Route.FIXED:
        own, n = recipe.stages.representation, data.shape[1]
        if own:
            coefficients = as_representation(own(data), "The result of representation", n)
        else:
            coefficients = solve(data, progress=progress, **recipe.options)
        return _algorithm_2(data, coefficients, k, landmarks, recipe)
    # Scaled before they are rounded to the working dtype, so that multiples of X round alike.
    exact = as_array(X, "X")[:, slice(None) if landmarks is None else landmarks]
    unit = unit_rows(exact.T).astype(data.dtype)
    with one_blas_thread():
        result = choose_and_cluster(np.asarray(data), unit, k, landmarks, recipe, progress)
    if k is not None and 0 < result.n_clusters < k:
        warn(
            f"Only {result.n_clusters} of the {k} clusters have samples: the data points in too "
            "few different directions. Ask for fewer clusters."
        )
    return result


def _cluster_in(
    frame: Frame, exact: Any, data: Any, k: int | None, recipe: Recipe, progress: bool | None
) -> Clustering:
    """Cluster in the frame's coordinates. The result speaks of `data`, which is `exact` rounded."""
    result = _cluster(
        frame.coordinates(exact.T).T, k, recipe._replace(affine=False), None, progress
    )
    return dataclasses.replace(result, _X=data, _frame=frame)


def _cluster_incomplete(
    X: Any, n_clusters: int | None, recipe: Recipe, observed: Any, progress: bool | None
) -> Clustering:
    if is_abstract(X, observed, recipe):
        raise TypeError(
            "observed is handled on the host, which cannot be done under jit, vmap or grad. There, "
            "cluster the matrix that arm_jax.complete returns."
        )
    data = as_samples(X, "X", finite=False, to_centre=True)
    with jax.enable_x64(data.dtype == float or jax.enable_x64.value):
        data, mask = as_observed(data, in_order_of(observed, "observed", X, "X"), "X")
    given = np.where(mask, data, 0)
    k = None if n_clusters is None else as_cluster_count(n_clusters, given.shape[1])
    fill = cluster_with_gaps_about_the_mean if offset_swamps(given) else cluster_with_gaps
    with one_blas_thread(min(given.shape)):
        result = fill(given, mask, k, lambda filled: _cluster(filled, k, recipe, None, progress))
    warn_of_unplaced(result, mask)
    return with_filled(result)


def _plan(
    X: Any, n_clusters: int | None, recipe: Recipe, name: str = "X"
) -> tuple[int | None, Any, Recipe]:
    """k, the landmarks and the recipe, checked against the data before anything runs."""
    n, fixed = X.shape[1], recipe.route is Route.FIXED
    k = None if n_clusters is None else as_cluster_count(n_clusters, n)
    if (k is None or not fixed) and is_abstract(X, recipe):
        raise TypeError(
            "lam and n_clusters are chosen on the host, which cannot be done under jit, vmap or "
            "grad. There, pass n_clusters, and a preset or a number for lam."
        )
    warn_of_doubts(X, k if fixed else None, recipe.lam_of, name)
    if recipe.alpha is not None:
        alpha = on_host(as_numbers(X.dtype, alpha=recipe.alpha)["alpha"])
        recipe = recipe._replace(alpha=alpha if fixed else float(alpha))
    landmarks = draw_landmarks(recipe.landmarks, n, k, recipe.key)
    size = n if landmarks is None else len(landmarks)
    check_fits("The graph", (size, size), X.dtype, "Use fewer landmarks.", GRAPH_COPIES)
    return k, landmarks, recipe


def _algorithm_2(X: Any, coefficients: Any, k: Any, landmarks: Any, recipe: Recipe) -> Clustering:
    _, options, _, alpha, _, key, restarts, stages, *_ = recipe
    local = on_host(coefficients)  # The result keeps the original, which may be sharded.
    known = isinstance(local, Solution) and not is_traced(local)
    if known and int(local.rank) == 0 and np.isfinite(local.objective):
        warn("J is zero, so the labels mean nothing. Raise lam, unless X is zero itself.")
    with one_blas_thread(X.shape[1]):
        labels = labels_of(local, alpha, k, key, restarts, landmarks, stages)
    lam = np.nan if stages.representation else options["lam"]
    return clustering_of(labels, coefficients, alpha, lam, X, landmarks, _graph=stages.graph)
