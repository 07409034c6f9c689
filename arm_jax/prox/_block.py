"""Subspace iteration for a matrix's leading singular pairs, and a test that none was missed.

The block is the set of vectors that is iterated: the columns of an r x b matrix, for a matrix A of
r rows. A enters only through the function gram(V) = A A^H V, so the cost is proportional to b.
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

# With fewer rows than this, decomposing the whole Gram matrix is as cheap as subspace iteration.
_SMALLEST_SIDE = 48
_SMALLEST_BLOCK = 16
# OpenBLAS computes the QR factorisation of a block with up to this many entries on one thread.
_LARGEST_SERIAL_QR = 8192

# `rest_is_below` uses 16 Gaussian vectors, the probes. The sum of their squared components along a
# fixed unit vector is chi-squared with 16 degrees of freedom, and is under 0.56 once in 10^9 draws.
_PROBES, _LEAST_OVERLAP = 16, 0.56
# The most conjugate gradient steps in `rest_is_below`. They suffice to pass its test if the
# remaining eigenvalues are at most about 0.98 of the bound.
_MAX_PROBING_STEPS = 24


def block_sizes(r: int) -> list[int]:
    """List the block widths that are compiled for a matrix of r rows, in ascending order.

    JAX needs static shapes, so the block cannot follow the rank exactly. The widths run from 16 to
    about r / 4, and neighbours differ by a factor of about four or less. If r / 4 is small, only
    the largest width is used; if r itself is small, there is none.
    """
    if r < _SMALLEST_SIDE:
        return []
    largest = max(_SMALLEST_BLOCK, 8 * -(-r // 32))
    if largest < 3 * _SMALLEST_BLOCK:
        return [largest]
    count = 1 + math.ceil(math.log(largest / _SMALLEST_BLOCK, 4) - 1e-9)
    return [8 * round(size / 8) for size in np.geomspace(_SMALLEST_BLOCK, largest, count)]


def on_leading_columns(index: Int[Array, ""], function: Callable[[Block], T], block: Block) -> T:
    """Apply `function` to the block's first `block_sizes(r)[index]` columns, for a traced index."""
    branches = [lambda B, size=size: function(B[:, :size]) for size in block_sizes(len(block))]
    return jax.lax.switch(index, branches, block)


def widened(block: Block) -> Block:
    """Pad a block with zero columns to the largest width, so that all widths have one shape."""
    return jnp.pad(block, ((0, 0), (0, block_sizes(len(block))[-1] - block.shape[1])))


def ritz_step(gram: Gram, block: Block) -> tuple[Block, Block, Spectrum, Spectrum]:
    """Take one step of subspace iteration, with a Rayleigh-Ritz projection onto the block's span.

    Returns:
        The approximate singular vectors U; gram(U), which is the next step's block; the approximate
        singular values s; and each pair's residual ||gram(u) - s^2 u||. Blocks are padded with
        zeros to the largest width, and the two vectors to length r.
    """
    Q = _orthonormal(block)
    GQ = gram(Q)
    squares, W = eigh(adjoint(Q) @ GQ)
    U, GU = Q @ W, GQ @ W
    filled = functools.partial(jnp.pad, pad_width=(0, len(U) - len(squares)))
    residuals = norm(GU - U * squares[None, :], axis=0)
    return widened(U), widened(GU), filled(jnp.sqrt(jnp.maximum(squares, 0))), filled(residuals)


def _orthonormal(block: Block) -> Block:
    """Return an orthonormal basis of the block's columns.

    LAPACK's QR of a large block wakes the BLAS threads, which then spin and take the cores from
    XLA. So a large block gets three passes of Cholesky QR instead, the first two with a shifted
    diagonal so that nearly dependent columns do not break the factorisation. If it breaks anyway,
    the caller finds no small residuals, and decomposes the whole Gram matrix A A^H instead.
    """
    if block.size <= _LARGEST_SERIAL_QR:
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
    """Test whether all eigenvalues of the Gram matrix outside the span of `kept` are below `bound`.

    The columns of `kept` are orthonormal or zero. On their orthogonal complement, conjugate
    gradients solve (bound * I - gram) X = probes, for fixed Gaussian probes. As long as the
    curvature stays positive, they cannot reduce the residual along an eigenvector whose eigenvalue
    is at least `bound`. With probability 1 - 1e-9, the probes' squared components along such an
    eigenvector sum to `_LEAST_OVERLAP` or more. So a smaller squared residual is taken to show that
    there is no such eigenvector.
    """

    def outside(V: Block) -> Block:
        return V - kept @ (adjoint(kept) @ V)

    def should_continue(carry: Any) -> Array:
        *_, size, positive, steps = carry
        return positive & (size >= _LEAST_OVERLAP) & (steps < _MAX_PROBING_STEPS)

    def step(carry: Any) -> Any:
        residual, direction, size, _, steps = carry
        image = bound * direction - outside(gram(outside(direction)))
        curvature = jnp.sum(jnp.real(jnp.conj(direction) * image))
        residual -= divide(size, curvature) * image
        new_size = norm(residual) ** 2
        return residual, residual + new_size / size * direction, new_size, curvature > 0, steps + 1

    drawn = np.random.default_rng(0).standard_normal((len(kept), _PROBES))
    probes = outside(jnp.asarray(drawn, kept.dtype))
    start = probes, probes, norm(probes) ** 2, bound > 0, jnp.int32(0)
    *_, size, positive, _ = jax.lax.while_loop(should_continue, step, start)
    return positive & (size < _LEAST_OVERLAP)
