"""The loss that `tune` minimises, as a function of the optimiser's coordinates."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from arm_jax._core import check_fits, full_precision, tuned_jit
from arm_jax.clustering import affinity
from arm_jax.experiments._descent import Objective, Point, values_at
from arm_jax.experiments._labelled import Truth
from arm_jax.experiments._learnable import Learnable, learnable
from arm_jax.experiments._names import OWN, refuse_ambiguous
from arm_jax.experiments._walk_loss import walk_loss
from arm_jax.models import Factorised, Settings
from arm_jax.prox import Number, Scalar
from arm_jax.solver import RANGES, Prepared, as_numbers, pad, plan_sizes, run_many, run_scaled

Labelled = tuple[list[Any], list[Truth]]

_FORWARD_MODE_SIZE = 6  # Up to this many numbers, forward mode runs and compiles faster.
_LIVE_GRAPHS = 24  # n x n arrays that a gradient holds at once.


class Learned(NamedTuple):
    alpha: Scalar
    learned: dict[str, Learnable]


class Example(NamedTuple):
    data: Factorised
    settings: Settings
    labels: Int[Array, " n"]  # -1 for padding and outliers.


def make_model(settings: Settings, alpha: Number, learn: Any) -> Learned:
    if settings.mesh is not None:
        raise ValueError("mesh is not an option here. Pass it to solve or to sweep.")
    alpha = as_numbers(settings.lam.dtype, alpha=alpha)["alpha"]
    known = settings.numbers() | {"alpha": (alpha, RANGES["alpha"][0])}
    if learn is None:
        parameters = settings.penalty.parameters
        names = ["lam", *(f"surrogate__{k}" if k in OWN.values() else k for k in parameters)]
    else:
        names = np.atleast_1d(learn).tolist()
        refuse_ambiguous(names, [settings])
        names = [OWN.get(name, name) for name in names]
    if not names or not known.keys() >= set(names):
        short = [name for name in known if "__" not in name]
        raise ValueError(f"learn is {learn!r}. Name one or more of {short}.")
    starts = {name: np.asarray(known[name][0], alpha.dtype) for name in names}
    return Learned(alpha, {name: learnable(starts[name], known[name][1]) for name in names})


def make_examples(training: Labelled, settings: Settings, runs: float) -> list[Example]:
    examples, dtype = [], settings.lam.dtype
    planned = plan_sizes(settings, [{"X": X} for X in training[0]], runs=runs)
    for X, y, sizes in zip(*training, planned, strict=True):
        n, cure = sizes["n"], "Train on a sample of the columns."
        check_fits("The affinity's gradient", (n, n), dtype, cure, _LIVE_GRAPHS, on_device=True)
        data = Prepared(settings, {"X": X.astype(dtype)}, sizes).padded
        examples.append(Example(data, settings.for_data(X.shape), pad(y.classes + 1, (n,)) - 1))
    return examples


def make_objective(model: Learned) -> Objective:
    """The mean loss of a batch of examples."""
    return Objective(
        lambda point, batch: jnp.stack([loss(point, model, each) for each in batch]).mean(),
        lambda point, batch: mean_over(loss_and_gradient, point, model, batch),
        "Start from another value; for example, lam has no effect while it is so large that E is "
        "zero.",
    )


@tuned_jit
@full_precision
def loss(point: Point, model: Learned, example: Example) -> Scalar:
    values = values_at(model.learned, point)
    alpha = values.pop("alpha", model.alpha)
    solution = run_scaled(example.settings.with_numbers(values), example.data)
    return walk_loss(affinity(solution, alpha), example.labels)


@tuned_jit
def loss_and_gradient(point: Point, model: Learned, example: Example) -> tuple[Scalar, Point]:
    if sum(t.size for t in point.values()) > _FORWARD_MODE_SIZE:
        return jax.value_and_grad(loss)(point, model, example)
    gradient, value = jax.jacfwd(lambda t: (loss(t, model, example),) * 2, has_aux=True)(point)
    return value, gradient


def mean_over(
    function: Callable[..., Any], point: Point, model: Learned, sets: list[Example]
) -> Any:
    """The mean of `loss` or of `loss_and_gradient`, in NumPy, using all of the CPU's cores."""
    largest = max(example.labels.size for example in sets) ** 2 * 8 * _LIVE_GRAPHS
    results = run_many(functools.partial(function, point, model), sets, largest)
    return jax.tree.map(lambda *parts: np.mean(parts, axis=0), *results)
