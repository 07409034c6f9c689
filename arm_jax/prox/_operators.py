"""The public proxes and penalties. A prox is argmin_Z tau * penalty(Z) + ||Z - A||_F^2 / 2."""

from jaxtyping import ArrayLike

from arm_jax.prox._builtin import arctan, nuclear
from arm_jax.prox._lifts import spectral
from arm_jax.prox._penalties import fro, l1, l21
from arm_jax.prox._scalar import Scalar, Surrogate
from arm_jax.prox._spectral import Matrix


def prox_spectral(
    A: ArrayLike, tau: ArrayLike, surrogate: Surrogate, *, dc_steps: int | None = None
) -> Matrix:
    """The global minimiser of tau * sum(surrogate(sigma(Z))) + ||Z - A||_F^2 / 2.

    A is real or complex, of shape (..., m, n), and tau broadcasts to its leading axes.

    With `dc_steps`, that many steps of the paper's DC iteration are taken instead, from the
    singular values of A; they may end in a local minimum. Non-finite A gives NaN, with a warning
    outside `jit`. So does a traced tau or parameter that is out of range.
    """
    return spectral(surrogate, dc_steps=dc_steps).prox(A, tau)


def prox_arctan(A: ArrayLike, tau: ArrayLike, *, dc_steps: int | None = None) -> Matrix:
    """The global minimiser of tau * sum(arctan(sigma(Z))) + ||Z - A||_F^2 / 2, for every tau.

    The paper's mu is 1 / tau. See `prox_spectral` for `dc_steps`.

    >>> import numpy as np
    >>> with np.printoptions(precision=3):
    ...     print(prox_arctan([[3.0, 0.0], [0.0, 0.5]], 1.0))
    [[2.893 0.   ]
     [0.    0.   ]]
    """
    return prox_spectral(A, tau, arctan(), dc_steps=dc_steps)


def prox_nuclear(A: ArrayLike, tau: ArrayLike) -> Matrix:
    """The minimiser of tau * ||Z||_* + ||Z - A||_F^2 / 2: soft-thresholded singular values."""
    return prox_spectral(A, tau, nuclear())


def prox_l1(A: ArrayLike, tau: ArrayLike) -> Matrix:
    """The minimiser of tau * sum(|Z_ij|) + ||Z - A||_F^2 / 2, for A of any shape.

    >>> print(prox_l1([[3.0, -0.5, -2.0]], 1.0))
    [[ 2.  0. -1.]]
    """
    return l1().prox(A, tau)


def prox_l21(A: ArrayLike, tau: ArrayLike) -> Matrix:
    """The minimiser of tau * (sum of the lengths of Z's columns) + ||Z - A||_F^2 / 2.

    >>> print(prox_l21([[3.0, 0.1], [4.0, 0.1]], 2.5))
    [[1.5 0. ]
     [2.  0. ]]
    """
    return l21().prox(A, tau)


def prox_fro(A: ArrayLike, tau: ArrayLike) -> Matrix:
    """The minimiser of tau * ||Z||_F^2 + ||Z - A||_F^2 / 2, for A of any shape."""
    return fro().prox(A, tau)


def spectral_penalty(Z: ArrayLike, surrogate: Surrogate) -> Scalar:
    """sum(surrogate(sigma(Z))). Singular values at rounding level count as zero.

    For a stack it is the sum over the matrices. Zero singular values are a kink; they add
    nothing to the gradient.
    """
    return spectral(surrogate)._checked_value(Z, "Z")


def arctan_rank(Z: ArrayLike) -> Scalar:
    """sum(arctan(sigma(Z))), the paper's stand-in for (pi / 2) * rank(Z).

    >>> print(f"{arctan_rank([[1e6, 0.0], [0.0, 1e6]]):.3f}")
    3.142
    """
    return spectral_penalty(Z, arctan())
