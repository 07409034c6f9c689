"""The leading singular pairs of a matrix by subspace iteration, and a proof that they suffice.

The matrix A enters only through `gram(V) = A A^H V`, so the cost is in proportion to the block.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from arm_jax._core import adjoint, divide, eigh, norm
from arm_jax.prox._scalar import Scalar
from arm_jax.prox._spectral import Spectrum

T = TypeVar("T")
Block = Inexact[Array, "r b"]
Gram = Callable[[Block], Block]

_SMALLEST_SIDE = 48  # Below this the whole Gram matrix is as cheap as a block.
_SMALLEST_BLOCK = 16
_LARGEST_QUIET_QR = 8192  # Entries, up to which OpenBLAS leaves its threads asleep.

# A unit vector has a squared overlap below 0.56 with 16 Gaussian vectors once in 10^9 draws.
_PROBES, _LEAST_OVERLAP = 16, 0.56
_MOST_PROBING_STEPS = 24  # Enough for values up to about 0.98 of the bound.


def block_sizes(r: int) -> list[int]:
    """From small to a quarter of r, at most four times apart. Shapes must be known in advance."""
    if r < _SMALLEST_SIDE:
        return []
    largest = max(_SMALLEST_BLOCK, 8 * -(-r // 32))
    if largest < 3 * _SMALLEST_BLOCK:
        return [largest]
    count = 1 + math.ceil(math.log(largest / _SMALLEST_BLOCK, 4) - 1e-9)
    return [8 * round(size / 8) for size in np.geomspace(_SMALLEST_BLOCK, largest, count)]


def on_leading_columns(rung: Int[Array, ""], function: Callable[[Block], T], block: Block) -> T:
    """`function` of as many columns as that entry of `block_sizes` says."""
    branches = [lambda B, size=size: function(B[:, :size]) for size in block_sizes(len(block))]
    return jax.lax.switch(rung, branches, block)


def widened(block: Block) -> Block:
    return jnp.pad(block, ((0, 0), (0, block_sizes(len(block))[-1] - block.shape[1])))


def ritz_step(gram: Gram, pushed: Block) -> tuple[Block, Block, Spectrum, Spectrum]:
    """The Ritz vectors U in the span of `pushed`, gram(U), and each one's value s and residual."""
    Q = _orthonormal(pushed)
    GQ = gram(Q)
    squares, W = eigh(adjoint(Q) @ GQ)
    U, GU = Q @ W, GQ @ W
    filled = functools.partial(jnp.pad, pad_width=(0, len(U) - len(squares)))
    residuals = norm(GU - U * squares[None, :], axis=0)
    return widened(U), widened(GU), filled(jnp.sqrt(jnp.maximum(squares, 0))), filled(residuals)


def _orthonormal(block: Block) -> Block:
    """Cholesky QR, three times with falling shifts. Should it fail, no residual will be small.

    LAPACK's QR of a tall block would wake the BLAS threads, which then spin against XLA's.
    """
    if block.size <= _LARGEST_QUIET_QR:
        return jnp.linalg.qr(block)[0]
    kind, identity = jnp.finfo(block.dtype), jnp.eye(block.shape[1], dtype=block.dtype)

    def improve(Q: Block, shift: Scalar) -> tuple[Block, None]:
        C = adjoint(Q) @ Q
        C += identity * (shift * jnp.diagonal(C)[None, :] + kind.tiny**0.5)
        lower = jnp.linalg.cholesky(C, symmetrize_input=False)
        return Q @ adjoint(jax.scipy.linalg.solve_triangular(lower, identity, lower=True)), None

    shifts = kind.eps * np.array([8 * len(identity), 8 * len(identity), 0], kind.dtype)
    return jax.lax.scan(improve, block, shifts)[0]


def rest_is_below(gram: Gram, kept: Block, bound: Scalar) -> Bool[Array, ""]:
    """Whether, outside the orthonormal or zero columns `kept`, all eigenvalues are below `bound`.

    Conjugate gradients solve (bound - gram) X = probes there. While the curvature stays positive,
    they cannot shrink the probes' share of an eigenvector at or above the bound. So a residual
    below any plausible share shows that there is none.
    """

    def outside(V: Block) -> Block:
        return V - kept @ (adjoint(kept) @ V)

    def goes_on(carry: Any) -> Array:
        *_, size, positive, steps = carry
        return positive & (size >= _LEAST_OVERLAP) & (steps < _MOST_PROBING_STEPS)

    def step(carry: Any) -> Any:
        residual, direction, size, _, steps = carry
        image = bound * direction - outside(gram(outside(direction)))
        curvature = jnp.sum(jnp.real(jnp.conj(direction) * image))
        residual -= divide(size, curvature) * image
        later = norm(residual) ** 2
        return residual, residual + later / size * direction, later, curvature > 0, steps + 1

    drawn = np.random.default_rng(0).standard_normal((len(kept), _PROBES))
    probes = outside(jnp.asarray(drawn, kept.dtype))
    start = probes, probes, norm(probes) ** 2, bound > 0, jnp.int32(0)
    *_, size, positive, _ = jax.lax.while_loop(goes_on, step, start)
    return positive & (size < _LEAST_OVERLAP)
