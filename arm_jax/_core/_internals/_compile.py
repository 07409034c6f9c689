"""The library's two variants of `jax.jit`, and ways to find out how a function is being traced.

`library_jit` bounds the number of programs that are kept for users' own functions, and works on
any device mesh. `tuned_jit` adds compiler options that shorten the first call on a CPU.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Shaped

from arm_jax._core._host import is_traced
from arm_jax._core._internals._meshes import with_plain_types
from arm_jax._core._pytree import instances_in

P = ParamSpec("P")
T = TypeVar("T")

_LEVEL = "xla_backend_optimization_level"

# The first two options shorten a first call, most of which is compiling. The third speeds up the
# loops. Each saves about a fifth or more on some common task; docs/speed.md has the figures.
_CPU_OPTIONS = {
    _LEVEL: 1,  # Fewer LLVM passes than by default. Our loops run just as fast.
    "xla_cpu_use_fusion_emitters": False,  # XLA's older code generator compiles much faster.
    "xla_disable_hlo_passes": "cse_barrier_expander",  # That pass would undo `computed_once`.
}

_FEW_USES = 256  # `computed_once` does nothing if at most this many entries of a value are read.

# A `library_jit` function keeps the programs for this many users' functions, at about 10 MB each.
_MOST_KEPT = 16

# Held while a jitted function is looked up or made. Two threads that each made their own would
# each have to compile it.
_lookup_lock = threading.Lock()


class UsersFunction:
    """Marks a hashable, immutable record of a user's function, so that `library_jit` finds it."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # It holds jaxprs, which cannot be copied.


def library_jit(
    function: Callable[P, T], cpu_level: int | None = None, **jit_options: Any
) -> Callable[P, T]:
    """Like `jax.jit`, but for arrays on any mesh, and with bounded memory for users' functions.

    Each new function that a user supplies (a surrogate, a penalty, a linear map for `minimize`, or
    a step for `iterate`) needs a new program, which JAX would keep for good. JAX cannot drop a
    single program, but it frees all programs of a jitted function along with that function. So
    each combination of users' functions among the arguments gets a `jax.jit` of its own, and only
    the `_MOST_KEPT` most recently used ones are kept.

    With a `cpu_level`, the program is compiled with `_CPU_OPTIONS` at that level of optimisation.
    A call on tracers gets no such options, because JAX accepts them only for a whole program.
    """

    def jitted(tuned: bool, *_: Any) -> Any:
        options = _accepted_options() if tuned else {}
        if _LEVEL in options:
            options = options | {_LEVEL: cpu_level}
        # An unused argument may be the only one that says on which devices to run. With a single
        # device that does not matter, and JAX 0.12 never frees a program that keeps such arguments.
        keep_unused = jax.device_count() > 1
        plain = with_plain_types(function)
        return jax.jit(plain, keep_unused=keep_unused, compiler_options=options, **jit_options)

    # One LRU cache for each set of classes that hold users' functions. So a user who tries many
    # surrogates evicts neither the programs without any user's function nor those for linear maps.
    recent = functools.cache(lambda *_: functools.lru_cache(_MOST_KEPT)(jitted))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        tuned = cpu_level is not None and not is_abstract(args, kwargs)
        found = instances_in((args, kwargs), UsersFunction)
        holders = frozenset(holder for holder, _ in found)
        # Under `jax.debug_nans` our loops trace differently, to avoid NaN as a filler. JAX's own
        # cache key omits that setting, so it is part of this one.
        with _lookup_lock:
            program = recent(tuned, holders)(tuned, found, jax.debug_nans.value)
        try:
            return program(*args, **kwargs)
        except FloatingPointError:
            # `jax.debug_nans` has found a NaN, but can only name the loop that it came out of.
            # Running again without `jit` raises the error at the operation that made it.
            if tuned and not jax.config.values["jax_disable_jit"]:
                with jax.disable_jit():
                    function(*args, **kwargs)
            raise

    return call


def tuned_jit(
    function: Callable[P, T], optimised: bool = True, **jit_options: Any
) -> Callable[P, T]:
    """`library_jit` with the compiler options that suit a solver's loop on a CPU.

    With `optimised=False` the first call, which compiles, is shorter by up to a half, but later
    calls take two to six times as long. That suits tiny problems.
    """
    return library_jit(function, cpu_level=1 if optimised else 0, **jit_options)


def computed_once(value: T, uses: int | None = None) -> T:
    """Make XLA store `value` in memory, instead of fusing its formula into each operation on it.

    Fusion would compute the entries again for every consumer. `uses` is how many entries are read,
    by default the size of `value`. Small values are left alone, because XLA compiles a tiny loop
    into a single kernel, and fails if that holds an optimisation barrier.
    """
    is_worth_it = (jnp.size(value) if uses is None else uses) > _FEW_USES  # type: ignore[arg-type]
    return jax.lax.optimization_barrier(value) if is_traced(value) and is_worth_it else value


@custom_vmap
def max_over_vmap(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """Return a Boolean or non-negative `value`, or under `vmap` its maximum over the whole batch.

    `vmap` of a `cond` with a batched predicate always runs both branches. This makes the predicate
    the same for the whole batch, so an expensive branch runs only if some member needs it.
    """
    return value


@max_over_vmap.def_vmap
def _max_over_vmap_rule(_: int, __: Any, values: Shaped[Array, " batch"]) -> tuple[Array, bool]:
    return max_over_vmap(values.max(initial=values.dtype.type(0))), False


def batched_like(sources: Any, tree: T) -> T:
    """Return `tree` unchanged, but under `vmap` batch every leaf if any leaf of `sources` is.

    JAX raises an error unless a `custom_jvp` function and its rule have the same results batched.
    """
    # `either` depends on every source, and its value is irrelevant: both choices below are `leaf`.
    flags = [jnp.any(jnp.ravel(leaf)[:1] == 0) for leaf in jax.tree.leaves(sources)]
    either = jnp.stack(flags).any()
    return jax.tree.map(lambda leaf: jax.lax.select(either, leaf, leaf), tree)


def is_abstract(*trees: Any) -> bool:
    """Whether JAX operations on these pytrees would give tracers instead of concrete arrays.

    That is so if a leaf is a tracer. Under the caller's `jit` it is so even for constants.
    """
    return is_traced(trees) or (is_transformed() and is_traced(jax.device_put(0)))


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or any other transformation."""
    with jax.core.eval_context():
        untransformed = get_opaque_trace_state()
    return get_opaque_trace_state() != untransformed


@functools.cache
def _accepted_options() -> dict[str, Any]:
    """Return those `_CPU_OPTIONS` that this XLA knows, and that the user has not set in XLA_FLAGS.

    XLA's options change between versions, and an unknown one makes every compilation fail.
    """
    if jax.default_backend() != "cpu":
        return {}
    users_flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in users_flags}
    if not options or _compiles_with(options):
        return options
    return {name: value for name, value in options.items() if _compiles_with({name: value})}


def _compiles_with(options: dict[str, Any]) -> bool:
    """Whether XLA compiles a trivial program with these options."""
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
