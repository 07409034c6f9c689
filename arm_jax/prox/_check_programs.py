"""The penalty and the prox that `check_prox` tests, wrapped as functions of NumPy arrays.

A "program" here is a function such as `_values` or `forward`, which takes the penalty or the prox
as its first argument, and is compiled together with it.
"""

import contextlib
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from arm_jax._core import map_in_flight, tuned_jit
from arm_jax.prox._penalty import Penalty

# The penalty is evaluated on stacks of exactly this many matrices, so that it compiles only once.
BATCH = 33
# The errors that JAX raises when it cannot differentiate a function in one mode or the other.
NO_DERIVATIVE = NotImplementedError, TypeError, ValueError


class Subject:
    """The penalty and the prox under test, for matrices with the shape and dtype of `example`.

    Each function is compiled if JAX can trace it, and called directly otherwise. If `prox` is None,
    `penalty` is a `Penalty`, whose own prox is tested.
    """

    def __init__(self, penalty: Any, prox: Any, example: np.ndarray) -> None:
        self.example = example
        self.traces_penalty = prox is None or _traces(penalty, example)
        self.traces_prox = prox is None or _traces(prox, example, np.float64(1))
        if prox is None:
            # The parameters are traced arguments, so a later check with other values reuses the
            # compiled programs.
            prepared = jax.device_put(penalty.prepare(example.shape, example.dtype))
            self._penalty = Partial(Penalty.__call__, prepared)
            self._prox = Partial(Penalty.prox, prepared)
            self._run = _SHARED_RUNNER
        else:
            # Plain functions are traced afresh, since the variables that they read may have changed
            # since the last check. The new lambdas keep JAX from reusing an earlier trace.
            self._penalty = Partial(lambda Z: penalty(Z))
            self._prox = Partial(lambda A, tau: prox(A, tau))
            self._run = _new_runner()
            self._check_one_number()

    def _check_one_number(self) -> None:
        Z = jnp.asarray(self.example)
        value = jax.eval_shape(self._penalty, Z) if self.traces_penalty else self._penalty(Z)
        if shape := np.shape(value):
            raise ValueError(
                f"penalty must return one number, but returns shape {shape}. Sum it; for a "
                "surrogate, call check_prox(surrogate), or to test another prox for it, pass "
                "lambda Z: arm_jax.spectral_penalty(Z, surrogate)."
            )

    def values(self, Zs: np.ndarray) -> np.ndarray:
        """Return the penalty of each matrix in a stack."""
        if not self.traces_penalty:
            return np.array([np.real(self._penalty(jnp.asarray(Z))) for Z in Zs], float)
        return self._in_batches(_values, Zs)

    def gradients(self, Zs: np.ndarray) -> np.ndarray:
        """Return the direction of steepest ascent at each matrix: the conjugate of `jax.grad`."""
        return self._in_batches(_gradients, Zs).conj()

    def prox(self, A: np.ndarray, tau: np.float64) -> np.ndarray:
        if not self.traces_prox:
            return np.asarray(self._prox(jnp.asarray(A), float(tau)))
        return np.asarray(self._run((operator.call,), self._prox, A, tau)[0])

    def derivative(self, mode: Callable[..., Any], *arguments: Any) -> float:
        """Differentiate the prox by `forward` or `reverse`, which receives the `arguments`."""
        modes = forward, reverse
        try:
            # One program for both modes compiles what they have in common only once.
            return float(self._run(modes, self._prox, *arguments)[modes.index(mode)])
        except NO_DERIVATIVE:  # The other mode may have caused the error, so try this one alone.
            return float(self._run((mode,), self._prox, *arguments)[0])

    def _in_batches(self, program: Callable[..., Any], stack: np.ndarray) -> np.ndarray:
        """Run `program` on a stack of any length, in batches that are filled up with repeats."""
        batches = np.resize(stack, (-(-len(stack) // BATCH), BATCH, *stack.shape[1:]))
        results = [self._run((program,), self._penalty, batch)[0] for batch in batches]
        return np.concatenate(results)[: len(stack)]


def compile_in_parallel(subjects: Iterable[Subject], bar: Any) -> None:
    """Call each compiled function once, on all cores. The checks would compile them one by one."""
    one = np.float64(1)
    jobs: list[tuple[Any, ...]] = []
    for subject in subjects:
        A = subject.example
        if subject.traces_prox:
            jobs += [(subject.derivative, forward, A, one, A, one, A), (subject.prox, A, one)]
        if subject.traces_penalty:
            jobs += [(subject.gradients, A[None]), (subject.values, A[None])]

    def attempt(job: tuple[Any, ...]) -> None:
        # Ignore errors here. The check that calls this function later raises or reports them.
        with contextlib.suppress(*NO_DERIVATIVE):
            job[0](*job[1:])

    bar.total += len(jobs)
    for _ in map_in_flight(attempt, jobs, len(jobs)):
        bar.update()


def forward(prox: Any, A: Any, tau: Any, dA: Any, d_tau: Any, weights: Any) -> Any:
    """Differentiate Re <weights, prox(A, tau)> in the direction (dA, d_tau), in forward mode."""
    return _inner(weights, jax.jvp(prox, (A, tau), (dA, d_tau))[1])


def reverse(prox: Any, A: Any, tau: Any, dA: Any, d_tau: Any, weights: Any) -> Any:
    """Differentiate Re <weights, prox(A, tau)> in the direction (dA, d_tau), in reverse mode."""
    in_A, in_tau = jax.grad(lambda *at: _inner(weights, prox(*at)), (0, 1))(A, tau)
    return jnp.sum(in_A * dA).real + in_tau * d_tau


def _inner(weights: Any, Z: Any) -> Any:
    return jnp.vdot(weights, Z.astype(weights.dtype)).real


def _value(penalty: Any, Z: Any) -> Any:
    return jnp.asarray(jnp.real(penalty(Z)), float)


def _values(penalty: Any, Zs: Any) -> Any:
    return jax.vmap(lambda Z: _value(penalty, Z))(Zs)


def _gradients(penalty: Any, Zs: Any) -> Any:
    return jax.vmap(jax.grad(lambda Z: _value(penalty, Z)))(Zs)


def _new_runner() -> Callable[..., Any]:
    """Return a jitted function that applies a tuple of programs to the same arguments.

    The checks run on tiny matrices, so compiling quickly matters more than running quickly.
    """

    def run(programs: tuple[Callable[..., Any], ...], *arguments: Any) -> list[Any]:
        return [program(*arguments) for program in programs]

    return tuned_jit(run, optimised=False, static_argnums=0)


_SHARED_RUNNER = _new_runner()


def _traces(function: Callable[..., Any], *arguments: Any) -> bool:
    """Return whether JAX can trace the function, which it cannot if that calls NumPy, say."""
    try:
        jax.eval_shape(function, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return False
    return True
