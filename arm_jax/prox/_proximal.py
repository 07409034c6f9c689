"""An optax transformation that adds a rank penalty to the training of any model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from arm_jax._core import NON_NEGATIVE, as_inexact, as_scalar, real_dtype, warn
from arm_jax.prox._builtin import ARCTAN
from arm_jax.prox._operators import prox_spectral
from arm_jax.prox._scalar import Number, Surrogate, as_surrogate

if TYPE_CHECKING:
    import optax


class _Default:
    """A placeholder for the default surrogate, arctan().

    `optax.inject_hyperparams` treats every callable argument as a schedule, and a surrogate is
    callable. With arctan() itself as the default, `inject_hyperparams(proximal)` would fail.
    """

    def __repr__(self) -> str:
        return repr(ARCTAN)


_DEFAULT: Any = _Default()


def proximal(
    learning_rate: "optax.ScalarOrSchedule",
    weight: Number,
    *,
    surrogate: Surrogate = _DEFAULT,
    as_matrix: Callable[[Array], Array | None] | None = None,
) -> "optax.GradientTransformation":
    """An optax transformation that pushes every weight matrix towards low rank.

    It adjusts the optimiser's update so that each matrix W becomes

        prox_spectral(W + update, learning_rate * weight, surrogate).

    Put it last in `optax.chain`. After `optax.sgd`, this is the proximal gradient method for the
    loss plus weight * sum_i surrogate(sigma_i(W)). After an adaptive optimiser, the penalty is
    decoupled from the adaptive scaling, like the weight decay of AdamW.

    Vectors, and leaves whose update is None, are left alone. To exempt some matrices too, wrap the
    transformation in `optax.masked`. If you pass `surrogate` or `as_matrix` through
    `optax.inject_hyperparams`, list them in its `static_args`.

    Args:
        learning_rate: The learning rate or schedule that the optimiser uses.
        weight: The weight of the penalty, at least 0.
        surrogate: A surrogate from `arm_jax.surrogates`.
        as_matrix: A function for parameters with three or more axes, such as convolution kernels.
            It reshapes or transposes one into a matrix or a stack of matrices, as
            `lambda W: W.reshape(-1, W.shape[-1])` does, or returns None to exempt it. Without this
            function such parameters are left alone, with a warning.

    Returns:
        An `optax.GradientTransformation`, whose `update` needs the parameters.

    >>> import optax
    >>> optimizer = optax.chain(optax.sgd(1.0), proximal(1.0, weight=1.0))
    >>> W = jnp.diag(jnp.array([3.0, 0.5]))
    >>> updates, _ = optimizer.update(0 * W, optimizer.init(W), W)
    >>> print(jnp.linalg.matrix_rank(optax.apply_updates(W, updates)))
    1
    """
    import optax  # Imported here, since it would slow down `import arm_jax` for everyone.

    if surrogate is _DEFAULT:
        surrogate = ARCTAN
    if isinstance(surrogate, jax.Array):
        raise TypeError(
            "surrogate is an array, not a Surrogate. optax.inject_hyperparams takes a surrogate "
            'for a schedule; call inject_hyperparams(proximal, static_args="surrogate").'
        )
    as_scalar(weight, "weight", jnp.float32, NON_NEGATIVE)
    as_surrogate(surrogate, jnp.float32)
    if not callable(learning_rate):
        as_scalar(learning_rate, "learning_rate", jnp.float32, NON_NEGATIVE)

    if as_matrix is not None and not callable(as_matrix):
        raise TypeError(
            "as_matrix is not a function. Pass one such as lambda W: W.reshape(len(W), -1), and "
            "under optax.inject_hyperparams, name it in static_args."
        )

    def view(W: Array) -> Any:
        """Arrange a parameter as a matrix or a stack, or return None if it is not penalised."""
        if W.ndim <= 2 or as_matrix is None:
            return W if W.ndim == 2 else None
        matrix = as_matrix(W)
        if matrix is not None and (matrix.ndim < 2 or matrix.size != W.size):
            raise ValueError(
                f"as_matrix turns a kernel of shape {W.shape} into shape {matrix.shape}. It may "
                "only rearrange the entries, into two or more axes."
            )
        return matrix

    def init(params: Any) -> optax.ScaleByScheduleState:
        # Having no matrix is a mistake, with two exceptions: under `optax.masked` a group may hold
        # only biases, and `optax.tree_map_params` calls `init` on a tree without leaves.
        leaves = jax.tree.leaves(params, is_leaf=_is_masked)
        if leaves and not any(_is_masked(leaf) or getattr(leaf, "ndim", 0) >= 2 for leaf in leaves):
            raise ValueError("params holds no matrix to penalise. Store weights as 2-D arrays.")
        kernels = [leaf.shape for leaf in jax.tree.leaves(params) if getattr(leaf, "ndim", 0) > 2]
        if kernels and as_matrix is None:
            warn(
                f"proximal leaves kernels alone, and params holds {len(kernels)}, first one of "
                f"shape {kernels[0]}. Pass as_matrix=lambda W: W.reshape(-1, W.shape[-1]) to "
                "penalise them, or as_matrix=lambda W: None to avoid this warning."
            )
        return optax.ScaleByScheduleState(count=jnp.zeros((), jnp.int32))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("proximal needs the parameters. Call update(grads, state, params).")
        rate: Any = learning_rate(state.count) if callable(learning_rate) else learning_rate

        def shrink(step: Array | None, W: Array) -> Array | None:
            if step is None or jnp.ndim(W) < 2:
                return step
            start = as_inexact(W, "params")  # Half precision is raised to float32 for the SVD.
            moved = jnp.asarray(start + step.astype(start.dtype))
            if view(moved) is None:
                return step
            # `view` only permutes entries, so its transpose, which `vjp` gives, is its inverse.
            matrix, arrange_back = jax.vjp(view, moved)
            real = real_dtype(start.dtype)
            tau = jnp.asarray(rate, real) * jnp.asarray(weight, real)
            [shrunk] = arrange_back(prox_spectral(matrix, tau, surrogate))
            return (shrunk - start).astype(step.dtype)

        shrunk = jax.tree.map(shrink, updates, params, is_leaf=lambda node: node is None)
        return shrunk, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return optax.GradientTransformation(init, update)


def _is_masked(node: Any) -> bool:
    import optax

    return isinstance(node, optax.MaskedNode)
