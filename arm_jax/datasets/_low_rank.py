"""Generating a matrix or tensor of known low rank, with noise, gross errors and gaps."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Inexact, Int, PRNGKeyArray

from arm_jax._core import (
    NON_NEGATIVE,
    Range,
    as_count,
    as_key,
    as_scalar,
    divide,
    full_precision,
    is_traced,
    library_jit,
    norm,
    real_dtype,
    svd,
)
from arm_jax.prox import Matrix, Number

_FRACTION = Range(0, 1, closed=True), "Pass a fraction, not a percentage."
_LARGEST_ERROR = 5.0  # The size of a gross error at most, in standard deviations of clean entries.


class LowRank(NamedTuple):
    """A generated array and the truth behind it.

    Attributes:
        M: The array as observed, with NaN in the gaps.
        clean: The low-rank array, before noise, gross errors and gaps.
        observed: Which entries of `M` are known.
        corrupted: Which of the observed entries have a gross error.
    """

    M: Inexact[Array, "..."]
    clean: Inexact[Array, "..."]
    observed: Bool[Array, "..."]
    corrupted: Bool[Array, "..."]


def low_rank(
    key: PRNGKeyArray | ArrayLike,
    shape: Sequence[int],
    rank: Int[ArrayLike, ""],
    noise: Number = 0.0,
    corruption: Number = 0.0,
    missing: Number = 0.0,
    *,
    condition: Number | None = None,
    dtype: DTypeLike | None = None,
) -> LowRank:
    """Draw a random array of low rank whose entries have variance 1, and then damage it.

    The array is a scaled sum of `rank` outer products of Gaussian vectors. Every argument except
    `shape` and `dtype` may be traced. One key gives the same clean array whatever `noise`,
    `corruption` and `missing` are, and raising `corruption` or `missing` only adds errors or gaps
    to those already there.

    Args:
        key: A JAX random key, or an integer seed.
        shape: (m, n), or more dimensions for a tensor, whose CP rank is then `rank`.
        rank: The number of outer products.
        noise: The standard deviation of Gaussian noise added to every entry.
        corruption: The probability that an entry gets a gross error, whose size is uniform in
            [0, 5] and whose sign is random.
        missing: The probability that an entry is a gap.
        condition: For a matrix, the ratio of its largest singular value to its smallest nonzero
            one. The singular values then fall geometrically, and the entries keep a mean square
            of 1.
        dtype: A real or complex floating type; by default JAX's default.

    Returns:
        A `LowRank`, with `M`, `clean`, `observed` and `corrupted`.

    >>> data = low_rank(0, (30, 20), 2, missing=0.5)
    >>> int(jnp.linalg.matrix_rank(data.clean)), bool((jnp.isnan(data.M) != data.observed).all())
    (2, True)
    """
    if not np.iterable(shape) or len(shape) < 2:
        raise ValueError(f"shape is {shape!r}. Pass two or more dimensions, such as (100, 50).")
    shape = tuple(as_count(size, "Each dimension of shape") for size in shape)
    if not is_traced(rank) and as_count(rank, "rank", 0) > min(shape) and len(shape) == 2:
        raise ValueError(f"rank is {rank}, which a matrix of shape {shape} cannot have. Lower it.")
    dtype = jnp.dtype(jnp.result_type(float) if dtype is None else dtype)
    if dtype not in (jnp.float32, jnp.complex64, jnp.result_type(float), jnp.result_type(complex)):
        raise ValueError(
            f"dtype is {dtype}. Pass float32 or complex64, or float64 or complex128 after "
            "jax.config.update('jax_enable_x64', True)."
        )
    if condition is not None:
        if len(shape) > 2:
            raise ValueError(
                f"shape is {shape}, but condition applies only to a matrix. Leave it out."
            )
        condition = as_scalar(condition, "condition", dtype, Range(1, closed=True))
    return _draw(
        as_key(key),
        rank if is_traced(rank) else np.int32(rank),  # type: ignore[arg-type]
        as_scalar(noise, "noise", dtype, NON_NEGATIVE),
        as_scalar(corruption, "corruption", dtype, *_FRACTION),
        as_scalar(missing, "missing", dtype, *_FRACTION),
        condition,
        shape,
        dtype,
    )


@functools.partial(library_jit, static_argnames=("shape", "dtype"))
def _draw(
    key: PRNGKeyArray,
    rank: Array,
    noise: Array,
    corruption: Array,
    missing: Array,
    condition: Any,
    shape: tuple[int, ...],
    dtype: DTypeLike,
) -> LowRank:
    factor_key, noise_key, uniform_key = jax.random.split(key, 3)

    # The outer products are added in a loop, so that `rank` can be traced and needs no recompiling.
    def add_term(index: Array, total: Array) -> Array:
        drawn = jax.random.normal(jax.random.fold_in(factor_key, index), (sum(shape),), dtype)
        vectors = jnp.split(drawn, np.cumsum(shape[:-1]))
        return total + functools.reduce(jnp.multiply, jnp.ix_(*vectors))

    rank = rank.astype(jnp.int32)
    total = jax.lax.fori_loop(jnp.int32(0), rank, add_term, jnp.zeros(shape, dtype))
    clean = total / jnp.sqrt(jnp.maximum(rank, 1).astype(dtype))
    if condition is not None:
        clean = _with_condition(clean, rank, condition)
    hit, size, gap = jax.random.uniform(uniform_key, (3, *shape), real_dtype(dtype))
    observed = gap >= missing
    corrupted = observed & (hit < corruption)
    gaussian = jax.random.normal(noise_key, shape, dtype)
    # The gross errors reuse the noise's sign (for complex data, its phase), which is uniform.
    errors = jnp.where(corrupted, _LARGEST_ERROR * size, 0).astype(dtype) * jnp.sign(gaussian)
    M = clean + noise.astype(dtype) * gaussian + errors
    return LowRank(jnp.where(observed, M, jnp.nan), clean, observed, corrupted)


@full_precision
def _with_condition(matrix: Matrix, rank: Array, condition: Array) -> Matrix:
    """Replace the nonzero singular values by a geometric sequence, and keep the singular vectors.

    The first value is `condition` times the last, and the entries get a mean square of 1.
    """
    U, _, Vh = svd(matrix)
    index, count = jnp.arange(len(Vh), dtype=condition.dtype), rank.astype(condition.dtype)
    sigma = jnp.where(index < count, condition ** -divide(index, count - 1), 0)
    return (U * divide(sigma, norm(sigma))[None]) @ Vh * matrix.size**0.5
