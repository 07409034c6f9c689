"""What stays constant during a run of Algorithm 1: the data, written in its singular vectors.

The paper iterates on an n x n matrix Z. With the thin SVD X = U diag(s) V^T, the solver writes that
matrix as V times an r x n matrix of coordinates, where r = min(m, n), and iterates on those. The
linear solve for Z then becomes a division by 1 + s^2, and for m < n no n x n matrix is formed. With
`reduce=False`, or with a penalty on Z's entries, r is n instead.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from arm_jax._core import (
    Pytree,
    check_fits,
    computed_once,
    divide,
    full_precision,
    gram_svd,
    library_jit,
    namespace,
    nan_unless,
    noise_floor,
    on_host,
    refine_svd,
    svd,
)
from arm_jax.models.arm._settings import Settings
from arm_jax.prox import Penalty, Scalar
from arm_jax.solver import parameters_in_range

Coefficients = Float[Array, "r n"]
Error = Float[Array, "p n"]  # p is r if E is held as coordinates in the basis U, and otherwise m.
Factors = tuple[Float[Array, "m r"], Float[Array, " r"], Float[Array, "r n"]]  # U, s and V^T.

# With at least this many samples per feature, `factorise` takes the SVD from the small X X^T. That
# is faster than LAPACK's SVD of X, and leaves the samples on their devices if they are sharded.
_WIDE_ASPECT = 16
# If both sides of X are at least this long and `max_rank` is small, `factorise` finds only the
# leading singular vectors, by a randomised SVD with this many power iterations.
_RANDOMISED_SIDE, _POWER_STEPS = 1024, 4
# For a NumPy array of up to this many entries, NumPy's SVD is used in place of `factorise`, which
# JAX would take longer to compile.
_HOST_ENTRIES = 4_000_000


class Problem(Pytree):
    """The constants of `alm_step`, and the operations that it composes. `alm_init` makes one.

    If rotating Z leaves the penalty unchanged, as for any surrogate, then Z, J and Y2 are r x n
    coordinates in the row space of the data. If the same holds for the loss, as for "l21" and
    "fro", then X, E and Y1 are coordinates in the data's column space. `expand` and `expand_error`
    return the paper's matrices. With any other penalty on Z, such as "l1" or one from `from_prox`,
    no coordinates are used, whatever the loss.

    Attributes:
        X: The data, in E's coordinates.
        lam, rho, loss, penalty: As given to `alm_init`; the last two each as a `Penalty`.
        basis: The matrix V, such that the paper's Z is `basis @ Z`.
    """

    X: Error
    _settings: Settings
    # The next three are linear maps. A vector stands for a diagonal matrix.
    _dictionary: Float[Array, "p r"] | Float[Array, " r"]  # X V
    _from_data: Float[Array, "r p"] | Float[Array, " r"]  # V^T (I + X^T X)^-1 X^T
    _from_copy: Float[Array, "r r"] | Float[Array, " r"]  # V^T (I + X^T X)^-1 V
    _Vt: Coefficients
    _U: Float[Array, "m p"] | None  # The basis of E's coordinates, if `expand_error` applies one.
    _rows: Int[Array, ""]  # The number r, without any rows of zeros that pad the arrays.

    def __repr__(self) -> str:
        return (
            f"Problem(lam={self.lam!s}, rho={self.rho!s}, loss={self.loss}, penalty={self.penalty})"
        )

    @property
    def lam(self) -> Scalar:
        return self._settings.lam

    @property
    def rho(self) -> Scalar:
        return self._settings.rho

    @property
    def loss(self) -> Penalty:
        return self._settings.loss

    @property
    def penalty(self) -> Penalty:
        return self._settings.penalty

    @property
    def basis(self) -> Float[Array, "n r"]:
        return self._Vt.T

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        """False if a traced parameter is out of range. `iterate` reports that in its status."""
        return parameters_in_range(self._settings)

    def least_squares(self, C: Error, B: Coefficients) -> Coefficients:
        """The Z that minimises ||XZ - C||^2 + ||Z - B||^2, which is (I + X^T X)^-1 (X^T C + B)."""
        return computed_once(_apply(self._from_data, C) + _apply(self._from_copy, B))

    def reconstruct(self, Z: Coefficients) -> Error:
        """The product XZ, in E's coordinates."""
        return _apply(self._dictionary, Z)

    def shrink(self, A: Coefficients, tau: Scalar, warm: Any) -> tuple[Coefficients, Any]:
        """The prox of tau * penalty at A, and the next value of the warm starts `State.warm`."""
        for_J, for_E = _unpack_warm_starts(warm)
        J, for_J = self.penalty.warm_prox(A, tau, for_J)
        return J, pack_warm_starts(for_J, for_E)

    def shrink_error(self, A: Error, tau: Scalar, warm: Any) -> tuple[Error, Any]:
        """The prox of tau * loss at A, and the next value of the warm starts `State.warm`."""
        for_J, for_E = _unpack_warm_starts(warm)
        E, for_E = self.loss.warm_prox(A, tau, for_E)
        return E, pack_warm_starts(for_J, for_E)

    def penalty_and_rank(self, J: Coefficients, warm: Any) -> tuple[Scalar, Scalar]:
        """The penalty and the rank of J, given the J and the `warm` that `shrink` returned.

        The rank is -1 unless the penalty is spectral, since it would then cost a further SVD.
        """
        return self.penalty.value_and_rank(J, _unpack_warm_starts(warm)[0], self._rows)

    def expand(self, coefficients: Coefficients) -> Float[Array, "n n"]:
        """The paper's n x n matrix for a state's Z, J or Y2."""
        return expand(self._Vt, coefficients, "The matrix")

    def expand_error(self, error: Error) -> Float[Array, "m n"]:
        """The paper's m x n matrix for a state's E or Y1."""
        return error if self._U is None else jnp.matmul(self._U, error, precision="highest")


def pack_warm_starts(for_J: Any, for_E: Any) -> Any:
    """Combine the warm starts of the penalty's and the loss's prox into a state's `warm`.

    A warm start is what one call of a prox hands to the next, such as its singular vectors. Most
    losses have none. `warm` is then the penalty's alone, which keeps older pickled states usable.
    """
    return {"J": for_J, "E": for_E} if jax.tree.leaves(for_E) else for_J


def _unpack_warm_starts(warm: Any) -> tuple[Any, Any]:
    return (warm["J"], warm["E"]) if isinstance(warm, dict) else (warm, ())


def _apply(operator: Float[Array, "..."], M: Float[Array, "_ n"]) -> Float[Array, "_ n"]:
    """Multiply M from the left by a matrix, or by the diagonal matrix that a vector stands for."""
    return operator[:, None] * M if operator.ndim == 1 else operator @ M


def expand(
    Vt: Float[Array, "*batch r n"], coefficients: Float[Array, "*batch r n"], name: str
) -> Float[Array, "*batch n n"]:
    """Return V @ coefficients. If that would not fit in memory, the error calls it `name`."""
    *batch, _, n = coefficients.shape
    cure = "Use the factors instead: Z is solution.basis @ solution.Z_reduced, and J likewise."
    check_fits(name, (*batch, n, n), coefficients.dtype, cure, on_device=True)
    return _product(Vt, coefficients)


@library_jit
def _product(
    Vt: Float[Array, "*batch r n"], coefficients: Float[Array, "*batch r n"]
) -> Float[Array, "*batch n n"]:
    return jnp.einsum("...ri,...rj->...ij", Vt, coefficients, precision="highest")


def make_problem(
    X: Float[Array, "m n"], factors: Factors, settings: Settings, rows: Int[Array, ""]
) -> Problem:
    """Build a `Problem` from the SVD of X, with the fewest coordinates that the settings allow."""
    if not settings.in_row_space:
        return make_problem_in_basis(X, jnp.eye(X.shape[1], dtype=X.dtype), settings)
    U, s, Vt = factors
    # If s^2 overflows, the inverse would silently be zero. NaN makes the run report a failure.
    inverse = nan_unless(jnp.isfinite(s * s), 1 / (1 + s * s))
    if settings.in_column_space:
        # `run_model` passes an empty U if it will compute U @ E in NumPy, after the compiled run.
        basis_of_E = U if len(U) else None
        return Problem(s[:, None] * Vt, settings, s, s * inverse, inverse, Vt, basis_of_E, rows)
    from_data = (s * inverse)[:, None] * U.T
    return Problem(X, settings, U * s[None, :], from_data, inverse, Vt, None, rows)


def make_problem_in_basis(X: Float[Array, "m n"], Vt: Coefficients, settings: Settings) -> Problem:
    """Build a `Problem` for Z's coordinates in any orthonormal basis, given as the rows of Vt.

    Its linear maps are full matrices. In return it needs no SVD, so its derivative in X is finite.
    """
    dictionary = X @ Vt.T
    # `least_squares` solves [X V; I] Z = [C; B]. The QR factorisation of that stacked matrix avoids
    # the normal equations, which would square its condition number. The bottom block of Q is R^-1.
    stacked = jnp.vstack([dictionary, jnp.eye(len(Vt), dtype=X.dtype)])
    top, bottom = jnp.split(jnp.linalg.qr(stacked)[0], [len(X)])
    from_data, from_copy = bottom @ top.T, bottom @ bottom.T
    return Problem(X, settings, dictionary, from_data, from_copy, Vt, None, jnp.int32(len(Vt)))


def factorise(X: Float[Array, "m n"], reduce: bool, max_rank: int | None) -> Factors:
    """Return the r = min(m, n, max_rank) leading singular triplets of X, as U, s and V^T.

    If `reduce` is False, V is completed to an n x n orthogonal matrix, and U and s get zeros.
    """
    m, n = X.shape
    if max_rank is not None and min(m, n) >= max(_RANDOMISED_SIDE, 4 * max_rank):
        Q = _dominant_range(X, 2 * max_rank)
        U, s, Vt = factorise(Q.T @ X, reduce, max_rank)
        return Q @ U, s, Vt
    factors = _wide_svd(X) if reduce and n >= _WIDE_ASPECT * m else svd(X, not reduce and m < n)
    return _truncate(factors, max_rank)


def factorise_on_host(X: Any, reduce: bool, max_rank: int | None) -> Factors:
    """`factorise` for a NumPy array. The factors are NumPy arrays too."""
    if X.size <= _HOST_ENTRIES and np.isfinite(X).all():  # LAPACK can hang on an infinite entry.
        # If NumPy's SVD does not converge, JAX's gets a try. That one fails by returning NaN, which
        # the run reports in its status.
        with contextlib.suppress(np.linalg.LinAlgError):
            factors: Any = np.linalg.svd(X, full_matrices=not reduce and X.shape[0] < X.shape[1])
            return _truncate(factors, max_rank)
    return on_host(_compiled_factorise(X, reduce, max_rank))


_compiled_factorise = jax.jit(full_precision(factorise), static_argnums=(1, 2))


def _truncate(factors: Factors, max_rank: int | None) -> Factors:
    """Keep `max_rank` triplets at most, and deal with the singular values that are zero.

    A square V is kept whole, and U and s are padded with zeros to match it. In a V that is not
    square, the vectors for zero singular values are an arbitrary part of the null space of X. They
    are set to zero, or else the result would depend on which ones LAPACK chose.
    """
    U, s, Vt = factors
    U, s, Vt = U[:, :max_rank], s[:max_rank], Vt[:max_rank]
    if Vt.shape[0] == Vt.shape[1]:
        xp, missing = namespace(s), (0, len(Vt) - len(s))
        return xp.pad(U, ((0, 0), missing)), xp.pad(s, missing), Vt
    keep = (~(s <= noise_floor(s))).astype(s.dtype)  # A NaN is kept, so that the run reports it.
    return U, s * keep, Vt * keep[:, None]


def differentiable_basis(X: Float[Array, "m n"], reduce: bool) -> Coefficients:
    """Return the V^T of `factorise`, with a derivative in X that is always finite.

    The true derivative of singular vectors is infinite at repeated singular values, where the
    vectors can rotate freely within the row space. The solver's results do not depend on such a
    rotation. So this derivative only follows the row space itself: dV^T = diag(1 / s) U^T dX.
    """
    U, s, Vt = factorise(jax.lax.stop_gradient(X), reduce, None)
    if Vt.shape[0] == Vt.shape[1]:  # A basis of the whole space serves for every X.
        return Vt
    dX = X - jax.lax.stop_gradient(X)  # This is zero, but carries the derivative of X.
    return _orthonormal_rows(Vt + (U * divide(1, s)[None, :]).T @ dX, s)


def _orthonormal_rows(rows: Float[Array, "r n"], s: Float[Array, " r"]) -> Float[Array, "r n"]:
    """Make nearly orthonormal rows exactly so, by Cholesky QR. Rows with s = 0 stay zero."""
    lower = jnp.linalg.cholesky(rows @ rows.T + jnp.diag(s == 0).astype(s.dtype))
    identity = jnp.eye(len(s), dtype=s.dtype)
    return jax.scipy.linalg.solve_triangular(lower, identity, lower=True) @ rows


def _wide_svd(X: Float[Array, "m n"]) -> Factors:
    """Return the thin SVD of a matrix with far more columns than rows, by way of X X^T."""
    scale = abs(X).max()  # X is divided by this first, so that X X^T cannot overflow.
    U, s, rows = refine_svd(*gram_svd(X * divide(1, scale)))
    s = jnp.where(s <= noise_floor(s), 0, s)
    return U, s * scale, _orthonormal_rows(rows * divide(1, s)[:, None], s)


def _dominant_range(X: Float[Array, "m n"], size: int) -> Float[Array, "m size"]:
    """Return orthonormal columns that nearly span the `size` leading left singular vectors of X.

    The method is subspace iteration from a random start. Its key is fixed, so results repeat.
    """
    start = jax.random.normal(jax.random.key(0), (len(X), size), X.dtype)
    return jax.lax.fori_loop(
        0, _POWER_STEPS, lambda _, Q: jnp.linalg.qr(X @ (Q.T @ X).T)[0], jnp.linalg.qr(start)[0]
    )
