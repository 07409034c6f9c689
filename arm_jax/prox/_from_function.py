"""A surrogate from the user's own scalar function f.

The surrogate evaluates recordings of f rather than f itself. A recording is a JAX trace of f for
one dtype, together with its "numbers": the constants that f read when it was traced. A `Snapshot`
holds f and all its recordings.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from arm_jax._core import (
    STATIC,
    Recorded,
    as_real,
    check_range,
    divide,
    is_traced,
    max_over_vmap,
    namespace,
)
from arm_jax.prox._parametrised import ANY_NUMBER, UsersParameters, as_parameter
from arm_jax.prox._scalar import (
    Scalar,
    Surrogate,
    Values,
    _value,
    elementwise_derivative,
)
from arm_jax.prox._snapshot import Snapshot, restored, shapes_of

# The prox of `a` is sought at these fractions of `a`: even steps, and finer ones towards zero.
_GRID = np.union1d(np.linspace(0, 1, 257), np.geomspace(1e-12, 0.1, 128))
# The most values whose grids are in memory at once. An entrywise prox may have millions of values.
_MOST_AT_ONCE = 1024
# The points at which f is checked to be defined and increasing.
_CHECKED = np.concatenate([[0], np.geomspace(1e-4, 1e4, 65)])


class _FromFunction(UsersParameters, Surrogate):
    """The surrogate that `from_function` returns. It takes two forms as a pytree.

    In the user's hands, the recordings of f sit in the static field `function`. The only leaves are
    then the parameters, so `jax.grad` and `jax.vmap` do not see the constants that f read. (If f
    read a tracer, the surrogate has the second form from the start.)

    `_astype` prepares a surrogate for a compiled function, and moves the recordings to the field
    `recordings`. Their numbers are then leaves, so an f with other constants reuses the program.
    """

    function: Snapshot = dataclasses.field(metadata=STATIC)
    recordings: tuple[Recorded, ...] = ()
    _vanishes_at_zero = False  # f(0) may be any finite number.

    def __call__(self, sigma: ArrayLike) -> Values:
        # Sweep checkpoints of the first release identify a surrogate by the exact bits of its
        # values. So f's constants stay static here: XLA rounds s / 3 differently if the 3 is an
        # input of the program.
        sigma = as_real(sigma, "sigma")
        return _value(Surrogate._astype(self._with_static_numbers(), sigma.dtype), sigma)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self._with_static_numbers())  # Only a `Snapshot` can pickle recordings.

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also read older pickles, which hold the bare f, or its numbers in a field `captured`."""
        function, numbers = state["function"], state.pop("captured", ())
        if not isinstance(function, Snapshot):
            function = Snapshot.take(function, shapes_of(state["arguments"]))
        elif numbers and not function.recordings:
            function = restored(function.source, function.signatures, numbers)
        vars(self).update(state, function=function)

    def replace(self, **parameters: ArrayLike) -> Self:
        if not parameters:
            return self
        changed = super().replace(**parameters)
        if not changed.function.takes(changed.arguments):
            changed = changed._with_static_numbers()
            extended = changed.function.extended_to(shapes_of(changed.arguments))
            changed = dataclasses.replace(changed, function=extended)
        changed._check_increasing()
        return changed

    def _check_increasing(self) -> None:
        """Raise if f is undefined or falls on `_CHECKED`. Traced or batched parameters pass."""
        if is_traced((self, self.function.recordings)) or not self.function.takes(self.arguments):
            return
        # Without `eval_context`, the values would be tracers under the caller's `jit`.
        with jax.core.eval_context(), np.errstate(over="ignore"):
            undefined, falls = _undefined_and_falling(
                np.asarray(Surrogate.__call__(self, _CHECKED))
            )
        given = f" with {self._listed(self.arguments)}" if self.arguments else ""
        if undefined.any():
            raise ValueError(
                f"f is not finite at sigma = {_CHECKED[undefined.argmax()]:g}{given}. Define it "
                "for all sigma >= 0, for example log(sigma + 0.01) in place of log(sigma)."
            )
        if falls.any():
            raise ValueError(
                f"f must be increasing, but{given} falls after sigma = "
                f"{_CHECKED[falls.argmax()]:g}. Use a function that penalises larger singular "
                "values at least as much."
            )

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        """False if a parameter is out of range, or makes f undefined or falling.

        This is the counterpart of `_check_increasing` for traced parameters, which cannot raise.
        """
        if not self.arguments or not self.function.takes(self.arguments):
            return super().parameters_in_range
        constant = jax.lax.stop_gradient(self._astype(np.float32))
        faults = _undefined_and_falling(constant._value(jnp.asarray(_CHECKED, np.float32)))
        return super().parameters_in_range & ~jnp.concatenate(faults).any()

    def _astype(self, dtype: DTypeLike) -> Self:
        # A number of the float64 recording may overflow in float32, where it is not used.
        with np.errstate(over="ignore"):
            return Surrogate._astype(self._with_numbers_as_leaves(), dtype)

    def _with_numbers_as_leaves(self) -> Self:
        if self.recordings:
            return self
        emptied = dataclasses.replace(self.function, recordings=())
        return dataclasses.replace(self, function=emptied, recordings=self.function.recordings)

    def _with_static_numbers(self) -> Self:
        """Undo `_with_numbers_as_leaves`, unless some number is a tracer and must stay a leaf."""
        if not self.recordings or is_traced(self.recordings):
            return self
        filled = dataclasses.replace(self.function, recordings=self.recordings)
        return dataclasses.replace(self, function=filled, recordings=())

    def _evaluate(self, x: Values) -> Values:
        """Apply f to each entry of x."""
        # One `vmap` for each axis: flattening x instead would keep XLA from vectorising f.
        if x.ndim:
            return jax.vmap(self._evaluate)(x)
        recordings = self.recordings or self.function.recordings
        f = recordings[self.function.index_for(x.dtype, self.arguments)]
        try:
            return f(x, self.arguments).astype(x.dtype)
        except FloatingPointError as error:  # `jax.debug_nans` cannot point at the user's code.
            error.add_note(f"It arose in the surrogate's own function, {self.function.source!r}.")
            raise

    def _value(self, x: Values) -> Values:
        # Zero is treated apart, because an infinite slope there would make the gradient NaN.
        at_zero = _value_at_zero(self, jnp.zeros((), x.dtype))
        return jnp.where(x == 0, at_zero, self._evaluate(jnp.where(x == 0, 1, x)))

    def _slope(self, x: Values) -> Values:
        # At zero, differentiate just to the right: at the kink of abs or maximum, JAX's convention
        # need not be the right-hand slope.
        nudged = jnp.where(x == 0, x + jnp.finfo(x.dtype).tiny ** 0.5, x)
        return elementwise_derivative(self._evaluate, nudged)

    def _minimise(self, a: Values, tau: Scalar) -> Values:
        """Minimise tau * f(x) + (x - a)^2 / 2 over 0 <= x <= a, for each entry of `a`.

        A cell is the interval between two neighbouring points of `_GRID * a`. If the objective's
        gradient turns from negative to positive in a cell, that cell holds a local minimum. Each
        such cell is bisected, and the lowest minimum is returned.
        """
        if a.size > _MOST_AT_ONCE:
            # Work in blocks. The `batch_size` of `lax.map` would do so too, but it would make the
            # values the first axis and the grid the last, which XLA does not vectorise as well.
            count = -(-a.size // _MOST_AT_ONCE)
            shape = count, -(-a.size // count)
            blocks = [jnp.resize(jnp.broadcast_to(x, a.shape), shape) for x in (a, tau)]
            return jnp.resize(jax.lax.map(lambda x: self._minimise(*x), blocks), a.shape)
        fractions = jnp.asarray(_GRID, a.dtype)
        n_cells = len(_GRID) - 1  # As a cell's index, it means that no cell is left.
        grid = fractions.reshape(-1, *(1,) * a.ndim) * a[None]
        rising = self._gradient(grid, a, tau) >= 0
        # The cells that hold a minimum are visited from left to right; most values have one or
        # none. Indices are floats, because on a CPU `min` over floats costs a tenth of `argmin`.
        cells = np.arange(n_cells, dtype=np.float32).reshape(-1, *(1,) * a.ndim)
        turns = jnp.where(~rising[:-1] & rising[1:], cells, n_cells)

        def halve(_: int, bracket: tuple[Values, Values]) -> tuple[Values, Values]:
            low, high = bracket
            middle = low + (high - low) / 2
            above = self._gradient(middle, a, tau) >= 0
            return jnp.where(above, low, middle), jnp.where(above, middle, high)

        def score(x: Values, is_minimum: Array) -> Values:
            # The objective, lowered by its rounding error. Otherwise a grid point next to the true
            # minimiser could beat it by rounding alone, in the comparison at the end.
            value = self._objective(x, a, tau)
            value -= 8 * jnp.finfo(a.dtype).eps * (abs(value) + (a - x) * divide(a - x, a))
            return jnp.where(is_minimum & ~jnp.isnan(value), value, jnp.inf)

        def refine(carry: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
            cell, best, least = carry
            bracket = tuple(
                fractions.take(cell.astype(jnp.int32) + end, mode="clip") * a for end in (0, 1)
            )
            _, root = jax.lax.fori_loop(0, jnp.finfo(a.dtype).nmant + 2, halve, bracket)
            value = score(root, cell < n_cells)
            best = jnp.where(value < least, root, best)
            following = jnp.where(turns > cell[None], turns, n_cells).min(axis=0)
            return following, best, jnp.minimum(value, least)

        # Zero is a local minimiser too, if the objective rises from it.
        zero = jnp.zeros_like(a)
        first = turns.min(axis=0), zero, score(zero, rising[0])
        _, best, least = jax.lax.while_loop(lambda carry: (carry[0] < n_cells).any(), refine, first)
        # Where f jumps or is very steep, the gradient's signs miss some minima. So if any grid
        # point has a lower objective than the minimum found, return the best grid point instead.
        objective = self._objective(grid, a, tau)
        best = jax.lax.cond(
            max_over_vmap(~(objective.min(axis=0) >= least).all()),
            lambda: _pick_lowest(jnp.r_[best[None], grid], jnp.r_[least[None], objective]),
            lambda: best,
        )
        # With tau = 0 the answer is `a`, which bisection misses if `a` is so tiny as to underflow.
        return jnp.where(tau == 0, a, best)


def from_function(f: Callable[..., ArrayLike], /, **parameters: ArrayLike) -> Surrogate:
    """Make a surrogate from an increasing scalar JAX function `f(sigma, **parameters)`.

    Any global or captured variable that `f` reads is copied now, so changing it later does not
    change the surrogate. The `parameters` are the surrogate's leaves: they can be vmapped,
    differentiated, swept and tuned.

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
        check_range(value, f"{name} of from_function", ANY_NUMBER)
    surrogate = _FromFunction(arguments, snapshot)
    surrogate._check_increasing()
    # A captured tracer must be a leaf, or our `custom_jvp` rules could not differentiate it.
    return surrogate._with_numbers_as_leaves() if is_traced(snapshot.recordings) else surrogate


def scans_a_grid(tree: Any) -> bool:
    """Whether a pytree holds a `from_function` surrogate.

    The prox of such a surrogate scans a grid, which is slow if XLA's optimisations are turned off.
    """
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, _FromFunction))
    return any(isinstance(node, _FromFunction) for node in nodes)


@jax.custom_jvp
def _value_at_zero(f: _FromFunction, zero: Scalar) -> Scalar:
    return f._evaluate(zero)


@_value_at_zero.defjvp
def _value_at_zero_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Differentiate f(0) in f's parameters, and count a NaN as zero.

    For example, sqrt(0 / scale) does not depend on scale, but autodiff gives inf * 0 = NaN.
    """
    f, zero = primals
    value, gradient = jax.value_and_grad(lambda f: f._evaluate(zero))(f)
    terms = jax.tree.map(
        lambda g, d: jnp.sum(jnp.where(jnp.isnan(g), 0, g) * d), gradient, tangents[0]
    )
    return value, sum(jax.tree.leaves(terms), start=zero)


def _pick_lowest(x: Float[Array, "k ..."], score: Float[Array, "k ..."]) -> Values:
    """Along the first axis, pick the x with the lowest score; the first one among equals."""
    # `score == score.min()` could match nothing: XLA may compute the score twice, rounded two ways.
    best = jax.lax.argmin(jnp.where(jnp.isnan(score), jnp.inf, score), 0, jnp.int32)
    return jnp.where(jax.lax.broadcasted_iota(jnp.int32, x.shape, 0) == best[None], x, 0).sum(
        axis=0
    )


def _undefined_and_falling(values: Any) -> tuple[Any, Any]:
    """From f's values at `_CHECKED`, mark where f is undefined, and where it clearly falls."""
    xp = namespace(values)
    undefined = xp.isnan(values) | ((_CHECKED == 0) & xp.isinf(values))
    finite = xp.nan_to_num(values)
    return undefined, finite[1:] < finite[:-1] - 1e-5 * (abs(finite[:-1]) + abs(finite[0]) + 1e-2)
