"""Algorithms 1 and 2 as printed, in NumPy float64: the speed baseline and the tests' oracle.

n x n iterates, a full SVD in each step, the inverse computed once. It shares no code with arm_jax.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

Matrix = Float[np.ndarray, "_ _"]


class Result(NamedTuple):
    Z: Matrix
    J: Matrix
    E: Matrix
    n_iter: int


def algorithm_1(
    X: Matrix,
    lam: float,
    loss: str = "l21",
    mu0: float = 1.7,
    rho: float = 1.05,
    tol: float = 1e-5,
    max_iter: int = 150,
    dc_steps: int = 1,
) -> Result:
    n = X.shape[1]
    Z, J, Y2, E, Y1 = np.eye(n), np.eye(n), np.zeros((n, n)), np.zeros(X.shape), np.zeros(X.shape)
    inverse, sigma, mu = np.linalg.inv(np.eye(n) + X.T @ X), np.ones(n), mu0
    for step in range(1, max_iter + 1):
        previous, Z = Z, inverse @ (X.T @ (X - E + Y1 / mu) + J + Y2 / mu)
        U, s, Vt = _svd(Z - Y2 / mu)
        for _ in range(dc_steps):
            sigma = np.maximum(s - 1 / (mu * (1 + sigma**2)), 0)
        J = (U * sigma) @ Vt
        misfit = X - X @ Z
        E = _error_update(misfit + Y1 / mu, lam / mu, loss)
        Y1, Y2, mu = Y1 + mu * (misfit - E), Y2 + mu * (J - Z), rho * mu
        if step >= 4 and np.linalg.norm(Z - previous) < tol * np.linalg.norm(previous):
            break
    return Result(Z, J, E, step)


def algorithm_2(Z: Matrix, n_clusters: int, alpha: float = 2.0) -> Int[np.ndarray, " n"]:
    from sklearn.cluster import KMeans

    U, s, _ = _svd(Z)
    rows = _unit_rows(U[:, s > 1e-6] * np.sqrt(s[s > 1e-6]))
    W = (rows @ rows.T) ** (2 * alpha)
    scale = W.sum(axis=1) ** -0.5
    vectors = np.linalg.eigh(scale[:, None] * W * scale)[1][:, -n_clusters:]
    return KMeans(n_clusters, n_init=32, random_state=0).fit_predict(_unit_rows(vectors))


def _error_update(Q: Matrix, threshold: float, loss: str) -> Matrix:
    if loss == "fro":
        return Q / (1 + 2 * threshold)
    if loss == "l1":
        return Q - np.clip(Q, -threshold, threshold)
    return Q * (1 - threshold / np.maximum(np.linalg.norm(Q, axis=0), threshold))


def _unit_rows(A: Matrix) -> Matrix:
    return A / np.linalg.norm(A, axis=1, keepdims=True)


def _svd(A: Matrix) -> tuple[Matrix, Float[np.ndarray, " _"], Matrix]:
    try:
        return np.linalg.svd(A)
    except np.linalg.LinAlgError:  # The fast driver fails on a few finite Hopkins iterates.
        return scipy.linalg.svd(A, lapack_driver="gesvd")
