"""Learning lam and the surrogate's parameters by gradient descent through the solver."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from arm_jax._core import NON_NEGATIVE, as_count, as_key, as_scalar, progress_bar
from arm_jax.clustering import cluster_many, options_and_alpha
from arm_jax.experiments import _training
from arm_jax.experiments._descent import (
    Point,
    as_optimizer,
    descend,
    origin,
    plain_values,
    values_at,
)
from arm_jax.experiments._labelled import as_truths
from arm_jax.experiments._training import Example, Labelled, Learned
from arm_jax.models import make_settings
from arm_jax.prox import Number
from arm_jax.solver import as_data_sets

if TYPE_CHECKING:
    import optax

_SEARCH = np.log(4) * np.array([-1, 1, -2, 2, -3, 3])  # Shifts of log(lam), nearest first.


class HeldOutError(NamedTuple):
    """The clustering error on each held-out set, with the starting and the learned parameters."""

    before: np.ndarray
    after: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """The result of `tune`.

    Attributes:
        options: The learned and the fixed options, ready for `cluster(X, k, **options)`.
        parameters: The learned values by name, or the starting ones if nothing beat them.
        path: Each one's value before each gradient step, and after the last.
        losses: The mean loss of each step's batch, before the step.
        held_out_error: Arrays `before` and `after`, or None if no sets were held out.
        improved: Whether the learned values beat the start.
    """

    options: dict[str, Any]
    parameters: dict[str, Any]
    path: dict[str, np.ndarray]
    losses: np.ndarray
    held_out_error: HeldOutError | None
    improved: bool = True

    def __repr__(self) -> str:
        def show(value: np.ndarray) -> str:
            return np.array2string(np.asarray(value), formatter={"all": "{:.4g}".format})

        verdict = "" if self.improved else ": nothing beat the start, which is kept"
        lines = [f"Tuning after {len(self.losses)} steps{verdict}"]
        lines += [f"  {name} = {show(value)}" for name, value in self.parameters.items()]
        if self.held_out_error:
            before, after = (f"{100 * errors.mean():.2f} %" for errors in self.held_out_error)
            lines.append(f"  held-out error: {before} -> {after}")
        return "\n".join(lines)


def tune(
    Xs: Iterable[ArrayLike],
    labels: Iterable[ArrayLike],
    *,
    preset: str | None = None,
    lam: Number | None = None,
    learn: str | Sequence[str] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    search: bool = True,
    steps: int = 30,
    batch_size: int | None = None,
    validation: float = 0.25,
    held_out: tuple[Iterable[ArrayLike], Iterable[ArrayLike]] | None = None,
    key: ArrayLike = 0,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Learn parameters of `cluster` from labelled data sets, by gradient descent.

    The loss asks that a random walk on the affinity stay in its class at the first step, and be
    evenly spread over that class after sixteen. The optimiser works on logarithms, so a step of
    0.1 changes a parameter by about a tenth.

    A lower loss need not mean a lower clustering error, so the result is checked by that error.
    The start is returned unless the learned values lower it on the validation sets or on the
    others, and raise it on neither. Without validation sets, they must only not raise it.

    Args:
        Xs: The training sets, each features x samples, of any shapes.
        labels: For each set, its samples' classes. Outliers, with the label -1, are not scored.
        preset, lam, **options: As in `cluster`. They give the starting and the fixed values.
        learn: The names to learn, among lam, mu0, rho, alpha and the parameters of the
            surrogate and the loss. By default lam and the surrogate's parameters. A name that two
            of them share needs a prefix, as in `sweep`.
        optimizer: An optax optimiser, as in `learn`, for a dict of the learned names. By default
            Adam, with a rate that decays from 0.3 to zero.
        search: Start from the best of seven values of lam, from lam / 64 to 64 lam. A lam that is
            far too large or too small gives no useful gradient.
        steps: The number of updates.
        batch_size: The number of sets in each update; all by default.
        validation: The share of the sets, rounded down and taken from the end of `Xs`, that is
            kept from the search and the gradient to check their result.
        held_out: A pair (Xs, labels) on which to report the error. It never affects the learning.
        key: A seed or a JAX random key, for the batches and for k-means.
        progress: Show a progress bar. By default one appears if the run takes a while.

    Returns:
        A `Tuning`, whose `options` are ready for `cluster`.
    """
    training = _as_labelled(Xs, labels, "Xs", "labels")
    if held_out is not None and (not isinstance(held_out, tuple | list) or len(held_out) != 2):
        raise TypeError("held_out must be a pair. Pass (list of matrices, list of their labels).")
    testing = held_out and _as_labelled(*held_out, "held_out[0]", "held_out[1]")
    options, alpha = options_and_alpha(preset, lam=lam, **options)
    settings = make_settings(np.result_type(*(X.dtype for X in training[0])), **options)
    model, options = _training.make_model(settings, alpha, learn), options | {"alpha": alpha}
    steps, key = as_count(steps, "steps"), as_key(key)
    count = _count_fitted(len(training[0]), validation)
    size = count if batch_size is None else min(count, as_count(batch_size, "batch_size"))
    optimizer = as_optimizer(optimizer, steps)

    fitted = training[0][:count], training[1][:count]
    examples = _training.make_examples(fitted, settings, runs=steps * size / count)
    drawn = itertools.islice(_batches(count, size, key), steps)
    batches = ([examples[index] for index in batch] for batch in drawn)
    start, objective = origin(model.learned), _training.make_objective(model)
    shifts = _SEARCH if search and "lam" in start else []
    with progress_bar(1 + len(shifts) + steps, "tune", "step", progress) as bar:
        tried = [start, *(start | {"lam": start["lam"] + float(shift)} for shift in shifts)]
        first = _lowest([_scored(point, model, examples, bar) for point in tried])
        points, losses, _ = descend(objective, model.learned, first.point, optimizer, batches, bar)
    # Jumps in rank are invisible to the gradient, so the last point need not be the best.
    known = map(_Scored, losses, points) if size == count else ()
    best = _lowest([first, *known, _scored(points[-1], model, examples)]).point

    visited = [jax.device_get(values_at(model.learned, point)) for point in points]
    path = {name: np.stack([each[name] for each in visited]) for name in model.learned}

    def options_at(point: Point) -> dict[str, Any]:
        changed = options | settings.options_for(plain_values(model.learned, point))
        if "penalty" not in options:
            changed["surrogate"] = changed.pop("penalty").surrogate
        return changed

    rivals = [best] if best is first.point else [best, first.point]
    rivals = [point for point in rivals if any(t.any() for t in point.values())]
    chosen = _validated(start, rivals, lambda p: _errors(training, key, options_at(p)), count)
    learned = options_at(chosen)
    errors = testing and HeldOutError(*(_errors(testing, key, o) for o in (options, learned)))
    parameters, improved = plain_values(model.learned, chosen), chosen is not start
    return Tuning(learned, parameters, path, np.array(losses), errors or None, improved)


def _count_fitted(n_sets: int, validation: Any) -> int:
    """How many sets, from the first, the search and the gradient see."""
    cure = "Pass the share of the sets to validate on, such as 0.25."
    as_scalar(validation, "validation", float, NON_NEGATIVE, cure)
    if validation >= 1:
        raise ValueError(f"validation is {validation}, which leaves no set to learn from. {cure}")
    return max(n_sets - int(round(float(validation) * n_sets, 6)), 1)  # 0.29 * 100 is below 29.


def _validated(
    start: Point, rivals: list[Point], errors_at: Callable[[Point], np.ndarray], n_fitted: int
) -> Point:
    """Of the rivals that beat the start, the one with the lowest validation error; or the start."""
    if not rivals:
        return start
    before, winners = errors_at(start), []
    for point in rivals:
        change = errors_at(point) - before
        # Errors are float32 fractions, so sums that are equal can differ by rounding.
        sums = [round(part.sum(), 6) for part in (change[n_fitted:], change[:n_fitted])]
        if max(sums) <= 0 and (min(sums) < 0 or n_fitted == len(change)):
            winners.append((sums, point))
    return min(winners, key=lambda each: each[0])[1] if winners else start


def _as_labelled(Xs: Any, labels: Any, name: str, labels_name: str) -> Labelled:
    data = as_data_sets(Xs, name)
    return data, as_truths(list(labels), data, labels_name)


def _batches(count: int, size: int, key: Array) -> Iterator[np.ndarray]:
    """Every set once in each pass, in a new order."""
    rng, queue = np.random.default_rng(np.asarray(jax.random.key_data(key))), np.zeros(0, int)
    while True:
        if len(queue) < size:
            queue = np.append(queue, rng.permutation(count))
        batch, queue = queue[:size], queue[size:]
        yield np.sort(batch)


class _Scored(NamedTuple):
    loss: float  # On the whole training set.
    point: Point


def _scored(point: Point, model: Learned, examples: list[Example], bar: Any = None) -> _Scored:
    loss = float(_training.mean_over(_training.loss, point, model, examples))
    if bar is not None:
        bar.update()
    return _Scored(loss, point)


def _lowest(candidates: list[_Scored]) -> _Scored:
    return min(candidates, key=lambda each: each.loss if np.isfinite(each.loss) else np.inf)


def _errors(sets: Labelled, key: Array, options: dict[str, Any]) -> np.ndarray:
    data, truths = sets
    found = cluster_many(data, [y.k for y in truths], key=key, progress=False, **options)
    return np.array([y.error(each.labels) for y, each in zip(truths, found, strict=True)])
