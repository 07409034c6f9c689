"""Factorisations that always return, and small helpers that are safe to differentiate."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from arm_jax._core._host import namespace
from arm_jax._core._retry import retried

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with exact float32 products; accelerators round them by default.

    If an argument is complex, real factors may meet it even under JAX's strict promotion.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        mixed = any(map(is_complex, jax.tree.leaves((args, kwargs))))
        promotion = jax.numpy_dtype_promotion("standard") if mixed else contextlib.nullcontext()
        with jax.default_matmul_precision("highest"), promotion:
            return function(*args, **kwargs)

    return wrapped


def is_complex(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind == "c"


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """float32 for complex64 and for itself, and so on."""
    return np.dtype(jnp.finfo(dtype).dtype)


def adjoint(A: Array) -> Array:
    return A.conj().T


def modulus(A: Array) -> Array:
    """|A|, with derivative zero at zero."""
    return abs(A) if is_complex(A) else A * jnp.sign(A)


def with_modulus(A: Array, function: Callable[[Array], Array]) -> Array:
    """Each entry with its sign or phase, and the function of its modulus, which keeps zero."""
    # Zero has no phase, so there the derivative is taken from a point beside it.
    size = jnp.where(A == 0, float(jnp.finfo(A.dtype).tiny) ** 0.25, abs(A))
    phase = A / size if is_complex(A) else jnp.where(A == 0, A, 0) / size + jnp.sign(A)
    result = phase * function(size)
    return result - jax.lax.stop_gradient(jnp.where(result == 0, result, 0))  # -0 becomes 0.


def divide(top: Any, bottom: Any, default: Any = 0) -> Any:
    """top / bottom, or `default` where bottom is zero, with finite derivatives."""
    xp, zero = namespace(top, bottom, default), bottom == 0
    return xp.where(zero, default, top / xp.where(zero, 1, bottom))


def norm(A: Any, axis: int | None = None, keepdims: bool = False) -> Any:
    """The Euclidean norm, with derivative zero at zero."""
    xp = namespace(A)
    squares = xp.sum(
        A.real**2 + A.imag**2 if is_complex(A) else A * A, axis=axis, keepdims=keepdims
    )
    zero = squares == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, squares)))


def nan_unless(sound: Any, value: Array) -> Array:
    """`value`, or NaN. The NaN is computed, so that `jax.debug_nans` sees none in a sound run."""
    return jnp.where(sound, value, (0 / jnp.asarray(sound, value.real.dtype)).astype(value.dtype))


def power_of_two_near(size: Float[Array, ""]) -> Float[Array, ""]:
    """A unit by which dividing is exact. It and its inverse are normal numbers; 1 for zero."""
    kind = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(size), f"int{kind.bits}")
    power = jax.lax.bitcast_convert_type(bits >> kind.nmant << kind.nmant, size.dtype)
    return jnp.where(power > 0, jnp.minimum(power, 1 / kind.tiny), 1)


def noise_floor(s: Float[Array, " r"] | Float[np.ndarray, " r"]) -> Any:
    """The size below which a computed singular value cannot be told from zero."""
    return s.max() * float(jnp.finfo(s.dtype).eps) * (4 + 2 * len(s) ** 0.5)


def svd(
    A: Float[Array, "m n"], full_matrices: bool = False
) -> tuple[Float[Array, "m _"], Float[Array, " r"], Float[Array, "_ n"]]:
    """The SVD, with NaN singular values for non-finite input, on which LAPACK never returns."""

    def decompose(A: Array, factor: Array) -> tuple[Array, ...]:
        U, s, Vt = jnp.linalg.svd(A * factor, full_matrices=full_matrices)
        return U, s / factor, Vt

    finite = jnp.isfinite(A).all()
    U, s, Vt = retried(decompose, jnp.where(finite, A, 0))
    return U, nan_unless(finite, s), Vt


def eigh(G: Float[Array, "r r"]) -> tuple[Float[Array, " r"], Float[Array, "r r"]]:
    """Eigenpairs of a Hermitian matrix, largest first; all NaN for non-finite input."""

    def decompose(G: Array, factor: Array) -> tuple[Array, ...]:
        # LAPACK is column-major, so the transpose spares a copy.
        values, vectors = jnp.linalg.eigh((G * factor).T, symmetrize_input=False)
        return values / factor, vectors.conj()

    finite = jnp.isfinite(G).all()
    values, vectors = retried(decompose, jnp.where(finite, G, 0))
    return nan_unless(finite, values[::-1]), nan_unless(finite, vectors[:, ::-1])


def gram_svd(
    A: Float[Array, "r n"], G: Float[Array, "r r"] | None = None
) -> tuple[Float[Array, "r r"], Float[Array, " r"], Float[Array, "r n"]]:
    """U, s and the rows U^H A, from G = A A^H. It resolves s down to sqrt(eps) * s[0]."""
    _, U = eigh(A @ adjoint(A) if G is None else G)
    rows = adjoint(U) @ A
    return U, norm(rows, axis=1), rows


def refine_svd(
    U: Float[Array, "r r"], s: Float[Array, " r"], rows: Float[Array, "r n"]
) -> tuple[Float[Array, "r r"], Float[Array, " r"], Float[Array, "r n"]]:
    """Bring the result of `gram_svd` to the accuracy of an SVD, eps * s[0].

    Scaling the rows to unit length lifts the small ones above the Gram matrix's rounding. Only
    r x r matrices are factorised, so the columns may stay spread over devices.
    """
    unit = rows * divide(1, s)[:, None]
    values, vectors = eigh(unit @ adjoint(unit))
    rotation, s, _ = svd(s[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :])
    return U @ rotation, s, adjoint(rotation) @ rows


def for_each_matrix(function: Callable[..., T], stack: Array, *rest: Any) -> T:
    """`function` mapped over the leading axes of `stack`, which the other arguments share.

    On a CPU it takes one matrix at a time, which is about as fast. A batched call of LAPACK there
    holds one of XLA's threads while it waits for others, so several at once can wait for ever.
    """
    if stack.ndim <= 2:
        return function(stack, *rest)
    inner = functools.partial(for_each_matrix, function)
    if jax.default_backend() == "cpu" and len(stack) > 1:
        return jax.lax.map(lambda arguments: inner(*arguments), (stack, *rest))
    return jax.vmap(inner)(stack, *rest)
