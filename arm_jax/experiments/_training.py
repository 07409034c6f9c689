"""The loss that `tune` minimises: solve ARM, form the affinity, and score it against the labels.

A point is a dict with the optimiser's coordinate for each learned parameter, and `Coordinates` map
a point to the parameters' values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from arm_jax._core import check_fits, divide, full_precision, tuned_jit
from arm_jax.clustering import affinity
from arm_jax.experiments._descent import Objective
from arm_jax.experiments._labelled import Truth
from arm_jax.experiments._learnable import Coordinates, Point, values_at
from arm_jax.models import Factorised, Settings
from arm_jax.prox import Scalar
from arm_jax.solver import Prepared, pad, plan_sizes, run_many, run_scaled

Labelled = tuple[list[Any], list[Truth]]  # Data sets, and the true labels of each.

# Up to this many learned numbers, forward mode compiles and runs faster than reverse mode.
_FORWARD_MODE_SIZE = 6
_LIVE_GRAPHS = 24  # About this many n x n arrays are in memory while one gradient is computed.
_SQUARINGS = 4  # The transition matrix is squared this often, which gives a walk of 16 steps.
_FLOOR = 1e-3  # Added inside the logarithms, so that one unreachable sample costs a finite amount.


class Example(NamedTuple):
    """One training set, factorised and padded, with the starting values of all parameters."""

    data: Factorised
    settings: Settings
    alpha: Scalar
    labels: Int[Array, " n"]  # The label is -1 for padding and for outliers.


def make_examples(sets: Labelled, settings: Settings, alpha: Scalar, runs: float) -> list[Example]:
    """Factorise each data set once, and pad it with zeros so that several share a compiled program.

    `runs` is how often each will be solved. Padding saves compile time but slows every run, so more
    runs lead to less padding.
    """
    examples, dtype = [], settings.lam.dtype
    planned = plan_sizes(settings, [{"X": X} for X in sets[0]], runs=runs)
    for X, truth, sizes in zip(*sets, planned, strict=True):
        n, cure = sizes["n"], "Train on a sample of the columns."
        check_fits("The affinity's gradient", (n, n), dtype, cure, _LIVE_GRAPHS, on_device=True)
        data = Prepared(settings, {"X": X.astype(dtype)}, sizes).padded
        labels = pad(truth.classes + 1, (n,)) - 1  # `pad` adds zeros, which become -1.
        examples.append(Example(data, settings.for_data(X.shape), alpha, labels))
    return examples


def make_objective(coordinates: Coordinates) -> Objective:
    """Return the objective for `descend`: the mean loss over a batch of examples."""
    return Objective(
        lambda point, batch: jnp.stack([loss(point, coordinates, each) for each in batch]).mean(),
        lambda point, batch: mean_over(_loss_and_gradient, point, coordinates, batch),
        {name: name for name in coordinates},
        "Start from another value; for example, lam has no effect while it is so large that E is "
        "zero.",
    )


def mean_over(
    function: Callable[..., Any], point: Point, coordinates: Coordinates, examples: list[Example]
) -> Any:
    """Average `loss` or `_loss_and_gradient` over the examples, which run on all cores at once."""
    bytes_each = max(example.labels.size for example in examples) ** 2 * 8 * _LIVE_GRAPHS
    results = run_many(functools.partial(function, point, coordinates), examples, bytes_each)
    return jax.tree.map(lambda *parts: np.mean(parts, axis=0), *results)


@tuned_jit
@full_precision
def loss(point: Point, coordinates: Coordinates, example: Example) -> Scalar:
    """Solve one example with the parameters at `point`, and return `walk_loss` of its affinity."""
    values = values_at(coordinates, point)
    alpha = values.pop("alpha", example.alpha)
    solution = run_scaled(example.settings.with_numbers(values), example.data)
    return walk_loss(affinity(solution, alpha), example.labels)


@tuned_jit
def _loss_and_gradient(
    point: Point, coordinates: Coordinates, example: Example
) -> tuple[Scalar, Point]:
    if sum(t.size for t in point.values()) > _FORWARD_MODE_SIZE:
        return jax.value_and_grad(loss)(point, coordinates, example)
    # jacfwd returns no value, so the loss is returned a second time, as auxiliary output.
    gradient, value = jax.jacfwd(lambda t: (loss(t, coordinates, example),) * 2, has_aux=True)(
        point
    )
    return value, gradient


def walk_loss(W: Float[Array, "n n"], labels: Int[Array, " n"]) -> Scalar:
    """A differentiable stand-in for the error of spectral clustering on the affinity W.

    Start a random walk on W at each sample. The first term of the loss is minus the logarithm of
    the probability that one step stays in the sample's class. The second is the Kullback-Leibler
    divergence between the uniform distribution on the class and the walk's distribution after 16
    steps. Without the second term, a class could fall apart into pieces at no cost. Samples with
    the label -1 are left out.
    """
    real = labels >= 0
    same = (real[:, None] & (labels[:, None] == labels[None, :])).astype(W.dtype)
    sizes = jnp.maximum(same.sum(axis=1, keepdims=True), 1)
    W = jnp.where(real[:, None] & real[None, :] & ~jnp.eye(len(W), dtype=bool), W, 0)
    walk = W * divide(1, W.sum(axis=1, keepdims=True))
    stays = jnp.sum(walk * same, axis=1, keepdims=True)
    for _ in range(_SQUARINGS):
        walk = walk @ walk
    terms = _minus_log(stays) + _minus_log(walk * sizes)
    return jnp.sum(same / sizes * terms) / real.sum().astype(W.dtype)


def _minus_log(ratio: Array) -> Array:
    return -jnp.log((ratio + _FLOOR) / (1 + _FLOOR))
