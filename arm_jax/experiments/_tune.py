"""`tune`: learn lam and the surrogate's parameters by gradient descent through the solver."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from arm_jax._core import NON_NEGATIVE, as_count, as_key, as_scalar, progress_bar
from arm_jax.clustering import cluster_many, options_and_alpha
from arm_jax.experiments._descent import as_optimizer, descend, index_of_lowest
from arm_jax.experiments._labelled import as_truths
from arm_jax.experiments._learnable import (
    Coordinates,
    Point,
    learnable,
    origin,
    plain_values,
    values_at,
)
from arm_jax.experiments._names import SHORT_NAMES, refuse_ambiguous
from arm_jax.experiments._training import Labelled, loss, make_examples, make_objective, mean_over
from arm_jax.models import Settings, make_settings
from arm_jax.prox import Number, Scalar
from arm_jax.solver import RANGES, as_data_sets, as_numbers

if TYPE_CHECKING:
    import optax

# The steps in log(lam) that the search tries: factors of 4, 16 and 64, down and up. In a tie the
# one listed first wins.
_SEARCH = np.log(4) * np.array([-1, 1, -2, 2, -3, 3])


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
        path: Each learned parameter's value before each gradient step, and after the last.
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

    The loss is low if a random walk on the affinity stays in its class at the first step, and is
    spread evenly over that class after sixteen. The optimiser works on logarithms, so a step of
    0.1 changes a parameter by about a tenth; for rho, it changes rho - 1 by that much.

    A lower loss need not mean a lower clustering error, so the result is checked by that error.
    Two candidates are checked: the values with the lowest loss, and those that `search` found. They
    pass if they lower the error on the validation sets or on the other training sets, and raise it
    on neither. Without validation sets, it is enough that they do not raise it. If both pass, the
    lower validation error decides. If neither does, the starting values are returned.

    Args:
        Xs: The training sets, each features x samples, of any shapes.
        labels: For each set, its samples' classes. Outliers, with the label -1, are not scored.
            If the only labels are -1 and 1, or some are below -1, -1 is a class like any other.
        preset, lam, **options: As in `cluster`. They give the starting and the fixed values.
        learn: The names to learn, among lam, mu0, rho, alpha and the parameters of the
            surrogate and the loss. By default lam and the surrogate's parameters. If two
            parameters share a name, add a prefix such as `surrogate__`, as in `sweep`.
        optimizer: An optax optimiser, as in `learn`. It sees a dict with the learned names as keys.
            By default Adam, with a rate that decays from 0.3 to zero.
        search: If lam is learned, start from the best of seven values, from lam / 64 to 64 lam. A
            lam that is far too large or too small gives no useful gradient.
        steps: The number of updates.
        batch_size: The number of sets in each update; all by default.
        validation: The share of the sets, rounded down and taken from the end of `Xs`, that the
            search and the gradient never see. These sets serve to check the result.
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
    if settings.mesh is not None:
        raise ValueError("mesh is not an option here. Pass it to solve or to sweep.")
    options["alpha"] = alpha
    alpha = as_numbers(settings.lam.dtype, alpha=alpha)["alpha"]
    coordinates = _coordinates(settings, alpha, learn)
    steps, key = as_count(steps, "steps"), as_key(key)
    count = _count_fitted(len(training[0]), validation)
    size = count if batch_size is None else min(count, as_count(batch_size, "batch_size"))
    optimizer = as_optimizer(optimizer, steps)
    fitted = training[0][:count], training[1][:count]
    examples = make_examples(fitted, settings, alpha, runs=steps * size / count)

    # Search over lam, and descend from the best value. A point holds each parameter's relative
    # change from the start. `scores` has the mean loss at each point tried, over the fitted sets:
    # the training sets that are not kept for validation.
    start, scores = origin(coordinates), []
    shifts = _SEARCH if search and "lam" in start else []
    tried = [start, *(start | {"lam": start["lam"] + float(shift)} for shift in shifts)]
    with progress_bar(len(tried) + steps, "tune", "step", progress) as bar:
        for point in tried:
            scores.append(mean_over(loss, point, coordinates, examples))
            bar.update()
        first = tried[index_of_lowest(scores)]
        batches = _batches(examples, size, steps, key)
        points, losses, _ = descend(
            make_objective(coordinates), coordinates, first, optimizer, batches, bar
        )
    # If a batch has only some of the fitted sets, the steps' losses cannot be compared with each
    # other or with `scores`. Of the descent's points, only the last then competes.
    comparable = losses if size == count else []
    tried += [*points[: len(comparable)], points[-1]]
    scores += [*comparable, mean_over(loss, points[-1], coordinates, examples)]
    best = tried[index_of_lowest(scores)]

    def options_at(point: Point) -> dict[str, Any]:
        """Return the options for `cluster` that have the values at `point`."""
        changed = options | settings.options_for(plain_values(coordinates, point))
        if "penalty" not in options:
            changed["surrogate"] = changed.pop("penalty").surrogate
        return changed

    # The clustering error decides between the point of lowest loss, the point that the search over
    # lam found, and the start.
    candidates = [best] if best is first else [best, first]
    candidates = [point for point in candidates if any(t.any() for t in point.values())]
    chosen = _validated(start, candidates, lambda p: _errors(training, key, options_at(p)), count)
    learned = options_at(chosen)
    errors = testing and HeldOutError(*(_errors(testing, key, o) for o in (options, learned)))
    visited = [jax.device_get(values_at(coordinates, point)) for point in points]
    return Tuning(
        options=learned,
        parameters=plain_values(coordinates, chosen),
        path={name: np.stack([each[name] for each in visited]) for name in coordinates},
        losses=np.array(losses),
        held_out_error=errors or None,
        improved=chosen is not start,
    )


def _as_labelled(Xs: Any, labels: Any, name: str, labels_name: str) -> Labelled:
    data = as_data_sets(Xs, name)
    return data, as_truths(list(labels), data, labels_name)


def _coordinates(settings: Settings, alpha: Scalar, learn: Any) -> Coordinates:
    """Check `tune`'s argument `learn`, and return the change of variables for each name in it."""
    known = settings.numbers() | {"alpha": (alpha, RANGES["alpha"][0])}
    if learn is None:
        taken, own = SHORT_NAMES.values(), settings.penalty.parameters
        names = ["lam", *(f"surrogate__{name}" if name in taken else name for name in own)]
    else:
        names = np.atleast_1d(learn).tolist()
        refuse_ambiguous(names, [settings])
        names = [SHORT_NAMES.get(name, name) for name in names]
    if not names or not known.keys() >= set(names):
        short = [name for name in known if "__" not in name]
        raise ValueError(f"learn is {learn!r}. Name one or more of {short}.")
    return {k: learnable(np.asarray(known[k][0], alpha.dtype), known[k][1]) for k in names}


def _count_fitted(n_sets: int, validation: Any) -> int:
    """Return how many data sets the search and the gradient use. The later ones validate."""
    cure = "Pass the share of the sets to validate on, such as 0.25."
    as_scalar(validation, "validation", float, NON_NEGATIVE, cure)
    if validation >= 1:
        raise ValueError(f"validation is {validation}, which leaves no set to learn from. {cure}")
    # Without `round`, 0.29 * 100 = 28.999999999999996 would be cut down to 28.
    return max(n_sets - int(round(float(validation) * n_sets, 6)), 1)


def _batches(examples: list[Any], size: int, steps: int, key: Array) -> Iterator[list[Any]]:
    """Yield a batch for each step. Each pass takes every example once, in a new random order."""
    rng, queue = np.random.default_rng(np.asarray(jax.random.key_data(key))), np.zeros(0, int)
    for _ in range(steps):
        if len(queue) < size:
            queue = np.append(queue, rng.permutation(len(examples)))
        batch, queue = queue[:size], queue[size:]
        yield [examples[index] for index in np.sort(batch)]


def _validated(
    start: Point, candidates: list[Point], errors_at: Callable[[Point], np.ndarray], n_fitted: int
) -> Point:
    """Of the `candidates` that beat the start, return the point with the lowest validation error.

    `errors_at` gives the clustering error of each data set; the sets after the first `n_fitted`
    are for validation. A candidate beats the start if it lowers the total error of the fitted sets
    or of the validation sets, and raises neither. Without validation sets a tie is enough, since
    the candidate has the lower loss. If no candidate beats the start, the start is returned.
    """
    if not candidates:
        return start
    before, winners = errors_at(start), []
    for point in candidates:
        change = errors_at(point) - before
        # Errors are float32 fractions, so sums that are equal can differ by rounding.
        sums = [round(part.sum(), 6) for part in (change[n_fitted:], change[:n_fitted])]
        if max(sums) <= 0 and (min(sums) < 0 or n_fitted == len(change)):
            winners.append((sums, point))
    return min(winners, key=lambda each: each[0])[1] if winners else start


def _errors(sets: Labelled, key: Array, options: dict[str, Any]) -> np.ndarray:
    """Cluster each data set with these options, and return the clustering errors."""
    data, truths = sets
    found = cluster_many(data, [y.k for y in truths], key=key, progress=False, **options)
    return np.array([y.error(each.labels) for y, each in zip(truths, found, strict=True)])
