"""A term of an objective, and its preparation for a compiled solver."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from arm_jax._core import (
    NON_NEGATIVE,
    STATIC,
    Pytree,
    as_inexact,
    as_scalar,
    full_precision,
    is_traced,
    tuned_jit,
)
from arm_jax.models.splitting._affine import Affine, as_affine, precision_of
from arm_jax.prox import Number, Penalty, Scalar, as_penalty
from arm_jax.solver import Execution, Sizes, Work
from arm_jax.views import View


class Term(Pytree):
    """`weight * penalty(view(x))`: one term of the sum that `minimize` minimises. It is a pytree.

    Attributes:
        penalty: From `arm_jax.penalties`.
        view: An affine JAX function from x to one array, such as `lambda L: M - L` or one of
            `arm_jax.views`. By default x itself.
        weight: A number, at least 0. It has no effect if the penalty is a constraint.
    """

    penalty: Penalty
    view: View | None = dataclasses.field(default=None, metadata=STATIC)
    weight: Number = 1.0

    def __repr__(self) -> str:
        view = "" if self.view is None else f", {getattr(self.view, '__name__', self.view)}"
        return f"Term({self.penalty!r}{view}, weight={self.weight})"


class Part(Pytree):
    """A `Term` after its checks, in a form that can be passed into a compiled function."""

    penalty: Penalty
    view: Affine
    weight: Scalar
    # Under `jit` a view that is not affine cannot raise an error, so the run's status reports this.
    is_affine: Any = True

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return self.penalty.parameters_in_range & NON_NEGATIVE.holds(self.weight) & self.is_affine


def as_unknown(start: Any) -> Any:
    """Convert the user's start to a pytree of real or complex arrays.

    A list of numbers, nested or not, becomes a single array.
    """
    is_nested_list = isinstance(start, list) and all(map(np.isscalar, jax.tree.leaves(start)))
    tree = np.array(start) if is_nested_list else start
    x = jax.tree.map(lambda leaf: as_inexact(leaf, "start"), tree)
    if not sum(leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"start is {start!r:.60}, which is empty. Pass an array, or a pytree of them."
        )
    if not is_traced(x) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(x)):
        raise ValueError("start holds NaN or inf. Replace such entries, for example by zeros.")
    return x


def as_parts(terms: Mapping[str, Term], x: Any) -> list[Part]:
    """Check the named terms against an unknown like x. An error names the term at fault."""
    parts = []
    for name, term in terms.items():
        with prefix_errors(name):
            view = as_affine(term.view, x)
            penalty = as_penalty(term.penalty, "penalty")
            penalty = penalty.prepare(view.image.shape, view.image.dtype)
            weight = as_scalar(term.weight, "weight", precision_of(x), NON_NEGATIVE)
        parts.append(Part(penalty, view, weight))
    findings = _test_views([part.view for part in parts], x)
    for name, (is_finite, is_affine) in zip(terms, findings, strict=True):
        if not is_traced(is_finite) and not is_finite:
            raise ValueError(
                f"{name}: the view gives NaN or inf at the start. It must be affine, and if data "
                "that it captures has gaps, mask them, as in jnp.where(observed, M - x, 0)."
            )
        if not is_traced(is_affine) and not is_affine:
            raise ValueError(
                f"{name}: the view is not affine. It may only transform x linearly and add "
                "constants. Move anything else, such as abs or a square, into the penalty."
            )
    return [
        dataclasses.replace(part, is_affine=is_affine)
        for part, (_, is_affine) in zip(parts, findings, strict=True)
    ]


def as_list(value: Any) -> list[Any]:
    """Turn an argument that may be None, one item or several into a list."""
    if value is None:
        return []
    return list(value) if np.iterable(value) else [value]


class PartsExecution(Execution):
    """Estimates the cost of a run, for a model that lists its terms in a field `parts`.

    The proxes of the spectral penalties take most of the time.
    """

    def work(self, sizes: Sizes) -> Work:
        multiplications = entries = factorised = 0
        for part in self.model.parts:
            shape = part.view.image.shape
            order = min(shape[-2:]) if part.penalty.traits.spectral else 0
            multiplications += 2 * order * math.prod(shape)
            entries += math.prod(shape)
            factorised = max(factorised, order)
        return Work(self.model.max_iter, multiplications, entries, factorised)


@contextlib.contextmanager
def prefix_errors(name: str) -> Iterator[None]:
    """Put `name` before the message of an error, since views are often nameless lambdas."""
    try:
        yield
    except (TypeError, ValueError, IndexError, KeyError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name}: {error}") from error


@tuned_jit
@full_precision
@jax.numpy_dtype_promotion("standard")
def _test_views(views: list[Affine], x: Any) -> list[tuple[Array, Array]]:
    """For each view, whether it is finite at x, and whether it is affine at a few random points.

    A view that is not finite cannot be tested, and passes as affine.
    """
    finite = [jnp.isfinite(view(x)).all() for view in views]
    return [(each, view.is_affine(x) | ~each) for view, each in zip(views, finite, strict=True)]
