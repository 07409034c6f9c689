"""Learning lam and the surrogate's parameters by gradient descent through the solver."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Int

from arm_jax import _checks
from arm_jax._compile import tuned_jit
from arm_jax._linalg import full_precision
from arm_jax._parallel import map_in_flight
from arm_jax._progress import progress_bar
from arm_jax.clustering._affinity import ALPHA_RANGE, angular, directions
from arm_jax.clustering._metrics import clustering_error
from arm_jax.clustering._presets import with_preset
from arm_jax.experiments._learnable import Learnable, learnable
from arm_jax.experiments._many import as_data_sets, cluster_many
from arm_jax.experiments._walk_loss import walk_loss
from arm_jax.prox._builtin import ARCTAN
from arm_jax.prox._scalar import Number, Scalar
from arm_jax.solver import _padding
from arm_jax.solver._problem import RANGES, Settings, make_settings

Point = dict[str, Array]  # The optimiser's coordinates, by parameter.
Labelled = tuple[list[Any], list[np.ndarray]]

_SOLVER_NUMBERS = ("lam", "mu0", "rho")
_FORWARD_MODE_SIZE = 6  # Up to this many numbers, forward mode runs and compiles faster.
_LIVE_GRAPHS = 24  # n x n arrays that a gradient holds at once.


class HeldOutError(NamedTuple):
    """The clustering error on each held-out set, with the starting and the learned parameters."""

    before: np.ndarray
    after: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """The result of `tune`.

    Attributes:
        options: The learned and the fixed options, ready for `cluster(X, k, **options)`.
        parameters: The learned values, by name.
        path: Each one's value before each step, and after the last.
        losses: The mean loss of each step's batch, before the step.
        held_out_error: Arrays `before` and `after`, or None if no sets were held out.
    """

    options: dict[str, Any]
    path: dict[str, np.ndarray]
    losses: np.ndarray
    held_out_error: HeldOutError | None

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: values[-1] for name, values in self.path.items()}

    def __repr__(self) -> str:
        def show(value: np.ndarray) -> str:
            return np.array2string(np.asarray(value), formatter={"all": "{:.4g}".format})

        lines = [f"Tuning after {len(self.losses)} steps"]
        lines += [f"  {name}: {show(v[0])} -> {show(v[-1])}" for name, v in self.path.items()]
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
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 30,
    batch_size: int | None = None,
    held_out: tuple[Iterable[ArrayLike], Iterable[ArrayLike]] | None = None,
    key: ArrayLike = 0,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Learn parameters of `cluster` from labelled data sets, by gradient descent.

    The loss asks that a random walk on the affinity stay in its class at the first step, and be
    evenly spread over that class after sixteen. The optimiser works on logarithms, so a step of
    0.1 changes a parameter by about a tenth.

    Args:
        Xs: The training sets, each features x samples, of any shapes.
        labels: For each set, its samples' classes.
        preset, lam, **options: As in `cluster`. They give the starting and the fixed values.
        learn: The names to learn, among lam, mu0, rho, alpha and the surrogate's parameters. By
            default lam and the surrogate's parameters.
        optimizer: Any optax optimiser. By default Adam, with a rate that decays from 0.3 to zero.
        steps: The number of updates.
        batch_size: The number of sets in each update; all by default.
        held_out: A pair (Xs, labels) on which to report the error. It never affects the learning.
        key: A seed or a JAX random key, for the batches and for k-means.
        progress: Show a progress bar. By default one appears if the run takes a while.
    """
    training = _as_labelled(Xs, labels, "Xs", "labels")
    if held_out is not None and (not isinstance(held_out, tuple | list) or len(held_out) != 2):
        raise TypeError("held_out must be a pair. Pass (list of matrices, list of their labels).")
    testing = held_out and _as_labelled(*held_out, "held_out[0]", "held_out[1]")
    options = {"surrogate": ARCTAN, **with_preset(preset, lam=lam, **options)}
    model = _make_model(np.result_type(*(X.dtype for X in training[0])), learn, **options)
    steps, key, count = _checks.as_count(steps, "steps"), _checks.as_key(key), len(training[0])
    size = count if batch_size is None else min(count, _checks.as_count(batch_size, "batch_size"))
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.9)
    elif not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer is {optimizer!r}. Pass one such as optax.adam(0.1).")

    examples = _make_examples(training, model.settings, runs=steps * size / count)
    batches = ([examples[index] for index in batch] for batch in _batches(count, size, key))
    points, losses = _descend(model, optimizer, batches, steps, progress)

    values = [jax.device_get(_values(model, point)) for point in points]
    path = {name: np.stack([each[name] for each in values]) for name in model.learned}
    final = {name: v.item() if v.ndim == 0 else v for name, v in values[-1].items()}
    own = {name: final.pop(name) for name in options["surrogate"].parameters if name in final}
    learned = options | final | {"surrogate": options["surrogate"].replace(**own)}
    errors = testing and HeldOutError(*(_errors(testing, key, o) for o in (options, learned)))
    return Tuning(learned, path, np.array(losses), errors or None)


class _Model(NamedTuple):
    settings: Settings
    alpha: Scalar
    learned: dict[str, Learnable]


class _Example(NamedTuple):
    data: _padding.Factorised
    labels: Int[Array, " n"]  # -1 for padding.


def _make_model(dtype: Any, learn: Any, alpha: Number, **options: Any) -> _Model:
    if isinstance(options.get("lam", "auto"), str) or options.get("mesh") is not None:
        raise ValueError("tune starts from a number lam, on one device. Pass lam or a preset.")
    settings = make_settings(dtype, **options)
    alpha, surrogate = _checks.as_scalar(alpha, "alpha", dtype, *ALPHA_RANGE), settings.surrogate
    known = {name: learnable(getattr(settings, name), RANGES[name][0]) for name in _SOLVER_NUMBERS}
    known["alpha"] = learnable(alpha, ALPHA_RANGE[0])
    for name, value in surrogate.parameters.items():
        if name in known:
            raise ValueError(f"The surrogate's parameter {name} is also the solver's. Rename it.")
        known[name] = learnable(value, surrogate._range(name))
    names = ["lam", *surrogate.parameters] if learn is None else np.atleast_1d(learn).tolist()
    if not names or not known.keys() >= set(names):
        raise ValueError(f"learn is {learn!r}. Name one or more of {list(known)}.")
    return _Model(settings, alpha, {name: known[name] for name in names})


def _as_labelled(Xs: Any, labels: Any, name: str, labels_name: str) -> Labelled:
    data, classes = as_data_sets(Xs, name), [np.asarray(each) for each in labels]
    if not data or len(classes) != len(data):
        raise ValueError(
            f"{name} has {len(data)} data sets and {labels_name} has {len(classes)} entries. Pass "
            "at least one data set, and one vector of labels for each."
        )
    for index, (X, y) in enumerate(zip(data, classes, strict=True)):
        if y.shape != X.shape[1:]:
            raise ValueError(
                f"{labels_name}[{index}] has shape {y.shape}, but {name}[{index}] has "
                f"{X.shape[1]} samples. Pass one label for each column."
            )
    return data, [np.unique(y, return_inverse=True)[1].astype(np.int32) for y in classes]


def _make_examples(training: Labelled, settings: Settings, runs: float) -> list[_Example]:
    shapes = [_padding.shape_of(X, settings) for X in training[0]]
    examples, dtype = [], settings.lam.dtype
    for X, y, shape in zip(
        *training, _padding.plan_shapes(shapes, settings, runs=runs), strict=True
    ):
        cure = "Train on a sample of the columns."
        _checks.check_fits("The affinity's gradient", (shape.n, shape.n), dtype, cure, _LIVE_GRAPHS)
        data = _padding.factorise_padded(X.astype(dtype), settings, shape)
        examples.append(_Example(data, _padding.pad(y + 1, (shape.n,)) - 1))
    return examples


def _batches(count: int, size: int, key: Array) -> Iterator[np.ndarray]:
    """Every set once in each pass, in a new order."""
    rng, queue = np.random.default_rng(np.asarray(jax.random.key_data(key))), np.zeros(0, int)
    while True:
        if len(queue) < size:
            queue = np.append(queue, rng.permutation(count))
        batch, queue = queue[:size], queue[size:]
        yield np.sort(batch)


def _descend(
    model: _Model,
    optimizer: optax.GradientTransformation,
    batches: Iterator[list[_Example]],
    steps: int,
    progress: bool | None,
) -> tuple[list[Point], list[float]]:
    @jax.jit
    def update(point: Point, state: Any, loss: Scalar, gradient: Point, batch: Any) -> Any:
        def value_fn(point: Point) -> Scalar:  # For optimisers with a line search.
            return jnp.mean(jnp.stack([_loss(point, model, example) for example in batch]))

        change, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, point, value=loss, grad=gradient, value_fn=value_fn
        )
        moved: Any = optax.apply_updates(point, change)
        return {k: jnp.clip(moved[k], p.lowest, p.highest) for k, p in model.learned.items()}, state

    points = [{name: jnp.zeros_like(each.span) for name, each in model.learned.items()}]
    state, losses, idle = optimizer.init(points[0]), [], set(model.learned)
    with progress_bar(steps, "tune", "step", progress) as bar:
        for step, batch in zip(range(steps), batches, strict=False):
            evaluate = functools.partial(_loss_and_gradient, points[-1], model)
            largest = max(example.labels.size for example in batch) ** 2 * 8 * _LIVE_GRAPHS
            results = list(map_in_flight(evaluate, batch, _checks.memory_limit() // largest))
            loss, gradient = jax.tree.map(lambda *x: np.mean(x, axis=0), *results)
            if not all(np.isfinite(x).all() for x in (loss, *gradient.values())):
                _checks.warn(
                    f"The loss or its gradient is not finite at step {step}, so tuning stopped "
                    "before it. Lower the learning rate, rescale the data or use float64."
                )
                return points[: max(step, 1)], losses[: max(step - 1, 0)]
            point, state = update(points[-1], state, loss, gradient, batch)
            points.append(point)
            losses.append(float(loss))
            idle -= {name for name, part in gradient.items() if part.any()}
            bar.update()
    if idle:
        _checks.warn(
            f"The gradient in {' and '.join(sorted(idle))} was zero at every step. Start from "
            "another value; for example, lam has no effect while it is so large that E is zero."
        )
    return points, losses


@jax.jit
def _values(model: _Model, point: Point) -> dict[str, Array]:
    return {name: each.value(point[name]) for name, each in model.learned.items()}


@jax.jit
@full_precision
def _loss(point: Point, model: _Model, example: _Example) -> Scalar:
    values = _values(model, point)
    alpha = values.pop("alpha", model.alpha)
    numbers = {name: values.pop(name) for name in _SOLVER_NUMBERS if name in values}
    surrogate = model.settings.surrogate._with(values)
    settings = dataclasses.replace(model.settings, surrogate=surrogate, **numbers)
    solution = _padding.solve_factorised(example.data, settings)
    points = directions(solution.J_reduced, solution.basis)
    return walk_loss(angular(points, points, alpha), example.labels)


@tuned_jit
def _loss_and_gradient(point: Point, model: _Model, example: _Example) -> tuple[Scalar, Point]:
    if sum(t.size for t in point.values()) > _FORWARD_MODE_SIZE:
        return jax.value_and_grad(_loss)(point, model, example)
    gradient, loss = jax.jacfwd(lambda t: (_loss(t, model, example),) * 2, has_aux=True)(point)
    return loss, gradient


def _errors(sets: Labelled, key: Array, options: dict[str, Any]) -> np.ndarray:
    data, labels = sets
    found = cluster_many(
        data, [int(y.max()) + 1 for y in labels], key=key, progress=False, **options
    )
    return np.array([clustering_error(y, c.labels) for y, c in zip(labels, found, strict=True)])
