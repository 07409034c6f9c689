"""The constants of a run, in the coordinates that make a step cheapest."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from arm_jax._core import check_fits, computed_once, library_jit, nan_unless
from arm_jax.models.arm._row_space import Factors
from arm_jax.models.arm._settings import Settings
from arm_jax.prox import Penalty, Scalar
from arm_jax.solver import parameters_in_range

Coefficients = Float[Array, "r n"]
Error = Float[Array, "p n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What `alm_step` holds constant, and the parts that it is made of. See `alm_init`.

    Where the penalty allows, Z, J and Y2 are r x n coordinates in the row space of the data. Where
    the loss allows too, X, E and Y1 are coordinates in its column space. The two `expand` methods
    undo that. With a penalty from `from_prox`, all are the paper's own matrices.

    Attributes:
        X: The data, in E's coordinates.
        lam, rho, loss, penalty: As given to `alm_init`; the last two each as a `Penalty`.
        basis: V, in which the paper's Z is `basis @ Z`.
    """

    X: Error
    _settings: Settings
    # Three linear maps. A vector stands for a diagonal matrix.
    _dictionary: Float[Array, "p r"] | Float[Array, " r"]  # X V
    _from_data: Float[Array, "r p"] | Float[Array, " r"]  # V^T (I + X^T X)^-1 X^T
    _from_copy: Float[Array, "r r"] | Float[Array, " r"]  # V^T (I + X^T X)^-1 V
    _Vt: Coefficients
    _U: Float[Array, "m p"] | None  # None if E's coordinates are not to be expanded.
    _rows: Int[Array, ""]  # r without padding.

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
        """False if a traced parameter is invalid, which `iterate` reports."""
        return parameters_in_range(self._settings)

    def least_squares(self, C: Error, B: Coefficients) -> Coefficients:
        """The Z that minimises ||XZ - C||^2 + ||Z - B||^2, which is (I + X^T X)^-1 (X^T C + B)."""
        return computed_once(apply(self._from_data, C) + apply(self._from_copy, B))

    def reconstruct(self, Z: Coefficients) -> Error:
        """XZ."""
        return apply(self._dictionary, Z)

    def shrink(self, A: Coefficients, tau: Scalar, warm: Any) -> tuple[Coefficients, Any]:
        """The prox of the penalty on Z, and the state's next `warm`."""
        for_J, for_E = _apart(warm)
        J, for_J = self.penalty.warm_prox(A, tau, for_J)
        return J, joined(for_J, for_E)

    def shrink_error(self, A: Error, tau: Scalar, warm: Any) -> tuple[Error, Any]:
        """The prox of the loss, and the state's next `warm`."""
        for_J, for_E = _apart(warm)
        E, for_E = self.loss.warm_prox(A, tau, for_E)
        return E, joined(for_J, for_E)

    def penalty_and_rank(self, J: Coefficients, warm: Any) -> tuple[Scalar, Scalar]:
        """Both for the pair that `shrink` returned. The rank is -1 if it would cost an SVD."""
        return self.penalty.value_and_rank(J, _apart(warm)[0], self._rows)

    def expand(self, coefficients: Coefficients) -> Float[Array, "n n"]:
        """The n x n matrix of a state's Z, J or Y2."""
        return expand(self._Vt, coefficients, "The matrix")

    def expand_error(self, error: Error) -> Float[Array, "m n"]:
        """The m x n matrix of a state's E or Y1."""
        return error if self._U is None else jnp.matmul(self._U, error, precision="highest")


def joined(for_J: Any, for_E: Any) -> Any:
    """A state's `warm`. Most losses need none, and then it is the penalty's, as in stored runs."""
    return {"J": for_J, "E": for_E} if jax.tree.leaves(for_E) else for_J


def _apart(warm: Any) -> tuple[Any, Any]:
    return (warm["J"], warm["E"]) if isinstance(warm, dict) else (warm, ())


def make_problem(
    X: Float[Array, "m n"], factors: Factors, settings: Settings, rows: Int[Array, ""]
) -> Problem:
    """In the singular vectors of X, the linear solve is a division."""
    if not settings.in_row_space:
        return make_problem_in_basis(X, jnp.eye(X.shape[1], dtype=X.dtype), settings)
    U, s, Vt = factors
    inverse = nan_unless(jnp.isfinite(s * s), 1 / (1 + s * s))
    if settings.in_column_space:
        return Problem(
            s[:, None] * Vt, settings, s, s * inverse, inverse, Vt, U if len(U) else None, rows
        )
    from_data = (s * inverse)[:, None] * U.T
    return Problem(X, settings, U * s[None, :], from_data, inverse, Vt, None, rows)


def make_problem_in_basis(X: Float[Array, "m n"], Vt: Coefficients, settings: Settings) -> Problem:
    """The problem for Z in any orthonormal basis, with full matrices, differentiable in X."""
    dictionary = X @ Vt.T
    # The QR factors of the stacked system avoid squaring its condition number.
    stacked = jnp.vstack([dictionary, jnp.eye(len(Vt), dtype=X.dtype)])
    top, bottom = jnp.split(jnp.linalg.qr(stacked)[0], [len(X)])
    from_data, from_copy = bottom @ top.T, bottom @ bottom.T
    return Problem(X, settings, dictionary, from_data, from_copy, Vt, None, jnp.int32(len(Vt)))


def expand(
    Vt: Float[Array, "*batch r n"], coefficients: Float[Array, "*batch r n"], name: str
) -> Float[Array, "*batch n n"]:
    *batch, _, n = coefficients.shape
    cure = "Use the factors instead: Z is solution.basis @ solution.Z_reduced, and J likewise."
    check_fits(name, (*batch, n, n), coefficients.dtype, cure, on_device=True)
    return _product(Vt, coefficients)


@library_jit
def _product(
    Vt: Float[Array, "*batch r n"], coefficients: Float[Array, "*batch r n"]
) -> Float[Array, "*batch n n"]:
    return jnp.einsum("...ri,...rj->...ij", Vt, coefficients, precision="highest")


def apply(operator: Float[Array, "..."], M: Float[Array, "_ n"]) -> Float[Array, "_ n"]:
    return operator[:, None] * M if operator.ndim == 1 else operator @ M
