"""Make a loop fast and differentiable under `vmap`.

A lane is one problem of a `vmap` batch. JAX normally advances all lanes in lockstep, and keeps
executing the loop's body for a lane that has stopped, until the last lane stops.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

T = TypeVar("T")

# Up to this many numbers in a lane, vectorising across the lanes gains more than lockstep wastes.
_SMALL_LANE = 4096


def in_turn_under_vmap(loop: Callable[..., T], has_inner_loops: bool) -> Callable[..., T]:
    """Wrap `loop` so that on a CPU, `vmap` solves the problems of a batch one after another.

    In lockstep, every problem would wait for the slowest, both in this loop and in each loop inside
    a step, and the whole batch would not fit in the processor's cache. Tiny problems without inner
    loops stay in lockstep. With several devices all batches do, except inside `shard_map`, where
    each batch lies on one device. The last argument of `loop` must be the state that it updates.
    """
    is_local = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    if jax.default_backend() != "cpu" or not is_local or jax.config.values["jax_disable_jit"]:
        return loop
    in_turn = custom_vmap(loop)

    @in_turn.def_vmap
    def over_lanes(count: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        (leaves, structure), flags = jax.tree.flatten(arguments), jax.tree.leaves(batched)
        stacked = {index: leaf for index, leaf in enumerate(leaves) if flags[index]}
        changing = range(len(leaves) - len(jax.tree.leaves(arguments[-1])), len(leaves))
        numbers = sum(leaves[i].size * (1 if flags[i] else count) for i in {*stacked, *changing})

        def lane(own: dict[int, Array]) -> T:
            merged = [own.get(index, leaf) for index, leaf in enumerate(leaves)]
            return in_turn(*jax.tree.unflatten(structure, merged))

        if has_inner_loops or numbers > _SMALL_LANE * count:
            results = jax.lax.map(lane, stacked)
        else:
            results = jax.vmap(loop, jax.tree.map(lambda b: 0 if b else None, tuple(batched)))(
                *arguments
            )
        return results, jax.tree.map(lambda _: True, results)

    return in_turn


def frozen_unless(moves: Array, tree: T) -> T:
    """Return `tree`, with a derivative of exactly zero if the Boolean `moves` is false.

    Multiplying the derivative by zero would not do, because a failed run passes back NaN.
    """
    return jax.tree.map(functools.partial(_frozen_unless, moves), tree)


@jax.custom_jvp
def _frozen_unless(moves: Array, leaf: Array) -> Array:
    return leaf


@_frozen_unless.defjvp
def _frozen_unless_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> Any:
    (moves, leaf), (_, tangent) = primals, tangents
    if tangent.dtype == jax.dtypes.float0:
        return leaf, tangent
    return leaf, jnp.where(moves, tangent, 0)


def as_one_lane(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap `function` in a `vmap` over a batch of one, which turns its `cond`s into selects.

    A user's `vmap` would make the same change, but only after the `custom_jvp` rule that calls
    `function` has been traced. JAX cannot transpose that result, so `grad` of `vmap` would fail.
    """

    def call(*arguments: Any) -> T:
        results = jax.vmap(function)(*jax.tree.map(lambda x: jnp.expand_dims(x, 0), arguments))
        return jax.tree.map(lambda x: x[0], results)

    return call
