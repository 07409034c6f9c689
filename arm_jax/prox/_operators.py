"""The public proximal operators and spectral penalties, as plain functions of a matrix.

Each prox returns argmin_Z tau * penalty(Z) + ||Z - A||_F^2 / 2. The paper writes that problem as
penalty(Z) + (mu / 2) * ||Z - A||_F^2, so its mu is 1 / tau.
"""

from jaxtyping import ArrayLike

from arm_jax.prox._builtin import arctan, nuclear
from arm_jax.prox._lifts import spectral
from arm_jax.prox._penalties import fro, l1, l21
from arm_jax.prox._scalar import Scalar, Surrogate
from arm_jax.prox._spectral import Matrix


def prox_spectral(
    A: ArrayLike, tau: ArrayLike, surrogate: Surrogate, *, dc_steps: int | None = None
) -> Matrix:
    """The prox of any surrogate of the rank.

    It returns the global minimiser over Z of

        tau * sum_i surrogate(sigma_i(Z)) + ||Z - A||_F^2 / 2.

    With the SVD A = U diag(s) V^H, that is U diag(surrogate.prox(s, tau)) V^H. Derivatives in A,
    tau and the surrogate's parameters stay finite where singular values are tied or zero.

    If A holds NaN or inf, the result is NaN, with a warning outside `jit`. A tau or a parameter
    that is out of range raises an error, or gives NaN if it is traced.

    Args:
        A: A real or complex matrix, or a stack of them of shape (..., m, n).
        tau: The weight of the penalty, at least 0. For a stack, one number or one for each matrix.
        surrogate: A surrogate from `arm_jax.surrogates`.
        dc_steps: None for the exact prox. A number takes that many steps of the paper's
            difference-of-convex iteration instead, starting from the singular values of A. That
            iteration can end in a local minimum.

    Returns:
        The minimiser, with the shape of A.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015,
        Theorem 2.1.

    >>> import arm_jax as aj
    >>> print(prox_spectral([[3.0, 0.0], [0.0, 0.5]], 1.0, aj.surrogates.rank()))
    [[3. 0.]
     [0. 0.]]
    """
    return spectral(surrogate, dc_steps=dc_steps).prox(A, tau)


def prox_arctan(A: ArrayLike, tau: ArrayLike, *, dc_steps: int | None = None) -> Matrix:
    """The prox of the paper's arctangent rank, which is the J update of Algorithm 1.

    It returns the global minimiser over Z of

        tau * sum_i arctan(sigma_i(Z)) + ||Z - A||_F^2 / 2.

    Small singular values of A become zero, and large ones are hardly changed. The problem is convex
    for tau < 8 / sqrt(27), about 1.54. For a larger tau a singular value can have two local minima,
    and the better one is returned.

    Args:
        A: A real or complex matrix, or a stack of them of shape (..., m, n).
        tau: The weight of the penalty, at least 0. For a stack, one number or one for each matrix.
            The paper's mu is 1 / tau.
        dc_steps: None for the exact prox. A number takes that many steps of the paper's
            difference-of-convex iteration instead, which can end in the worse local minimum.

    Returns:
        The minimiser, with the shape of A.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015,
        Theorem 2.1.

    >>> import numpy as np
    >>> with np.printoptions(precision=3):
    ...     print(prox_arctan([[3.0, 0.0], [0.0, 0.5]], 1.0))
    [[2.893 0.   ]
     [0.    0.   ]]
    """
    return prox_spectral(A, tau, arctan(), dc_steps=dc_steps)


def prox_nuclear(A: ArrayLike, tau: ArrayLike) -> Matrix:
    """The prox of the nuclear norm, also known as singular value thresholding.

    It minimises tau * ||Z||_* + ||Z - A||_F^2 / 2, by replacing each singular value s of A with
    max(s - tau, 0).

    Args:
        A: A real or complex matrix, or a stack of them of shape (..., m, n).
        tau: The weight of the penalty, at least 0. For a stack, one number or one for each matrix.

    Returns:
        The minimiser, with the shape of A.

    References:
        Cai, Candès and Shen, "A Singular Value Thresholding Algorithm for Matrix Completion", 2010.

    >>> print(prox_nuclear([[3.0, 0.0], [0.0, 0.5]], 1.0))
    [[2. 0.]
     [0. 0.]]
    """
    return prox_spectral(A, tau, nuclear())


def prox_l1(A: ArrayLike, tau: ArrayLike) -> Matrix:
    """The prox of the l1 norm, also known as the soft threshold.

    It minimises tau * sum_ij |Z_ij| + ||Z - A||_F^2 / 2, by replacing each entry a with
    sign(a) * max(|a| - tau, 0). A complex entry keeps its phase.

    Args:
        A: A real or complex array of any shape.
        tau: The weight of the penalty, at least 0. For a stack, one number or one for each matrix.

    Returns:
        The minimiser, with the shape of A.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015,
        Appendix B.

    >>> print(prox_l1([[3.0, -0.5, -2.0]], 1.0))
    [[ 2.  0. -1.]]
    """
    return l1().prox(A, tau)


def prox_l21(A: ArrayLike, tau: ArrayLike) -> Matrix:
    """The prox of the l2,1 norm, which shortens each column by tau.

    It minimises tau * sum_j ||z_j|| + ||Z - A||_F^2 / 2 over the matrices Z with columns z_j, by
    multiplying each column a of A by max(1 - tau / ||a||, 0).

    Args:
        A: A real or complex matrix, or a stack of them of shape (..., m, n).
        tau: The weight of the penalty, at least 0. For a stack, one number or one for each matrix.

    Returns:
        The minimiser, with the shape of A.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015,
        Appendix B.

    >>> print(prox_l21([[3.0, 0.1], [4.0, 0.1]], 2.5))
    [[1.5 0. ]
     [2.  0. ]]
    """
    return l21().prox(A, tau)


def prox_fro(A: ArrayLike, tau: ArrayLike) -> Matrix:
    """The prox of the squared Frobenius norm, which is A / (1 + 2 * tau).

    It minimises tau * ||Z||_F^2 + ||Z - A||_F^2 / 2. As in the paper, the penalty has no factor
    1/2.

    Args:
        A: A real or complex array of any shape.
        tau: The weight of the penalty, at least 0. For a stack, one number or one for each matrix.

    Returns:
        The minimiser, with the shape of A.

    >>> print(prox_fro([[3.0, -0.5]], 0.5))
    [[ 1.5  -0.25]]
    """
    return fro().prox(A, tau)


def spectral_penalty(Z: ArrayLike, surrogate: Surrogate) -> Scalar:
    """The sum of a surrogate over the singular values of Z, sum_i surrogate(sigma_i(Z)).

    Singular values that are as small as rounding error count as zero. The gradient is
    U diag(surrogate.slope(s)) V^H for Z = U diag(s) V^H, except that zero singular values, at which
    the penalty has a kink, contribute nothing.

    Args:
        Z: A real or complex matrix, or a stack of them of shape (..., m, n).
        surrogate: A surrogate from `arm_jax.surrogates`.

    Returns:
        One number. For a stack, it is the sum over all the matrices.

    >>> import arm_jax as aj
    >>> print(spectral_penalty([[3.0, 0.0], [0.0, 0.5]], aj.surrogates.nuclear()))
    3.5
    """
    return spectral(surrogate)._checked_value(Z, "Z")


def arctan_rank(Z: ArrayLike) -> Scalar:
    """The paper's approximation of the rank, sum_i arctan(sigma_i(Z)).

    Each large singular value contributes nearly pi / 2, so the sum is near (pi / 2) * rank(Z).

    Args:
        Z: A real or complex matrix, or a stack of them of shape (..., m, n).

    Returns:
        One number. For a stack, it is the sum over all the matrices.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015,
        Section 2.

    >>> print(f"{arctan_rank([[1e6, 0.0], [0.0, 1e6]]):.3f}")
    3.142
    """
    return spectral_penalty(Z, arctan())
