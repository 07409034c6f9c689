"""The three error norms of the paper, each with its prox."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from arm_jax._linalg import divide, norm
from arm_jax.prox._scalar import Scalar
from arm_jax.prox._spectral import Matrix


class ErrorNorm(NamedTuple):
    value: Callable[[Matrix], Scalar]
    prox: Callable[[Matrix, Scalar], Matrix]
    rotation_invariant: bool  # Unchanged by an orthogonal matrix from the left.


def _soft_threshold(A: Matrix, tau: Scalar) -> Matrix:
    return jnp.where((abs(A) <= tau) & (tau > 0), 0, A - jnp.sign(A) * tau)


def _shrink_columns(A: Matrix, tau: Scalar) -> Matrix:
    lengths = norm(A, axis=0)
    vanishes = (lengths <= tau) & (tau > 0)
    return A * jnp.where(vanishes, 0, 1 - divide(tau, jnp.where(vanishes, 0, lengths)))


ERROR_NORMS = {
    "l1": ErrorNorm(lambda E: jnp.sum(E * jnp.sign(E)), _soft_threshold, False),
    "l21": ErrorNorm(lambda E: jnp.sum(norm(E, axis=0)), _shrink_columns, True),
    "fro": ErrorNorm(lambda E: jnp.sum(E * E), lambda A, tau: A / (1 + 2 * tau), True),
}
