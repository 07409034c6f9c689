"""A surrogate from the user's own scalar function."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from arm_jax._core import (
    Range,
    as_real,
    check_range,
    divide,
    is_traced,
    max_over_vmap,
    namespace,
)
from arm_jax.prox._parametrised import as_parameter
from arm_jax.prox._scalar import (
    Scalar,
    Surrogate,
    Values,
    _value,
    elementwise_derivative,
)
from arm_jax.prox._snapshot import Numbers, Snapshot, shapes_of

# Fractions of the input at which minimisers are sought: even steps, and finer ones towards zero.
_GRID = np.union1d(np.linspace(0, 1, 257), np.geomspace(1e-12, 0.1, 128))
_MOST_AT_ONCE = 1024  # Values whose grids are held together; an entrywise prox has millions.
_CHECKED = np.concatenate([[0], np.geomspace(1e-4, 1e4, 65)])  # f must increase on these.


class _FromFunction(Surrogate):
    """The numbers that f read are static data, so that the only leaves are the parameters.

    On the way into a compiled function they move to `captured`, so that others reuse its program.
    """

    function: Snapshot = dataclasses.field(metadata={"static": True})
    arguments: dict[str, Any]
    captured: Numbers = ()

    def __call__(self, sigma: ArrayLike) -> Values:
        # XLA rounds s / 3 differently once 3 is an input, and checkpoints hold these values' bits.
        sigma = as_real(sigma, "sigma")
        return _value(Surrogate._astype(self._with_static_numbers(), sigma.dtype), sigma)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(state["function"], Snapshot):  # Older pickles hold the bare function.
            snapshot = Snapshot.take(state["function"], shapes_of(state["arguments"]))
            state = state | {"function": snapshot}
        vars(self).update(state)

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.arguments)

    def _with(self, parameters: dict[str, Any]) -> Self:
        return dataclasses.replace(self, arguments=self.arguments | parameters)

    def replace(self, **parameters: ArrayLike) -> Self:
        changed = self._covering(super().replace(**parameters))
        if parameters:
            changed._check_increasing()
        return changed

    def _covering(self, changed: Self) -> Self:
        """`changed`, with a formula for its parameters' shapes if they are new."""
        if shapes_of(changed.arguments) == shapes_of(self.arguments):
            return changed
        changed = changed._with_static_numbers()
        if changed.captured:
            return changed
        snapshot = changed.function.covering(shapes_of(changed.arguments))
        return dataclasses.replace(changed, function=snapshot)

    def _check_increasing(self) -> None:
        """A batch of parameters, or traced ones, cannot be checked."""
        if is_traced((self, self.function.numbers)) or not self.function.takes(self.arguments):
            return
        with jax.core.eval_context():  # Even if the caller is being traced.
            _refuse_unless_increasing(self, np.asarray(Surrogate.__call__(self, _CHECKED)))

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        """Also false if f does not increase, which for traced parameters nothing else can tell."""
        if not self.arguments or not self.function.takes(self.arguments):
            return super().parameters_in_range
        constant = jax.lax.stop_gradient(self._astype(np.float32))
        faults = _faults(constant._value(jnp.asarray(_CHECKED, np.float32)))
        return super().parameters_in_range & ~jnp.concatenate(faults).any()

    @property
    def _vanishes_at_zero(self) -> bool:
        return False

    def _astype(self, dtype: DTypeLike) -> Self:
        with np.errstate(over="ignore"):  # Among the float64 formula's numbers, which then rest.
            return Surrogate._astype(self._with_traced_numbers(), dtype)

    def _with_traced_numbers(self) -> Self:
        if not (numbers := self.function.numbers):
            return self
        return dataclasses.replace(self, function=self.function.with_numbers(()), captured=numbers)

    def _with_static_numbers(self) -> Self:
        if not self.captured or is_traced(self.captured):
            return self
        snapshot = self.function.with_numbers(self.captured)
        return dataclasses.replace(self, function=snapshot, captured=())

    def _check_unbatched(self) -> None:
        """Parameters may have any shape, so it is the result that `_evaluate` checks."""

    def _evaluate(self, x: Values) -> Values:
        # Axis by axis, since a reshape inside the formula keeps XLA from vectorising it.
        if x.ndim:
            return jax.vmap(self._evaluate)(x)
        return self.function(self.captured, x, self.arguments)

    def _value(self, x: Values) -> Values:
        at_zero = _value_at_zero(self, jnp.zeros((), x.dtype))
        return jnp.where(x == 0, at_zero, self._evaluate(jnp.where(x == 0, 1, x)))

    def _slope(self, x: Values) -> Values:
        # Just right of zero, where abs, maximum and their like report the slope that applies.
        nudged = jnp.where(x == 0, x + jnp.finfo(x.dtype).tiny ** 0.5, x)
        return elementwise_derivative(self._evaluate, nudged)

    def _minimise(self, a: Values, tau: Scalar) -> Values:
        """Bisect every grid cell in which the objective's gradient turns positive."""
        if a.size > _MOST_AT_ONCE:
            # Not `batch_size`, whose vmap would put the values first, where they do not vectorise.
            count = -(-a.size // _MOST_AT_ONCE)
            shape = count, -(-a.size // count)
            blocks = [jnp.resize(jnp.broadcast_to(x, a.shape), shape) for x in (a, tau)]
            return jnp.resize(jax.lax.map(lambda x: self._minimise(*x), blocks), a.shape)
        fractions, none = jnp.asarray(_GRID, a.dtype), len(_GRID) - 1
        grid = fractions.reshape(-1, *(1,) * a.ndim) * a[None]
        rising = self._gradient(grid, a, tau) >= 0
        # On a CPU, top_k and argmin over the grid cost more than most functions f, and the minimum
        # of floats a tenth of that. So the cells are taken in order; most values have one or none.
        cells = np.arange(none, dtype=np.float32).reshape(-1, *(1,) * a.ndim)
        turns = jnp.where(~rising[:-1] & rising[1:], cells, none)

        def halve(_: int, bracket: tuple[Values, Values]) -> tuple[Values, Values]:
            low, high = bracket
            middle = low + (high - low) / 2
            above = self._gradient(middle, a, tau) >= 0
            return jnp.where(above, low, middle), jnp.where(above, middle, high)

        def score(x: Values, is_minimum: Array) -> Values:
            # A grid point must win by more than the rounding of the objective's two terms, or it
            # would displace a minimiser beside it.
            value = self._objective(x, a, tau)
            value -= 8 * jnp.finfo(a.dtype).eps * (abs(value) + (a - x) * divide(a - x, a))
            return jnp.where(is_minimum & ~jnp.isnan(value), value, jnp.inf)

        def refine(carry: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
            cell, best, least = carry
            bracket = tuple(
                fractions.take(cell.astype(jnp.int32) + end, mode="clip") * a for end in (0, 1)
            )
            _, root = jax.lax.fori_loop(0, jnp.finfo(a.dtype).nmant + 2, halve, bracket)
            value = score(root, cell < none)
            best = jnp.where(value < least, root, best)
            following = jnp.where(turns > cell[None], turns, none).min(axis=0)
            return following, best, jnp.minimum(value, least)

        # Zero is a local minimiser too, if the objective rises from it.
        zero = jnp.zeros_like(a)
        first = turns.min(axis=0), zero, score(zero, rising[0])
        _, best, least = jax.lax.while_loop(lambda carry: (carry[0] < none).any(), refine, first)
        # Where f jumps or is very steep, its slope on the grid does not show every minimum.
        objective = self._objective(grid, a, tau)
        best = jax.lax.cond(
            max_over_vmap(~(objective.min(axis=0) >= least).all()),
            lambda: _pick_lowest(jnp.r_[best[None], grid], jnp.r_[least[None], objective]),
            lambda: best,
        )
        return jnp.where(tau == 0, a, best)  # For a tiny `a`, the gradient beside it underflows.


def from_function(f: Callable[..., ArrayLike], /, **parameters: ArrayLike) -> Surrogate:
    """A surrogate from an increasing scalar JAX function `f(sigma, **parameters)`.

    The surrogate keeps the values that the variables read by `f` have now. `parameters` are
    traced: they can be vmapped, differentiated, swept and tuned.

    The prox of `a` scans 385 points of [0, a], at most a / 256 apart, and refines each local
    minimum to rounding error. It is never worse than any of those points, and is the global
    minimiser if `f` is continuous above zero and that grid separates the objective's minima from
    its maxima. Its derivatives are exact where `f` is twice differentiable.

    >>> tanh = from_function(lambda s, width: jnp.tanh(s / width), width=1.0)
    >>> print(np.round(tanh.prox([3.0, 0.5], 1.0).tolist(), 3))
    [2.99 0.  ]
    """
    if not callable(f):
        raise TypeError(f"f must be a function of one singular value, but is {f!r}.")
    arguments = {name: as_parameter(value, name) for name, value in parameters.items()}
    try:
        snapshot = Snapshot.take(f, shapes_of(arguments))
    except TypeError as error:
        raise TypeError(
            f"f could not be traced by JAX as f(sigma, **parameters): {error}\nWrite it with "
            "jax.numpy, and use jnp.where in place of if."
        ) from error
    for name, value in parameters.items():
        check_range(value, f"{name} of from_function", Range(-np.inf))
    surrogate = _FromFunction(snapshot, arguments)
    surrogate._check_increasing()
    # Derivative rules see only leaves.
    return surrogate._with_traced_numbers() if is_traced(snapshot.numbers) else surrogate


def scans_a_grid(tree: Any) -> bool:
    """Whether it holds a user's surrogate, whose prox needs an optimised program."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, _FromFunction))
    return any(isinstance(node, _FromFunction) for node in nodes)


@jax.custom_jvp
def _value_at_zero(f: _FromFunction, zero: Scalar) -> Scalar:
    return f._evaluate(zero)


@_value_at_zero.defjvp
def _value_at_zero_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Autodiff gives inf * 0 for the likes of sqrt(sigma / scale), which is constant at zero."""
    f, zero = primals
    value, gradient = jax.value_and_grad(lambda f: f._evaluate(zero))(f)
    terms = jax.tree.map(
        lambda g, d: jnp.sum(jnp.where(jnp.isnan(g), 0, g) * d), gradient, tangents[0]
    )
    return value, sum(jax.tree.leaves(terms), start=zero)


def _pick_lowest(x: Float[Array, "k ..."], score: Float[Array, "k ..."]) -> Values:
    """For each entry, the candidate with the lowest score; the first one among equals."""
    # Not `score == score.min()`: XLA may compute the score twice, with different rounding.
    best = jax.lax.argmin(jnp.where(jnp.isnan(score), jnp.inf, score), 0, jnp.int32)
    return jnp.where(jax.lax.broadcasted_iota(jnp.int32, x.shape, 0) == best[None], x, 0).sum(
        axis=0
    )


def _faults(values: Any) -> tuple[Any, Any]:
    """Where f is not defined, and after which of the `_CHECKED` points it falls."""
    xp = namespace(values)
    undefined = xp.isnan(values) | ((_CHECKED == 0) & xp.isinf(values))
    finite = xp.nan_to_num(values)
    return undefined, finite[1:] < finite[:-1] - 1e-5 * (abs(finite[:-1]) + abs(finite[0]) + 1e-2)


def _refuse_unless_increasing(f: _FromFunction, values: np.ndarray) -> None:
    with np.errstate(over="ignore"):
        undefined, falls = _faults(values)
    given = f" with {f._listed(f.arguments)}" if f.arguments else ""
    if undefined.any():
        raise ValueError(
            f"f is not finite at sigma = {_CHECKED[undefined.argmax()]:g}{given}. Define it for "
            "all sigma >= 0, for example log(sigma + 0.01) in place of log(sigma)."
        )
    if falls.any():
        raise ValueError(
            f"f must be increasing, but{given} falls after sigma = {_CHECKED[falls.argmax()]:g}. "
            "Use a function that penalises larger singular values at least as much."
        )
