"""The spectral prox without an SVD, by routes that check their own result and fall back.

Inside a loop there are three.

1. Subspace iteration on the previous step's leading singular vectors, once the rank is low.
2. The eigenvectors of the Gram matrix, which miss values below sqrt(eps) times the largest.
3. Those, refined to the accuracy of an SVD.

A lone prox takes the Gram matrix only where that is as accurate as an SVD.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, Inexact, Int

from arm_jax._core import (
    adjoint,
    batched_like,
    divide,
    eigh,
    full_precision,
    gram_svd,
    max_over_vmap,
    norm,
    power_of_two_near,
    real_dtype,
    refine_svd,
)
from arm_jax.prox import _block
from arm_jax.prox._scalar import Scalar, Surrogate
from arm_jax.prox._spectral import Matrix, Spectrum, shrink, spectral_map

T = TypeVar("T")
Shrink = Callable[[Spectrum], Spectrum]

_BLOCK_TOLERANCE = 1e-10  # The backward error allowed beyond rounding, relative to the matrix.
_FEWEST_ATTEMPTS, _MOST_ATTEMPTS = 3, 12  # Of a block; together they cost less than route 2.
_HOPED_GAIN = 1e-2  # A block is tried if its attempts would shrink an error by this factor.
_WAIT_AFTER_FAILURE = 4  # Steps, for the largest block, since what failed will mostly fail again.
_LARGEST_FORMED_GRAM = 256  # Up to this side, forming A A^H costs less than the passes it saves.
# The formed Gram matrix can show that the remaining eigenvalues lie below a bound only if that
# bound is at least this many times its rounding error.
_CLEAR_OF_ROUNDING = 16

_ACCURATE_RANGE = 32  # Values within this factor of the largest lose nothing by being squared.
_LONG_ASPECT, _SMALLEST_LONG_SIDE = 1.5, 8  # For other shapes a lone Gram matrix saves too little.


class Warm(NamedTuple):
    """What one call of `low_rank_prox` hands to the next."""

    sigma: Float[Array, " r"]  # The result's singular values, where DC steps start.
    block: Inexact[Array, "r b"]  # The leading left singular vectors.
    wait: Int[Array, ""]  # Steps until the block is tried; at least 1 while the rank is too high.
    rung: Any = np.int32(0)  # Which of the block sizes to try.


def cold_start(shape: tuple[int, ...], dtype: DTypeLike, blocks: bool = True) -> Warm:
    """A block without columns leaves route 1 out of the program."""
    r = min(shape)
    block = jnp.zeros((r, blocks * max(_block.block_sizes(r), default=0)), dtype)
    return Warm(jnp.ones(r, real_dtype(dtype)), block, jnp.int32(1), jnp.int32(0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def low_rank_prox(
    dc_steps: int | None, A: Matrix, tau: Scalar, surrogate: Surrogate, warm: Warm | None
) -> tuple[Matrix, Warm | None]:
    """The prox of tau * surrogate at A and, given a warm start, one with its singular values."""
    (m, n), start = A.shape, warm and warm.sigma
    is_long = max(m, n) >= _LONG_ASPECT * min(m, n) and min(m, n) >= _SMALLEST_LONG_SIDE
    if warm is None and not is_long:
        return _by_svd(dc_steps, A, tau, surrogate, None)
    unit = power_of_two_near(abs(A).max())  # In this unit, squares neither overflow nor vanish.

    def g(s: Spectrum) -> Spectrum:
        return shrink(s * unit, (surrogate, tau, start), dc_steps) / unit

    def either(sound: Array, fast: Callable[[], T], sure: Callable[[], T]) -> T:
        return jax.lax.cond(max_over_vmap(~sound), sure, fast)

    wide = A.T if m > n else A
    if warm is None:
        factor, accurate = _from_eigenvalues(wide / unit, g)
        fast = (lambda: A @ factor.T) if m > n else (lambda: factor @ A)
        return either(accurate, fast, lambda: _by_svd(dc_steps, A, tau, surrogate, None)[0]), None
    G = (wide / unit) @ adjoint(wide / unit) if len(wide) <= _LARGEST_FORMED_GRAM else None
    if warm.block.shape[1]:
        (tried, factors, certified), rung = _try_block(wide, G, g, unit, warm), warm.rung

        def product(U: Array) -> Matrix:
            return (U * factors[None, : U.shape[1]]) @ (adjoint(U) @ wide)

        Z, later = either(
            certified,
            lambda: (_block.on_leading_columns(rung, product, tried.block), tried),
            lambda: _from_gram(wide, G, g, unit, tried),
        )
    else:
        Z, later = _from_gram(wide, G, g, unit, warm)
    return batched_like((A, tau, surrogate, warm), (Z.T if m > n else Z, later))


def _by_svd(
    dc_steps: int | None, A: Matrix, tau: Scalar, surrogate: Surrogate, warm: Warm | None
) -> tuple[Matrix, Warm | None]:
    g = functools.partial(shrink, dc_steps=dc_steps)
    Z, sigma = spectral_map(g, A, (surrogate, tau, warm and warm.sigma))
    if warm is None:
        return Z, None
    return batched_like((A, tau, surrogate, warm), (Z, warm._replace(sigma=sigma)))


@low_rank_prox.defjvp
def _low_rank_prox_jvp(dc_steps: int | None, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_by_svd, dc_steps), primals, tangents)


def _unless(done: Bool[Array, ""], redo: Callable[[T], T], value: T) -> T:
    """`value if done else redo(value)`. Unlike `cond` under `vmap`, it skips if all lanes do."""
    return jax.lax.while_loop(
        lambda carry: ~carry[0], lambda carry: (jnp.array(True), redo(carry[1])), (done, value)
    )[1]


def _rounding(s: Spectrum) -> Scalar:
    """The error to expect in an eigenvalue of the Gram matrix."""
    return (8 + 1.5 * len(s) ** 0.5) * jnp.finfo(s.dtype).eps * s.max() ** 2


def _least(s: Spectrum) -> Scalar:
    """The error to expect in a singular value from an SVD."""
    return 16 * jnp.finfo(s.dtype).eps * s.max()


def _resolved(s: Spectrum) -> Bool[Array, " r"]:
    return s * s >= _rounding(s)


def _from_eigenvalues(A: Matrix, g: Shrink) -> tuple[Matrix, Bool[Array, ""]]:
    """The matrix that turns A into its prox, and whether all that squaring blurs is dropped."""
    squares, U = eigh(A @ adjoint(A))
    s = jnp.sqrt(jnp.maximum(squares, 0))
    least = s[0] / _ACCURATE_RANGE
    sigma, raised = jax.vmap(g)(jnp.stack([s, jnp.maximum(s, least)]))
    return (U * divide(sigma, s)[None, :]) @ adjoint(U), jnp.all((s >= least) | (raised == 0))


def _from_gram(A: Matrix, G: Any, g: Shrink, unit: Scalar, warm: Warm) -> tuple[Matrix, Warm]:
    U, s, rows = gram_svd(A / unit, G)
    resolved = _resolved(s)
    blur = norm(jnp.where(resolved, 0, s))
    # Not hypot, whose 0 / 0 at the origin `jax.debug_nans` would blame in JAX 0.12.
    sigma, blurred = jax.vmap(g)(jnp.stack([s, jnp.sqrt(s * s + blur * blur)]))

    def refine(parts: Any) -> Any:
        U, s, rows = refine_svd(*parts[:3])
        return U, s, rows, g(s)

    harmless = jnp.all(resolved | (blurred == 0) | (blur == 0))
    U, s, rows, sigma = _unless(harmless, refine, (U, s, rows, sigma))
    kept = jnp.where(s > _least(s), sigma, 0)
    rung, hopeful = _smallest_hopeful_block(s, kept)
    hopeful &= jnp.all(_resolved(s) | (kept == 0))  # A block finds only what squaring resolves.
    wait = jnp.maximum(warm.wait - 1, (~hopeful).astype(jnp.int32))
    later = Warm(sigma * unit, U[:, : warm.block.shape[1]], wait, rung)
    return (U * (divide(sigma, s) * unit)[None, :]) @ rows, later


def _attempts(r: int) -> np.ndarray:
    """For each block size."""
    sizes = np.array(_block.block_sizes(r), np.int32)
    return np.clip(r // (2 * sizes), _FEWEST_ATTEMPTS, _MOST_ATTEMPTS)


def _smallest_hopeful_block(s: Spectrum, sigma: Spectrum) -> tuple[Int[Array, ""], Array]:
    """An attempt shrinks an error by the squared ratio of the block's last value to a kept one."""
    if not (sizes := _block.block_sizes(len(s))):
        return jnp.int32(0), jnp.array(False)
    ratios = (_HOPED_GAIN ** (0.5 / _attempts(len(s)))).astype(s.dtype)
    hopeful = s[np.array(sizes) - 1] <= ratios * jnp.where(sigma > 0, s, jnp.inf).min()
    return hopeful.argmax().astype(jnp.int32), hopeful.any()


def _try_block(
    A: Matrix, G: Any, g: Shrink, unit: Scalar, warm: Warm
) -> tuple[Warm, Spectrum, Bool[Array, ""]]:
    """The new block, each vector's factor, and whether those give the prox."""
    sizes = jnp.array(_block.block_sizes(len(A)), jnp.int32)
    on_block = functools.partial(_block.on_leading_columns, warm.rung)

    def in_two_products(V: Array) -> Array:
        return A @ (adjoint(adjoint(V) @ A) / unit) / unit

    def gram(V: Array) -> Array:
        return in_two_products(V) if G is None else G @ V

    def attempt(carry: Any) -> Any:
        _, pushed, *_, attempts = carry
        U, pushed, s, residuals = on_block(functools.partial(_block.ritz_step, gram), pushed)
        s = jnp.where(_resolved(s), s, 0)  # The others are left to the test of the remainder.
        sigma, allowed = g(s), _BLOCK_TOLERANCE * s[0] * s + _rounding(s) / 2
        converged = jnp.all((sigma == 0) | (residuals <= allowed))
        return U, pushed, s, sigma, converged, attempts + 1

    def try_block(_: Any) -> Any:
        pushed = on_block(lambda U: _block.widened(gram(U)), warm.block)
        U, _, s, sigma, converged, _ = jax.lax.while_loop(
            lambda carry: ~carry[4] & (carry[5] < jnp.asarray(_attempts(len(A)))[warm.rung]),
            attempt,
            (pushed, pushed, warm.sigma, warm.sigma, jnp.array(False), jnp.int32(0)),
        )
        energy = norm(A / unit) ** 2 if G is None else jnp.trace(G).real
        outside = jnp.maximum(energy - jnp.where(sigma > 0, s * s, 0).sum(), 0)
        whole = jnp.sqrt(outside + _rounding(s))  # No value that is left out can be larger.
        edge = jnp.where(converged, _dead_zone(g, s, sigma, whole), -1)

        def probe(_: Any) -> Array:
            kept = jnp.where(sigma[None, : U.shape[1]] > 0, U, 0)

            def is_below(gram: Any, bound: Scalar) -> Array:
                return on_block(lambda kept: _block.rest_is_below(gram, kept, bound), kept)

            # Once the kept vectors are projected out, two products with A resolve as much as an
            # SVD does. A Gram matrix that has been formed has lost those digits.
            precisely = functools.partial(is_below, in_two_products, edge**2 + _least(s) ** 2)
            if G is None:
                return precisely()
            blurred = max_over_vmap(edge**2 < _CLEAR_OF_ROUNDING * _rounding(s))
            return jax.lax.cond(blurred, precisely, lambda: is_below(gram, edge**2 - _rounding(s)))

        certified = _unless((edge == whole) | (edge < 0), probe, edge == whole)
        rung, hopeful = _smallest_hopeful_block(s, sigma)
        rung = jnp.where(hopeful, jnp.minimum(rung, warm.rung), warm.rung)
        wait = jnp.where(certified, 0, _WAIT_AFTER_FAILURE * sizes[warm.rung] // sizes[-1])
        return Warm(sigma * unit, U, wait, rung), divide(sigma, s), certified

    return _unless(warm.wait > 0, try_block, (warm, warm.sigma, jnp.array(False)))


def _dead_zone(g: Shrink, s: Spectrum, sigma: Spectrum, most: Scalar) -> Scalar:
    """A size that all values after the kept ones could have and still be set to zero; else -1.

    `most` is tried first. Failing that, one call of g tries a falling ladder of sizes in their
    places, which finds the edge if g treats all places alike, and another call a finer one. The
    last tests the answer in every place.
    """
    rest = sigma == 0
    count = rest.sum().astype(s.dtype)
    heights = (count - jnp.cumsum(rest).astype(s.dtype) + 1) / count

    def narrow(carry: Any) -> Any:
        low, high, _, calls = carry
        ladder = low * divide(high, low, 1) ** heights
        tried = jnp.select([calls == 0, calls == 3], [high, low], ladder)
        dead = g(jnp.where(rest, tried, s)) == 0
        holds = jnp.all(dead | ~rest)
        low = jnp.where(rest & dead & (holds | (calls > 0)), tried, low).max()
        return low, jnp.where(rest & ~dead, tried, high).min(), holds, calls + 1

    low = jnp.minimum(jnp.maximum(jnp.where(rest, s, 0).max(), _least(s) / 64), most)
    start = low, jnp.where(rest, most, s).min(), jnp.array(False), jnp.int32(0)
    edge, _, holds, _ = jax.lax.while_loop(lambda x: ~x[2] & (x[3] <= 3), narrow, start)
    return jnp.where(holds, edge, -1)
