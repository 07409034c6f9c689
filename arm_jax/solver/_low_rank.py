"""The spectral prox inside a loop: as `prox_spectral`, several times faster.

Three routes are tried in turn, and each of the first two checks its own result.

1. Subspace iteration on the previous step's leading singular vectors, once the rank is low.
2. The eigenvectors of the Gram matrix, which miss values below sqrt(eps) times the largest.
3. Those, refined to the accuracy of an SVD.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from arm_jax._linalg import divide, full_precision, gram_svd, norm, refine_svd
from arm_jax.prox._scalar import Scalar, Surrogate
from arm_jax.prox._spectral import Matrix, Spectrum, shrink, spectral_map

T = TypeVar("T")
Shrink = Callable[[Spectrum], Spectrum]

_MAX_PASSES = 3
_SMALLEST_SIDE = 96  # Below this the whole Gram matrix is as cheap as a block.
_LONGEST_ASPECT = 24  # Beyond this the passes over the matrix cost more than the block saves.


class Warm(NamedTuple):
    """What one call of `low_rank_prox` hands to the next."""

    sigma: Float[Array, " r"]  # The result's singular values, where DC steps start.
    block: Float[Array, "r b"]  # The leading left singular vectors.
    fits: Bool[Array, ""]  # Whether everything outside the block was well under the threshold.


def cold_start(shape: tuple[int, ...], dtype: Any) -> Warm:
    r, n = sorted(shape)
    size = 8 * -(-r // 32) if r >= _SMALLEST_SIDE and n <= _LONGEST_ASPECT * r else 0
    return Warm(jnp.ones(r, dtype), jnp.zeros((r, size), dtype), jnp.array(False))


def low_rank_prox(
    A: Matrix, tau: Scalar, surrogate: Surrogate, warm: Warm, dc_steps: int | None = None
) -> tuple[Matrix, Warm]:
    """The prox of tau * surrogate at A, and a warm start that holds its singular values."""
    if A.shape[0] > A.shape[1]:
        transposed, warm = low_rank_prox(A.T, tau, surrogate, warm, dc_steps)
        return transposed.T, warm
    return _low_rank_prox(dc_steps, A, tau, surrogate, warm)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def _low_rank_prox(
    dc_steps: int | None, A: Matrix, tau: Scalar, surrogate: Surrogate, warm: Warm
) -> tuple[Matrix, Warm]:
    def g(s: Spectrum) -> Spectrum:
        return shrink(s, (surrogate, tau, warm.sigma), dc_steps)

    if warm.block.shape[1] == 0:
        return _from_gram(A, g, 0)
    result, valid = _from_block(A, g, warm)
    return _unless(valid, lambda result: _from_gram(result[0], g, warm.block.shape[1]), result)


@_low_rank_prox.defjvp
def _low_rank_prox_jvp(
    dc_steps: int | None, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> Any:
    def exact(A: Matrix, tau: Scalar, surrogate: Surrogate, warm: Warm) -> tuple[Matrix, Warm]:
        g = functools.partial(shrink, dc_steps=dc_steps)
        J, sigma = spectral_map(g, A, (surrogate, tau, warm.sigma))
        return J, warm._replace(sigma=sigma)

    return jax.jvp(exact, primals, tangents)


def _unless(done: Bool[Array, ""], redo: Callable[[T], T], value: T) -> T:
    """`value if done else redo(value)`. Unlike `cond` under `vmap`, it skips if all lanes do."""
    return jax.lax.while_loop(
        lambda carry: ~carry[0], lambda carry: (jnp.array(True), redo(carry[1])), (done, value)
    )[1]


def _resolved(s: Spectrum) -> Bool[Array, " r"]:
    return s >= 4 * jnp.finfo(s.dtype).eps ** 0.5 * s.max()


def _with_margins(g: Shrink, s: Spectrum, *margins: Scalar) -> Float[Array, "k r"]:
    """g(s), then g at the largest values possible if a part of each margin's norm were unseen."""
    return jax.vmap(g)(jnp.stack([s, *(jnp.hypot(s, margin) for margin in margins)]))


def _from_gram(A: Matrix, g: Shrink, block_size: int) -> tuple[Matrix, Warm]:
    U, s, rows = gram_svd(A)
    resolved = _resolved(s)
    outside = jnp.arange(len(s)) >= block_size
    blur, tail = norm(jnp.where(resolved, 0, s)), norm(jnp.where(outside, s, 0))
    sigma, blurred, crowded = _with_margins(g, s, blur, 4 * tail)

    def refine(parts: tuple[Array, ...]) -> tuple[Array, ...]:
        U, s, rows = refine_svd(*parts[:3])
        return U, s, rows, g(s)

    harmless = jnp.all(resolved | (blurred == 0) | (blur == 0))
    U, s, rows, sigma = _unless(harmless, refine, (U, s, rows, sigma))
    fits = jnp.all(~outside | (crowded == 0))
    return (U * divide(sigma, s)) @ rows, Warm(sigma, U[:, :block_size], fits)


def _from_block(A: Matrix, g: Shrink, warm: Warm) -> tuple[tuple[Matrix, Warm], Bool[Array, ""]]:
    """The prox from the block and True; or A itself and False, if that cannot be certified.

    The Ritz triplets (u, s, v) are exact singular triplets of A - sum((rest @ v) v^T), where
    `rest` is the part of A outside the block. If no other singular value can pass the threshold,
    the result is that matrix's exact prox, and `error` is its distance from A.
    """
    r, size = warm.block.shape
    tolerance = max(1e-10, 16 * float(jnp.finfo(A.dtype).eps))

    def padded(values: Array) -> Array:
        return jnp.pad(values, (0, r - size))

    def power_step(Q: Array) -> Array:
        return jnp.linalg.qr(A @ (Q.T @ A).T)[0]

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, warm, _, passes = carry
        Q = power_step(warm.block)
        if A.dtype == jnp.float64:  # One step rarely gains enough digits.
            Q = power_step(Q)
        W, s, rows = gram_svd(Q.T @ A)
        U, resolved = Q @ W, _resolved(s)
        rest = A - U @ rows
        unseen = jnp.hypot(norm(rest), norm(jnp.where(resolved, 0, s)))
        sigma, most = _with_margins(g, padded(jnp.where(resolved, s, 0)), unseen)
        fits = jnp.all(padded(resolved) | (most == 0))
        error = norm((rest @ rows.T) * jnp.where(most[:size] > 0, divide(1, s), 0))
        valid = fits & (error <= tolerance * norm(s))
        J = (U * divide(sigma[:size], s)) @ rows
        return jnp.where(valid, J, A), Warm(sigma, U, fits), valid, passes + 1

    J, warm, valid, _ = jax.lax.while_loop(
        lambda carry: carry[1].fits & ~carry[2] & (carry[3] < _MAX_PASSES),
        attempt,
        (A, warm, jnp.array(False), jnp.int32(0)),
    )
    return (J, warm), valid
