"""Faster ways than an SVD to compute the spectral prox. Each checks its result, or falls back.

`_spectral.spectral_map` is the plain definition; everything here must agree with it to rounding, or
to `_BLOCK_TOLERANCE` for subspace iteration. With a warm start, as in a solver's loop, up to three
routes are tried in turn:

1. Subspace iteration (`_block`) from the previous step's leading singular vectors, called the
   block. This works once the result has low rank. It is not used for small matrices.
2. The eigenvectors of the Gram matrix A A^H. Squaring loses the singular values below sqrt(eps)
   times the largest, so this works only if the prox sets all of those to zero anyway.
3. The same eigenvectors, refined to the accuracy of an SVD.

Without a warm start, the Gram matrix is used only for an oblong matrix, and only if the result is
as accurate as an SVD's. Derivatives always use an SVD.

The fast routes transpose a tall matrix, so their A is wide, with r rows. `s` holds its singular
values, `g` is the scalar prox, and `sigma` is g(s). A singular value is "kept" if its sigma is
positive. `unit` is a power of two near A's largest entry, by which A is divided before squaring.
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

# Subspace iteration has converged when its singular pairs are exact for a matrix that differs from
# A by this relative amount, plus rounding.
_BLOCK_TOLERANCE = 1e-10
# The limit on subspace iterations in one call lies in this range, and is lower for a wider block.
# It keeps a failed try cheaper than decomposing the Gram matrix.
_MIN_ITERATIONS, _MAX_ITERATIONS = 3, 12
# Subspace iteration is tried only if its iterations should cut the error to this fraction.
_REQUIRED_REDUCTION = 1e-2
# A failure usually repeats at the next call. So after one, the largest block is not tried for this
# many calls; a smaller block waits for proportionally fewer.
_WAIT_AFTER_FAILURE = 4
# Up to this many rows, forming A A^H once is cheaper than multiplying by A twice in each iteration.
_LARGEST_FORMED_GRAM = 256
# The formed Gram matrix can show that the remaining eigenvalues lie below a bound only if that
# bound is at least this many times its rounding error.
_CLEAR_OF_ROUNDING = 16

# Without a warm start, the Gram matrix is trusted for the singular values that are within this
# factor of the largest. For those it is as accurate as an SVD.
_ACCURATE_RANGE = 32
# Without a warm start, the Gram matrix saves time only if one side is at least this many times the
# other, and the shorter side is at least this long.
_MIN_ASPECT_RATIO, _MIN_SHORT_SIDE = 1.5, 8


class WarmStart(NamedTuple):
    """The state that one call of `low_rank_prox` hands to the next."""

    # The singular values of the result. With `dc_steps`, the paper's difference-of-convex iteration
    # starts from them in the next call.
    sigma: Float[Array, " r"]
    block: Inexact[Array, "r b"]  # The leading left singular vectors of A.
    wait: Int[Array, ""]  # The number of calls until subspace iteration is tried again.
    size_index: Int[Array, ""]  # Which entry of `block_sizes` to use.


class Warm:
    """The name of `WarmStart` in the pickles of releases before 0.3. Loading one converts it.

    The first two releases had no `size_index`, and kept a block for smaller matrices too.
    """

    def __new__(cls, sigma: Any, block: Any, wait: Any, size_index: Any = None) -> Any:
        width = max(_block.block_sizes(sigma.shape[-1]), default=0)
        size_index = 0 * wait if size_index is None else size_index
        return WarmStart(sigma, block[..., :width], wait, size_index)


def cold_start(shape: tuple[int, ...], dtype: DTypeLike, blocks: bool = True) -> WarmStart:
    """Return the state for the first call, which has no singular vectors to start from.

    With `blocks=False` the block gets no columns, and subspace iteration is never compiled.
    """
    r = min(shape)
    block = jnp.zeros((r, blocks * max(_block.block_sizes(r), default=0)), dtype)
    return WarmStart(jnp.ones(r, real_dtype(dtype)), block, jnp.int32(1), jnp.int32(0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def low_rank_prox(
    dc_steps: int | None, A: Matrix, tau: Scalar, surrogate: Surrogate, warm: WarmStart | None
) -> tuple[Matrix, WarmStart | None]:
    """Return the spectral prox of A, and the next warm start, which is None if `warm` is None."""
    (m, n), start = A.shape, warm and warm.sigma
    is_oblong = max(m, n) >= _MIN_ASPECT_RATIO * min(m, n) and min(m, n) >= _MIN_SHORT_SIDE
    if warm is None and not is_oblong:
        return _by_svd(dc_steps, A, tau, surrogate, None)
    unit = power_of_two_near(abs(A).max())  # In this unit, squares neither overflow nor vanish.

    def g(s: Spectrum) -> Spectrum:
        """Apply the scalar prox to singular values of A / unit."""
        return shrink(s * unit, (surrogate, tau, start), dc_steps) / unit

    wide = A.T if m > n else A
    if warm is None:
        factor, accurate = _prox_factor(wide / unit, g)
        Z = _fast_if(
            accurate,
            lambda: A @ factor.T if m > n else factor @ A,
            lambda: _by_svd(dc_steps, A, tau, surrogate, None)[0],
        )
        return Z, None
    G = (wide / unit) @ adjoint(wide / unit) if len(wide) <= _LARGEST_FORMED_GRAM else None
    if warm.block.shape[1]:
        tried, factors, certified = _try_block(wide, G, g, unit, warm)

        def prox_from(U: Array) -> Matrix:
            return (U * factors[None, : U.shape[1]]) @ (adjoint(U) @ wide)

        Z, next_warm = _fast_if(
            certified,
            lambda: (_block.on_leading_columns(warm.size_index, prox_from, tried.block), tried),
            lambda: _from_gram(wide, G, g, unit, tried),
        )
    else:
        Z, next_warm = _from_gram(wide, G, g, unit, warm)
    return batched_like((A, tau, surrogate, warm), (Z.T if m > n else Z, next_warm))


def _by_svd(
    dc_steps: int | None, A: Matrix, tau: Scalar, surrogate: Surrogate, warm: WarmStart | None
) -> tuple[Matrix, WarmStart | None]:
    """Do the work of `low_rank_prox` by a full SVD, which can be differentiated."""
    g = functools.partial(shrink, dc_steps=dc_steps)
    Z, sigma = spectral_map(g, A, (surrogate, tau, warm and warm.sigma))
    if warm is None:
        return Z, None
    return batched_like((A, tau, surrogate, warm), (Z, warm._replace(sigma=sigma)))


@low_rank_prox.defjvp
def _low_rank_prox_jvp(dc_steps: int | None, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_by_svd, dc_steps), primals, tangents)


def _fast_if(is_valid: Bool[Array, ""], fast: Callable[[], T], safe: Callable[[], T]) -> T:
    """Run `fast` if its result is valid, and `safe` otherwise.

    Under `vmap`, a plain `cond` would run both. Here the whole batch takes `safe` if any needs to.
    """
    return jax.lax.cond(max_over_vmap(~is_valid), safe, fast)


def _unless(done: Bool[Array, ""], redo: Callable[[T], T], value: T) -> T:
    """Return `value if done else redo(value)`, for a traced `done`.

    It is written as a loop of at most one step. Under `vmap`, `cond` would always run `redo`,
    whereas the loop skips it if the whole batch is done.
    """
    return jax.lax.while_loop(
        lambda carry: ~carry[0], lambda carry: (jnp.array(True), redo(carry[1])), (done, value)
    )[1]


def _gram_error(s: Spectrum) -> Scalar:
    """Estimate the rounding error of an eigenvalue s^2 of the Gram matrix."""
    return (8 + 1.5 * len(s) ** 0.5) * jnp.finfo(s.dtype).eps * s.max() ** 2


def _svd_error(s: Spectrum) -> Scalar:
    """Estimate the rounding error that an SVD would leave in a singular value."""
    return 16 * jnp.finfo(s.dtype).eps * s.max()


def _resolved(s: Spectrum) -> Bool[Array, " r"]:
    """Mark the singular values whose squares stand above the Gram matrix's rounding error."""
    return s * s >= _gram_error(s)


def _prox_factor(A: Matrix, g: Shrink) -> tuple[Matrix, Bool[Array, ""]]:
    """Return the matrix F for which F @ A is the prox, and whether that is as accurate as an SVD.

    F is U diag(g(s) / s) U^H, from the eigenpairs of A A^H. It is accurate if the prox sets every
    small singular value to zero, and would do so even at the smallest size that is trusted.
    """
    squares, U = eigh(A @ adjoint(A))
    s = jnp.sqrt(jnp.maximum(squares, 0))
    trusted = s[0] / _ACCURATE_RANGE
    sigma, at_worst = jax.vmap(g)(jnp.stack([s, jnp.maximum(s, trusted)]))
    return (U * divide(sigma, s)[None, :]) @ adjoint(U), jnp.all((s >= trusted) | (at_worst == 0))


def _from_gram(
    A: Matrix, G: Any, g: Shrink, unit: Scalar, warm: WarmStart
) -> tuple[Matrix, WarmStart]:
    """Compute the prox and the next warm start from the Gram matrix, refining it if need be.

    G is the Gram matrix of A / unit, or None if that has not been formed yet.
    """
    U, s, rows = gram_svd(A / unit, G)
    resolved = _resolved(s)
    # The unresolved singular vectors may be mixed with each other, so any one of their values
    # could really be as large as the norm of them all. The prox is tried at that size too.
    unresolved = norm(jnp.where(resolved, 0, s))
    # `jnp.hypot(0, 0)` computes a NaN internally in JAX 0.12, which `jax.debug_nans` would report.
    sigma, at_worst = jax.vmap(g)(jnp.stack([s, jnp.sqrt(s * s + unresolved * unresolved)]))

    def refine(parts: Any) -> Any:
        U, s, rows = refine_svd(*parts[:3])
        return U, s, rows, g(s)

    accurate = jnp.all(resolved | (at_worst == 0) | (unresolved == 0))
    U, s, rows, sigma = _unless(accurate, refine, (U, s, rows, sigma))
    # Decide whether the next call should try subspace iteration. That squares the matrix too, so it
    # can find only the singular values that the Gram matrix resolves.
    kept = jnp.where(s > _svd_error(s), sigma, 0)
    size_index, worth_trying = _choose_block_size(s, kept)
    worth_trying &= jnp.all(_resolved(s) | (kept == 0))
    wait = jnp.maximum(warm.wait - 1, (~worth_trying).astype(jnp.int32))
    next_warm = WarmStart(sigma * unit, U[:, : warm.block.shape[1]], wait, size_index)
    return (U * (divide(sigma, s) * unit)[None, :]) @ rows, next_warm


def _iteration_limits(r: int) -> np.ndarray:
    """Return the most subspace iterations to take with each block size, for r rows."""
    sizes = np.array(_block.block_sizes(r), np.int32)
    return np.clip(r // (2 * sizes), _MIN_ITERATIONS, _MAX_ITERATIONS)


def _choose_block_size(s: Spectrum, sigma: Spectrum) -> tuple[Int[Array, ""], Array]:
    """Return the index of the smallest block size that should converge, and whether any should.

    Each iteration multiplies the error by about (s_last / s_kept)^2, where s_last is the last
    singular value in the block and s_kept is the smallest one that the prox keeps.
    """
    if not (sizes := _block.block_sizes(len(s))):
        return jnp.int32(0), jnp.array(False)
    ratios = (_REQUIRED_REDUCTION ** (0.5 / _iteration_limits(len(s)))).astype(s.dtype)
    converges = s[np.array(sizes) - 1] <= ratios * jnp.where(sigma > 0, s, jnp.inf).min()
    return converges.argmax().astype(jnp.int32), converges.any()


def _try_block(
    A: Matrix, G: Any, g: Shrink, unit: Scalar, warm: WarmStart
) -> tuple[WarmStart, Spectrum, Bool[Array, ""]]:
    """Try subspace iteration from the previous block, unless `warm.wait` says to skip it.

    G is the Gram matrix of A / unit, or None if that has not been formed.

    Returns:
        The next warm start, which holds the new block U; the factors g(s) / s; and whether
        U diag(factors) U^H A is certified to be the prox. It is if the kept singular pairs have
        converged, and the prox would set every other singular value to zero.
    """
    sizes = jnp.array(_block.block_sizes(len(A)), jnp.int32)
    limits = jnp.asarray(_iteration_limits(len(A)))
    on_block = functools.partial(_block.on_leading_columns, warm.size_index)

    def in_two_products(V: Array) -> Array:
        """Multiply V by the Gram matrix without forming that matrix."""
        return A @ (adjoint(adjoint(V) @ A) / unit) / unit

    def gram(V: Array) -> Array:
        return in_two_products(V) if G is None else G @ V

    def iterate(carry: Any) -> Any:
        _, image, *_, count = carry
        U, image, s, residuals = on_block(functools.partial(_block.ritz_step, gram), image)
        # Unresolved values count as part of the remainder, which is bounded separately below.
        s = jnp.where(_resolved(s), s, 0)
        sigma, allowed = g(s), _BLOCK_TOLERANCE * s[0] * s + _gram_error(s) / 2
        converged = jnp.all((sigma == 0) | (residuals <= allowed))
        return U, image, s, sigma, converged, count + 1

    def try_block(_: Any) -> Any:
        image = on_block(lambda U: _block.widened(gram(U)), warm.block)
        U, _, s, sigma, converged, _ = jax.lax.while_loop(
            lambda carry: ~carry[4] & (carry[5] < limits[warm.size_index]),
            iterate,
            (image, image, warm.sigma, warm.sigma, jnp.array(False), jnp.int32(0)),
        )
        # The remainder is A without its kept singular pairs. None of its singular values exceeds
        # its Frobenius norm, so if the prox would zero even that, the result is proved right.
        energy = norm(A / unit) ** 2 if G is None else jnp.trace(G).real
        outside = jnp.maximum(energy - jnp.where(sigma > 0, s * s, 0).sum(), 0)
        frobenius = jnp.sqrt(outside + _gram_error(s))
        bound = jnp.where(converged, _zeroing_bound(g, s, sigma, frobenius), -1)

        def probe(_: Any) -> Array:
            """Test whether the remainder's largest singular value is below `bound`.

            If the remainder is noise, its Frobenius norm is far above that singular value.
            """
            kept = jnp.where(sigma[None, : U.shape[1]] > 0, U, 0)

            def is_below(gram: Any, square: Scalar) -> Array:
                return on_block(lambda kept: _block.rest_is_below(gram, kept, square), kept)

            # Once the kept vectors are projected out, two products with A resolve as much as an
            # SVD does. A Gram matrix that has been formed has lost those digits.
            precisely = functools.partial(is_below, in_two_products, bound**2 + _svd_error(s) ** 2)
            if G is None:
                return precisely()
            return _fast_if(
                bound**2 >= _CLEAR_OF_ROUNDING * _gram_error(s),
                lambda: is_below(gram, bound**2 - _gram_error(s)),
                precisely,
            )

        certified = _unless((bound == frobenius) | (bound < 0), probe, bound == frobenius)
        # If the rank has fallen, the next call can use a smaller block. Only `_from_gram` sees the
        # whole spectrum, so only it chooses a larger one.
        size_index, suffices = _choose_block_size(s, sigma)
        size_index = jnp.where(suffices, jnp.minimum(size_index, warm.size_index), warm.size_index)
        wait = jnp.where(certified, 0, _WAIT_AFTER_FAILURE * sizes[warm.size_index] // sizes[-1])
        return WarmStart(sigma * unit, U, wait, size_index), divide(sigma, s), certified

    return _unless(warm.wait > 0, try_block, (warm, warm.sigma, jnp.array(False)))


def _zeroing_bound(g: Shrink, s: Spectrum, sigma: Spectrum, largest: Scalar) -> Scalar:
    """Find a value, at most `largest`, that g sets to zero at each position of s that is not kept.

    The value should lie close below the threshold of g, the largest input that g sets to zero. That
    threshold has no general formula, so it is searched for in up to four calls of g, each with
    trial values in the positions that are not kept:

    - The first tries `largest` in every position, which usually settles the matter.
    - The next two try a descending geometric grid, one grid value in each position, and narrow the
      interval [low, high] around the threshold. This assumes that g treats all positions alike.
    - The last confirms `low` in every position, since that assumption fails for weighted norms.

    The result is -1 if the confirmation fails.
    """
    rest = sigma == 0
    count = rest.sum().astype(s.dtype)
    exponents = (count - jnp.cumsum(rest).astype(s.dtype) + 1) / count

    def narrow(carry: Any) -> Any:
        low, high, _, calls = carry
        grid = low * divide(high, low, 1) ** exponents
        tried = jnp.select([calls == 0, calls == 3], [high, low], grid)
        zeroed = g(jnp.where(rest, tried, s)) == 0
        all_zeroed = jnp.all(zeroed | ~rest)
        low = jnp.where(rest & zeroed & (all_zeroed | (calls > 0)), tried, low).max()
        return low, jnp.where(rest & ~zeroed, tried, high).min(), all_zeroed, calls + 1

    low = jnp.minimum(jnp.maximum(jnp.where(rest, s, 0).max(), _svd_error(s) / 64), largest)
    start = low, jnp.where(rest, largest, s).min(), jnp.array(False), jnp.int32(0)
    bound, _, all_zeroed, _ = jax.lax.while_loop(lambda x: ~x[2] & (x[3] <= 3), narrow, start)
    return jnp.where(all_zeroed, bound, -1)
