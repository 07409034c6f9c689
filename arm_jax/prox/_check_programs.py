"""The penalty and the prox under test, with their derivatives, as functions of NumPy arrays."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from arm_jax._core import map_in_flight, tuned_jit
from arm_jax.prox._penalty import Penalty

BATCH = 33  # Stacks are cut to this length, so that one program serves for each shape of matrix.
NO_DERIVATIVE = NotImplementedError, TypeError, ValueError  # What JAX raises if it has no rule.

Programs = dict[str, Callable[..., Any]]


class Subject:
    """A penalty and a prox, compiled where JAX can trace them."""

    def __init__(self, penalty: Any, prox: Any, example: np.ndarray) -> None:
        if shape := np.shape(_shape_of(penalty, example)):
            raise ValueError(
                f"penalty must return one number, but returns shape {shape}. Sum it; for a "
                "surrogate, call check_prox(surrogate), or to test another prox for it, pass "
                "lambda Z: arm_jax.spectral_penalty(Z, surrogate)."
            )
        self._pair, self._is_ours = (penalty, prox), prox is None
        self.traces_penalty = self._is_ours or _traces(penalty, example)
        self.traces_prox = self._is_ours or _traces(prox, example, np.float64(1))
        # A Penalty is an argument, so new parameters need no new program. A bare function is
        # compiled anew, since what it reads may have changed.
        self._programs = _SHARED if self._is_ours else _compile()
        self._functions = functools.cache(self._functions_for)

    def compile_for(self, examples: list[np.ndarray], bar: Any) -> None:
        """Compile side by side what the checks would compile one after another."""
        one = np.float64(1)
        jobs: list[tuple[Any, ...]] = []
        for A in examples:
            if self.traces_prox:
                jobs += [(self._both_derivatives, A, one, A, one, A), (self.prox, A, one)]
            if self.traces_penalty:
                jobs += [(self.gradients, A[None]), (self.values, A[None])]

        def attempt(job: tuple[Any, ...]) -> None:
            with contextlib.suppress(*NO_DERIVATIVE):  # The check that needs it will say so.
                job[0](*job[1:])

        bar.total += len(jobs)
        for _ in map_in_flight(attempt, jobs, len(jobs)):
            bar.update()

    def values(self, Zs: np.ndarray) -> np.ndarray:
        if not self.traces_penalty:
            return np.array([np.real(self._pair[0](jnp.asarray(Z))) for Z in Zs], float)
        return self._in_batches("values", Zs)

    def gradients(self, Zs: np.ndarray) -> np.ndarray:
        """The directions of steepest ascent: for complex Z, the conjugates of `jax.grad`."""
        return self._in_batches("gradients", Zs).conj()

    def prox(self, A: np.ndarray, tau: np.float64) -> np.ndarray:
        if not self.traces_prox:
            return np.asarray(self._pair[1](jnp.asarray(A), float(tau)))
        return np.asarray(self._on_prox("prox", A, tau))

    def derivative(self, mode: str, *arguments: Any) -> float:
        """Of Re <weights, prox(A, tau)>, for the arguments A, tau, dA, d_tau and weights."""
        try:
            return float(self._both_derivatives(*arguments)[mode])
        except NO_DERIVATIVE:  # The other mode may be the one that JAX cannot take.
            return float(self._on_prox(mode, *arguments))

    def _both_derivatives(self, *arguments: Any) -> dict[str, Any]:
        return self._on_prox("both", *arguments)

    def _on_prox(self, program: str, A: np.ndarray, *rest: Any) -> Any:
        return self._programs[program](self._functions(A.shape, A.dtype)[1], A, *rest)

    def _in_batches(self, program: str, stack: np.ndarray) -> np.ndarray:
        penalty, shape = self._functions(stack.shape[1:], stack.dtype)[0], stack.shape[1:]
        batches = np.resize(stack, (-(-len(stack) // BATCH), BATCH, *shape))
        results = [self._programs[program](penalty, batch) for batch in batches]
        return np.concatenate(results)[: len(stack)]

    def _functions_for(self, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Partial, Partial]:
        penalty, prox = self._pair
        if not self._is_ours:
            return Partial(lambda Z: penalty(Z)), Partial(lambda A, tau: prox(A, tau))
        prepared = jax.device_put(penalty.prepare(shape, dtype))
        return Partial(Penalty.__call__, prepared), Partial(Penalty.prox, prepared)


def _compile() -> Programs:
    def real(penalty: Any) -> Callable[[Any], Any]:
        return lambda Z: jnp.asarray(jnp.real(penalty(Z)), float)

    def along(weights: Any, change: Any) -> Any:
        return jnp.vdot(weights, change.astype(weights.dtype)).real

    def forward(prox: Any, A: Any, tau: Any, dA: Any, d_tau: Any, weights: Any) -> Any:
        return along(weights, jax.jvp(prox, (A, tau), (dA, d_tau))[1])

    def reverse(prox: Any, A: Any, tau: Any, dA: Any, d_tau: Any, weights: Any) -> Any:
        in_A, in_tau = jax.grad(lambda *at: along(weights, prox(*at)), (0, 1))(A, tau)
        return jnp.sum(in_A * dA).real + in_tau * d_tau

    functions: Programs = {
        "values": lambda penalty, Zs: jax.vmap(real(penalty))(Zs),
        "gradients": lambda penalty, Zs: jax.vmap(jax.grad(real(penalty)))(Zs),
        "prox": lambda prox, A, tau: prox(A, tau),
        "forward": forward,
        "reverse": reverse,
        # In one program XLA computes, and compiles, only once what the two have in common.
        "both": lambda *arguments: {"forward": forward(*arguments), "reverse": reverse(*arguments)},
    }
    return {name: tuned_jit(function, optimised=False) for name, function in functions.items()}


_SHARED = _compile()


def _shape_of(penalty: Any, example: np.ndarray) -> Any:
    if isinstance(penalty, Penalty):
        return 0.0
    if _traces(penalty, example):
        return jax.eval_shape(lambda Z: jnp.asarray(penalty(Z)), example)
    return penalty(jnp.asarray(example))


def _traces(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        jax.eval_shape(function, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return False
    return True
