"""Matrix factorisations that never hang, and arithmetic whose derivatives are finite at zero."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, DTypeLike, Float

from arm_jax._core._host import namespace
from arm_jax._core._retry import Decompose, retried

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with matrix products in full float32; by default accelerators use fewer bits.

    If an argument is complex, `function` may also multiply real arrays with complex ones, even if
    the user has asked JAX for strict dtype promotion.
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
    """Return the dtype of the real part: float32 for both complex64 and float32, and so on."""
    return np.dtype(jnp.finfo(dtype).dtype)


def adjoint(A: Array) -> Array:
    return A.conj().T


def modulus(A: Array) -> Array:
    """Return |A| entry by entry, with derivative zero at zero."""
    return abs(A) if is_complex(A) else A * jnp.sign(A)


def with_modulus(A: Array, function: Callable[[Array], Array]) -> Array:
    """Map each entry a to sign(a) * function(|a|), with a / |a| as the sign of a complex number.

    `function` must map zero to zero.
    """
    # Zero has no sign. There the result is a * function(t) / t for a tiny t, which has the value
    # zero and the right derivative.
    size = jnp.where(A == 0, float(jnp.finfo(A.dtype).tiny) ** 0.25, abs(A))
    phase = A / size if is_complex(A) else jnp.where(A == 0, A, 0) / size + jnp.sign(A)
    result = phase * function(size)
    return result - jax.lax.stop_gradient(jnp.where(result == 0, result, 0))  # -0 becomes 0.


def divide(top: Any, bottom: Any, default: Any = 0) -> Any:
    """Return top / bottom, or `default` where bottom is zero. Derivatives there are not NaN."""
    xp, zero = namespace(top, bottom, default), bottom == 0
    return xp.where(zero, default, top / xp.where(zero, 1, bottom))


def norm(A: Any, axis: int | None = None, keepdims: bool = False) -> Any:
    """Return the Euclidean norm, with derivative zero at zero, where JAX's own gives NaN."""
    xp = namespace(A)
    squares = xp.sum(
        A.real**2 + A.imag**2 if is_complex(A) else A * A, axis=axis, keepdims=keepdims
    )
    zero = squares == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, squares)))


def nan_unless(valid: Any, value: Array) -> Array:
    """Return `value` where `valid` is true, and NaN elsewhere.

    The NaN is computed as 0 / valid. A NaN constant would trip `jax.debug_nans` in a healthy run.
    """
    return jnp.where(valid, value, (0 / jnp.asarray(valid, value.real.dtype)).astype(value.dtype))


def power_of_two_near(size: Float[Array, ""]) -> Float[Array, ""]:
    """Round `size` down to a power of two, by which data can be scaled without rounding error.

    The result is 1 if `size` is zero or subnormal, and is capped so that its inverse is normal too.
    """
    kind = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(size), f"int{kind.bits}")
    # Clearing the bits of the mantissa leaves the power of two.
    power = jax.lax.bitcast_convert_type(bits >> kind.nmant << kind.nmant, size.dtype)
    return jnp.where(power > 0, jnp.minimum(power, 1 / kind.tiny), 1)


def noise_floor(s: Float[Array, " r"] | Float[np.ndarray, " r"]) -> Any:
    """Return the size below which one of the singular values `s` is only rounding error."""
    return s.max() * float(jnp.finfo(s.dtype).eps) * (4 + 2 * len(s) ** 0.5)


def svd(
    A: Float[Array, "m n"], full_matrices: bool = False
) -> tuple[Float[Array, "m _"], Float[Array, " r"], Float[Array, "_ n"]]:
    """Return U, s and V^H. If A holds NaN or inf, on which LAPACK can hang, s is all NaN."""

    def decompose(A: Array, factor: Array) -> tuple[Array, ...]:
        U, s, Vt = jnp.linalg.svd(A * factor, full_matrices=full_matrices)
        return U, s / factor, Vt

    finite = jnp.isfinite(A).all()
    U, s, Vt = _factorised(decompose, jnp.where(finite, A, 0))
    return U, nan_unless(finite, s), Vt


def eigh(G: Float[Array, "r r"]) -> tuple[Float[Array, " r"], Float[Array, "r r"]]:
    """Return the eigenpairs of a Hermitian G, largest first. All are NaN if G is not finite."""

    def decompose(G: Array, factor: Array) -> tuple[Array, ...]:
        # LAPACK is column-major, so passing G^T spares a copy. Its eigenvectors are conjugated.
        values, vectors = jnp.linalg.eigh((G * factor).T, symmetrize_input=False)
        return values / factor, vectors.conj()

    finite = jnp.isfinite(G).all()
    values, vectors = _factorised(decompose, jnp.where(finite, G, 0))
    return nan_unless(finite, values[::-1]), nan_unless(finite, vectors[:, ::-1])


def _factorised(decompose: Decompose, A: Array) -> tuple[Array, ...]:
    """Return `decompose(A)`, which is tried again if LAPACK fails, and is safe under `vmap`.

    A batched LAPACK call occupies one of XLA's threads while it waits for the others. If as many
    CPU devices as there are threads do that at once, they deadlock. So with several CPU devices,
    `vmap` of this function is a loop over the matrices.
    """
    factorise = functools.partial(retried, decompose)
    if jax.default_backend() != "cpu" or jax.device_count() == 1:
        return factorise(A)
    in_turn = custom_vmap(factorise)

    @in_turn.def_vmap
    def over_matrices(_: int, __: Any, stack: Array) -> Any:
        # A loop cannot run along an axis whose type says that it is sharded.
        loop = functools.partial(jax.lax.map, in_turn)
        if (axis := jax.typeof(stack).sharding.spec[0]) is not None:
            placed = jax.NamedSharding(jax.typeof(stack).sharding.mesh, jax.P(axis))
            loop = jax.sharding.auto_axes(loop, out_sharding=placed)
        parts = loop(stack)
        return parts, (True,) * len(parts)

    # A `custom_vmap` has no reverse derivative, so derivatives bypass it.
    differentiable = jax.custom_jvp(in_turn)
    differentiable.defjvp(functools.partial(jax.jvp, factorise))
    return differentiable(A)


def gram_svd(
    A: Float[Array, "r n"], G: Float[Array, "r r"] | None = None
) -> tuple[Float[Array, "r r"], Float[Array, " r"], Float[Array, "r n"]]:
    """Compute the SVD of a wide A from its Gram matrix G = A A^H. Return U, s and U^H A.

    U^H A equals diag(s) V^H. This is over twice as fast as `svd`, but singular values below
    sqrt(eps) * s[0] are lost in the rounding of G.
    """
    _, U = eigh(A @ adjoint(A) if G is None else G)
    rows = adjoint(U) @ A
    return U, norm(rows, axis=1), rows


def refine_svd(
    U: Float[Array, "r r"], s: Float[Array, " r"], rows: Float[Array, "r n"]
) -> tuple[Float[Array, "r r"], Float[Array, " r"], Float[Array, "r n"]]:
    """Bring the result of `gram_svd` to the accuracy of an SVD, eps * s[0].

    `rows` is U^H A. Each row is scaled to unit length, so that a second Gram matrix resolves small
    singular values as well as large ones. Only r x r matrices are factorised, so the n columns may
    stay sharded over devices.
    """
    unit = rows * divide(1, s)[:, None]
    values, vectors = eigh(unit @ adjoint(unit))
    rotation, s, _ = svd(s[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :])
    return U @ rotation, s, adjoint(rotation) @ rows


def for_each_matrix(function: Callable[..., T], stack: Array, *rest: Any) -> T:
    """Apply `function` to each matrix of `stack`. The other arguments have the same leading axes.

    On a CPU this is a loop and not `vmap`, at about the same speed. There a batched LAPACK call
    occupies one of XLA's threads while it waits for the others, so several such calls can deadlock.
    """
    if stack.ndim <= 2:
        return function(stack, *rest)
    inner = functools.partial(for_each_matrix, function)
    if jax.default_backend() == "cpu" and len(stack) > 1:
        return jax.lax.map(lambda arguments: inner(*arguments), (stack, *rest))
    return jax.vmap(inner)(stack, *rest)
