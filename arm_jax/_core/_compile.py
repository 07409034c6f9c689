"""`jax.jit` with bounded memory, and with compiler options that suit the solver on a CPU."""

import functools
import os
import re
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Shaped

from arm_jax._core._inputs import is_traced
from arm_jax._core._meshes import with_plain_types
from arm_jax._core._pytree import instances_in

P = ParamSpec("P")
T = TypeVar("T")

_LEVEL = "xla_backend_optimization_level"
_FEW_USES = 256
_MOST_KEPT = 16  # Sets of users' functions. A solver's program for one holds about 10 MB.

_choosing = threading.Lock()  # Threads that each made a jitted function would each compile it.

# Together they cut the compile time to a third, and spare copies and thread wake-ups in each step.
_CPU_OPTIONS = {
    _LEVEL: 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # It would undo `computed_once`.
}


class UsersFunction:
    """The base of the hashable records of a user's function, as static fields of a `Pytree`."""


def library_jit(function: Callable[P, T], **jit_options: Any) -> Callable[P, T]:
    """`jax.jit` for arrays on any mesh, which keeps few programs for users' functions.

    JAX cannot drop single programs, but it drops all those of a jitted function along with it. So
    each set of users' functions gets its own, and the one that was used longest ago is let go.
    """

    def jitted(*_: Any) -> Any:
        # An argument that is not used may be the only one that names the devices of the results.
        return jax.jit(with_plain_types(function), keep_unused=True, **jit_options)

    # Surrogates, penalties, views and steps are counted apart, so that many of one kind do not
    # displace the programs of another.
    recent = functools.cache(lambda _: functools.lru_cache(_MOST_KEPT)(jitted))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        found = instances_in((args, kwargs), UsersFunction)
        # Loops are traced differently under `jax.debug_nans`, which JAX's caches do not tell apart.
        with _choosing:
            program = recent(frozenset(kind for kind, _ in found))(found, jax.debug_nans.value)
        return program(*args, **kwargs)

    return call


def tuned_jit(
    function: Callable[P, T], optimised: bool = True, **jit_options: Any
) -> Callable[P, T]:
    """`library_jit` with our compiler options, which JAX takes only outside any transformation.

    A program that is not `optimised` compiles in a third of the time, and runs up to three times
    as long.
    """

    @functools.cache
    def program(nested: bool) -> Callable[P, T]:
        options = None if nested else _accepted_options()
        if options and not optimised and _LEVEL in options:
            options = options | {_LEVEL: 0}
        return library_jit(function, compiler_options=options, **jit_options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        nested = is_abstract(args, kwargs)
        with _choosing:
            chosen = program(nested)
        try:
            return chosen(*args, **kwargs)
        except FloatingPointError:  # `jax.debug_nans` can name only the loop, not the operation.
            if not (nested or jax.config.values["jax_disable_jit"]):
                with jax.disable_jit():
                    function(*args, **kwargs)
            raise

    return call


def computed_once(value: T, uses: int | None = None) -> T:
    """`value`, stored. XLA would otherwise repeat its elementwise formula in each of its `uses`.

    Few uses go without: XLA makes one kernel of a tiny loop, and fails on a barrier inside it.
    """
    is_worth_it = (jnp.size(value) if uses is None else uses) > _FEW_USES  # type: ignore[arg-type]
    return jax.lax.optimization_barrier(value) if is_traced(value) and is_worth_it else value


@custom_vmap
def max_over_vmap(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """`value`, or under `vmap` its maximum, so that `cond` need not take both branches."""
    return value


@max_over_vmap.def_vmap
def _max_over_vmap_rule(_: int, __: Any, values: Shaped[Array, " lanes"]) -> tuple[Array, bool]:
    return max_over_vmap(values.max(initial=values.dtype.type(0))), False


def batched_like(sources: Any, tree: T) -> T:
    """`tree`, but under `vmap` with a batch axis in every leaf if any of the sources has one.

    JAX fails unless a custom derivative rule batches the same results as its function does.
    """
    flags = [jnp.any(jnp.ravel(leaf)[:1] == 0) for leaf in jax.tree.leaves(sources)]
    either = jnp.stack(flags).any()
    return jax.tree.map(lambda leaf: jax.lax.select(either, leaf, leaf), tree)


def is_abstract(*trees: Any) -> bool:
    """Whether work on these has to become part of a program that is being traced."""
    return is_traced(trees) or inside_jit()


def inside_jit() -> bool:
    """Whether a program is being traced, in which case even constants come out abstract."""
    return is_transformed() and is_traced(jax.device_put(0))


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or any other transformation."""
    return get_opaque_trace_state() != _untransformed()


@functools.cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


@functools.cache
def _accepted_options() -> dict[str, Any] | None:
    """XLA's options are not a stable interface, so do without those that it refuses.

    Those that the user has set stay as they are.
    """
    if jax.default_backend() != "cpu":
        return None
    users_flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in users_flags}
    probe = jax.jit(jax.lax.optimization_barrier).lower(0)

    def accepted(options: dict[str, Any]) -> dict[str, Any]:
        """XLA refuses an option before it compiles, and names it, so one compilation is enough."""
        try:
            if options:
                probe.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if named := options.keys() & re.findall(r"\w+", str(error)):
                return accepted({name: options[name] for name in options if name not in named})
            if len(options) == 1:
                return {}
            return {name: value for name, value in options.items() if accepted({name: value})}
        return options

    return accepted(options) or None
