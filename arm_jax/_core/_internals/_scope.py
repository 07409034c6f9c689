"""Copying the caller's JAX settings into worker threads.

A setting made by a context manager, such as `with jax.enable_x64(True)`, holds only in the thread
that entered it. Without this module, work handed to a thread pool would silently ignore it.
"""

import contextlib
import contextvars
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

# JAX's public context managers, by the name of the option that each one sets. JAX has no list of
# them, but all except the first two are instances of one class.
_MANAGERS: dict[str, Any] = {
    "jax_disable_jit": jax.disable_jit,
    "jax_transfer_guard": jax.transfer_guard,
} | {
    manager.name: manager
    for manager in vars(jax).values()
    if isinstance(manager, type(jax.enable_x64))
}


class Scope:
    """A copy of the present thread's JAX options and context variables (such as `np.errstate`)."""

    def __init__(self) -> None:
        self._options = jax.config.values
        self._variables = contextvars.copy_context()

    def run(self, function: Callable[[], T]) -> T:
        """Call `function` in the present thread, with the copied settings in force."""
        present = jax.config.values
        with contextlib.ExitStack() as stack:
            for name, manager in _MANAGERS.items():
                if present.get(name) != self._options.get(name):
                    stack.enter_context(manager(self._options[name]))
            return self._variables.copy().run(function)

    def carries_over_to(self, pool: Executor) -> bool:
        """Whether `run` gives a thread of the pool all the settings that the calling thread has.

        It does not if the caller is being traced or has set a mesh, which cannot be copied.
        """
        traces: list[None] = []

        def probe() -> None:
            traces.append(None)

        def observe() -> tuple[Any, ...]:
            # JAX reuses the first trace of `probe` unless some setting that affects programs
            # differs. So a second trace reveals even settings that we do not know of.
            jax.eval_shape(probe)
            return jax.config.values, get_opaque_trace_state(), len(traces)

        return observe() == pool.submit(self.run, observe).result()
